"""Some hundreds of the inbox's histories keep every promise, and a broken rule does not."""

import os
import subprocess
import sys

import pytest

from tests.simulation.broken import INBOX_BREAKS
from tests.simulation.inbox.audit import BOTH
from tests.simulation.inbox.history import SLEEPY
from tests.simulation.inbox.network import FAULTS
from tests.simulation.tally import tally_inbox, tell

EVENTS = (
    *("done", "done with no write", "dead-lettered", "dead-lettered with an expiry"),
    *("run again after it had committed", "failed on its own effects", "refused a second row", "refused an old epoch"),
)


def test_each_input_has_the_effects_of_one_run_or_is_dead_lettered_and_its_row_is_swept(apart):
    counts, violations = apart(tally_inbox, range(300))
    assert violations == {}
    assert [each for each in EVENTS if not counts[f"inbox: {each}"]] == []
    struck = {tuple(each.split(" at ")) for each in counts if " at " in each}
    assert {fault for fault, _ in struck} == {f"{kind} {moment}" for kind, moment in FAULTS}
    assert {verb for _, verb in struck} >= {"decide", "settle", "stamp", "sweep", "raise", "ping"}


@pytest.mark.parametrize("rule", INBOX_BREAKS)
def test_a_broken_rule_is_caught(apart, rule):
    harm = INBOX_BREAKS[rule].harm
    harms = (harm,) if isinstance(harm, str) else harm
    # It takes a worker that has slept to decide an input a second time.
    seeds = SLEEPY if BOTH in harms else range(3000)
    for start in range(0, 3000, 5):
        _, violations = apart(tally_inbox, seeds[start : start + 5], rule)
        if caught := [seed for seed, violation in violations.items() if violation.kind in harms]:
            assert apart(tell, caught[0], rule, True)[1].kind == violations[caught[0]].kind
            assert apart(tell, caught[0], None, True)[1] is None
            return
    pytest.fail(f"no history showed {harm}")


def test_a_seed_replays_exactly_whatever_ran_before_it_and_however_strings_hash():
    script = (
        "import sys; from tests.simulation.tally import tell; "
        "stories = {seed: tell(seed, inbox=True)[0] for seed in range(20)[::int(sys.argv[1])]}; "
        "print(*(stories[seed] for seed in range(20)), sep='\\n\\n')"
    )
    forwards, backwards = (
        subprocess.check_output(
            [sys.executable, "-c", script, step], env={**os.environ, "PYTHONHASHSEED": hashing}, text=True
        ).split("\n\n")
        for step, hashing in (("1", "1"), ("-1", "2"))
    )
    assert len(set(forwards)) == 20
    assert [seed for seed in range(20) if forwards[seed] != backwards[seed]] == []
