"""Some thousands of histories keep every promise, and a broken rule does not. `make simulate` runs a million."""

import os
import subprocess
import sys

import pytest

from tests.simulation.broken import BREAKS
from tests.simulation.network import FAULTS
from tests.simulation.tally import tally, tell

PROTOCOL_STEPS = ("prepare", "write records", "commit in one phase", "commit")


def test_no_transaction_splits_nobody_is_told_a_falsehood_and_all_doubt_ends(apart):
    counts, violations = apart(tally, range(3000))
    assert violations == {}
    committed = [counts[f"committed, {kind}"] for kind in ("plain", "busy", "shared", "subordinate")]
    assert all(committed) and counts["transactions"] > sum(committed) > counts["transactions"] / 2
    assert counts["reported unknown"] and counts["finished by a recover command"]
    assert all(counts[f"decided {way}"] for way in ("in_one_phase", "by_sole_voter", "in_log", "by_last_resource"))
    struck = [f"{kind} {moment} at {verb}" for kind, moment in FAULTS for verb in (*PROTOCOL_STEPS, "read")]
    assert [each for each in struck if not counts[each]] == []


@pytest.mark.parametrize("rule", BREAKS)
def test_a_broken_rule_is_caught(apart, rule):
    for start in range(0, 20_000, 50):
        _, violations = apart(tally, range(start, start + 50), rule)
        if caught := [seed for seed, violation in violations.items() if violation.kind == BREAKS[rule].harm]:
            assert apart(tell, caught[0], rule)[1].kind == BREAKS[rule].harm
            assert apart(tell, caught[0])[1] is None
            return
    pytest.fail(f"no history showed {BREAKS[rule].harm}")


def test_a_seed_replays_exactly_whatever_ran_before_it_and_however_strings_hash():
    script = (
        "import sys; from tests.simulation.tally import tell; "
        "stories = {seed: tell(seed)[0] for seed in range(150)[::int(sys.argv[1])]}; "
        "print(*(stories[seed] for seed in range(150)), sep='\\n\\n')"
    )
    forwards, backwards = (
        subprocess.check_output(
            [sys.executable, "-c", script, step], env={**os.environ, "PYTHONHASHSEED": hashing}, text=True
        ).split("\n\n")
        for step, hashing in (("1", "1"), ("-1", "2"))
    )
    assert len(set(forwards)) == 150
    assert [seed for seed in range(150) if forwards[seed] != backwards[seed]] == []


@pytest.mark.parametrize(
    ("arguments", "status", "last"),
    [
        (["--histories", "20"], 0, "20 passed, 0 failed"),
        (["--seed", "7"], 0, "every promise was kept"),
        (["--inbox", "--histories", "5"], 0, "5 passed, 0 failed"),
        (["--histories", "100", "--broken", "take-a-lost-answer-for-a-rollback"], 1, " failed"),
    ],
)
def test_the_command_says_how_it_went(arguments, status, last):
    run = subprocess.run([sys.executable, "-m", "tests.simulation", *arguments], capture_output=True, text=True)
    assert (run.returncode, run.stdout.endswith(f"{last}\n")) == (status, True), run.stdout + run.stderr
