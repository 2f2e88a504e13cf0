"""Short soaks. `make soak` runs long ones, and takes TRANSACTIONS, FAULTS, SEED, MODE and PROFILE."""

import os
import random
import time

import pytest

from tests.crash.conftest import broker_as
from tests.crash.gauges import INBOX_LIMITS, LAST_RESTART, MIB, Gauges
from tests.crash.inbox import soak as inbox
from tests.crash.soak import MIX, AwaitedSoak, Soak, schedule, tally
from tests.manager.shop import Shop
from tests.support.brokers import Target
from tests.support.profiles import PROFILES

LONG = "PYXAMS_SOAK" in os.environ
SOAKS = {"xa": Soak, "inbox": inbox.InboxSoak, "async-xa": AwaitedSoak, "async-inbox": inbox.AwaitedInboxSoak}
# The transactions and the faults of each short run.
SHORT = {"xa": "1500 20", "inbox": "1000 20"}
# Artemis keeps each open page in its heap. At the default of 10 MiB, that would hide a leak or pass for one.
SMALL_PAGES = """<address-settings><address-setting match="shop.#">
    <page-size-bytes>262144</page-size-bytes></address-setting></address-settings>"""


def _chosen(variable, choices, short):
    if not LONG:
        return short
    chosen = os.environ.get(variable)
    assert not chosen or chosen in choices, f"{variable} must be one of {', '.join(choices)}"
    return [chosen] if chosen else choices


@pytest.mark.timeout(0 if LONG else 300)
@pytest.mark.parametrize("mode", _chosen("MODE", SOAKS, SHORT))
@pytest.mark.parametrize("profile", _chosen("PROFILE", ("classic", *PROFILES), ["classic"]))
def test_random_faults_lose_and_repeat_nothing_and_nothing_grows(
    request, own_database, unique, tmp_path, state_home, stack, profile, mode
):
    transactions, faults = map(int, (os.environ["PYXAMS_SOAK"] if LONG else SHORT[mode]).split())
    assert 20 <= faults <= transactions, "a soak needs at least 20 faults, and a transaction for each"
    seed = int(os.environ.get("SEED") or (random.randrange(10**6) if LONG else 1))
    db, log = (stack.enter_context(own_database.server.database(unique())) for _ in range(2))
    # XA's soak counts every prepared branch and dead letter that the broker has.
    if LONG or mode == "xa":
        # With its cache, Classic loses messages under XA: tests/brokers/test_cache.py.
        options = {"artemis": SMALL_PAGES} if profile.startswith("artemis") else {"cache": "xa" not in mode}
        broker = stack.enter_context(broker_as(None if profile == "classic" else profile, request, **options))
    else:
        broker = request.getfixturevalue("own_broker")
    broker.start()
    shop = Shop(unique("soak"), Target("classic6-stomp", broker), db, log, stack)
    soak, began = SOAKS[mode](shop, tmp_path, state_home, stack, seed), time.monotonic()
    print(f"\nMODE={mode} PROFILE={profile} SEED={seed} TRANSACTIONS={transactions} FAULTS={faults}")
    print(f"the workers' warnings go to {soak.report}")

    wrong = soak.run(transactions, faults)

    print(f"{transactions:,} orders in {time.monotonic() - began:.0f} s: {_listed(wrong)}")
    print(f"{faults:,} faults, {soak.under_load:,} with orders waiting: {_listed(soak.struck)}")
    print(soak.remarks())
    for gauge, (early, late) in soak.gauges.trends().items():
        print(f"  {gauge:26}{early:8.1f} ->{late:7.1f}   may grow by {soak.limits[gauge].growth}")
    assert not any(wrong.values()), wrong
    assert set(soak.struck) == set(soak.mix) and set(soak.gauges.trends()) == set(soak.limits)
    assert soak.gauges.growing() == []


def _listed(counts):
    return ", ".join(f"{count} {what}" for what, count in counts.items())


@pytest.mark.parametrize("mix", [MIX, inbox.MIX], ids=SHORT)
@pytest.mark.parametrize("faults", [20, 77, 1000])
def test_a_schedule_has_every_kind_and_spares_the_broker_at_the_end(faults, mix):
    kinds = schedule(faults, random.Random(1), mix)
    assert (len(kinds), set(kinds)) == (faults, set(mix))
    assert "broker restart" not in kinds[int(faults * LAST_RESTART) :]


@pytest.mark.parametrize(
    ("rows", "invoices", "queued", "lost", "repeated"),
    [
        ("ab", "ab", "", 0, 0),
        ("a", "a", "b", 0, 0),
        ("ab", "a", "", 1, 0),
        ("abb", "ab", "", 0, 1),
        ("ab", "ab", "b", 0, 2),
    ],
)
def test_the_tally_notices_each_missing_and_extra_effect(rows, invoices, queued, lost, repeated):
    assert tally("ab", rows, invoices, queued) == {"lost": lost, "repeated": repeated}


@pytest.mark.parametrize(
    ("rows", "sent", "wrong"),
    [
        (["1 plain-a"], ["1 plain-a 0"], None),
        (["1 double-a"], ["1 double-a 0", "1 double-a 1"], None),
        ([], ["1 unwritten-a 0"], None),
        ([], ["1"], None),
        (["1 plain-a"], [], "lost"),
        ([], ["1 plain-a 0"], "mismatched"),
        (["1 double-a"], ["1 double-a 0"], "mismatched"),
        (["1 plain-a"], ["1 plain-b 0"], "mismatched"),
        (["1 plain-a"], ["1"], "mismatched"),
        (["1 plain-a"], ["1 unwritten-b 0"], "mismatched"),
        (["1 plain-a", "1 plain-b"], ["1 plain-a 0"], "repeated"),
        (["1 plain-a"], ["1 plain-a 0", "1 plain-a 0"], "repeated"),
        ([], ["1", "1"], "repeated"),
    ],
)
def test_the_tally_of_the_inbox_wants_all_of_one_run_or_one_dead_letter(rows, sent, wrong):
    assert inbox.tally(["1"], rows, sent) == {each: each == wrong for each in ("lost", "repeated", "mismatched")}


@pytest.mark.parametrize("kept", [0, 25, 100], ids=["all", "most", "none"])
def test_the_gauges_notice_an_inbox_that_is_not_swept_whole(kept):
    gauges = Gauges(INBOX_LIMITS)
    for step in range(101):
        gauges.note(step / 100, "inbox's stamped rows", kept * step + step % 10 * 5 * step)
    assert gauges.growing() == ["inbox's stamped rows"] * bool(kept)


def test_the_gauges_tell_a_leak_from_a_warm_up_and_a_spike():
    gauges = Gauges()
    for step in range(101):
        gauges.note(step / 100, "threads", 500 if step == 90 else min(step, 15))
        gauges.note(step / 100, "memory, MiB", 50 * MIB, "sound")
        gauges.note(step / 100, "memory, MiB", 40 * MIB + step * MIB / 10, "leaking")
    assert gauges.growing() == ["memory, MiB"]
