"""`make power-cuts`. It needs root, so the file has a name that the suite does not collect."""

import contextlib
import os
import random

import pytest

from tests.crash.power.disk import Disk
from tests.crash.power.site import MACHINES, MODES, Site

pytestmark = pytest.mark.timeout(900)

SEED = int(os.environ.get("SEED") or random.randrange(10**6))
# Each machine alone, and then all at once.
VICTIMS = [*([each] for each in MACHINES), MACHINES]
ROUNDS = 3


@pytest.fixture
def run(tmp_path, stack, monkeypatch):
    def run(target, mode, victims, **options):
        chance = random.Random(f"{SEED} {target} {mode}")
        site = Site(target, mode, tmp_path / "workers.log", stack, monkeypatch, **options)
        cuts = 0
        for machines in chance.sample(victims, len(victims)):
            if not site.work(chance.randrange(20, 200)):
                break
            site.cut(machines)
            cuts += 1
        orders, wrong = site.count()
        listed = ", ".join(f"{count} {what}" for what, count in wrong.items())
        print(f"\nSEED={SEED} {target} {mode}: {cuts} cuts, {orders:,} orders, {site.hidden} hidden; {listed}")
        return {**wrong, "stalled": cuts < len(victims)}

    return run


def test_a_cut_loses_what_was_not_synced_and_nothing_else():
    with contextlib.closing(Disk(1)) as disk:
        with (disk.folder / "file").open("wb", buffering=0) as file:
            file.write(b"synced")
            disk.sync()
            file.write(b" and not")
        disk.lose_power()
        disk.unmount()
        disk.mount()
        assert (disk.folder / "file").read_bytes() == b"synced"


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("target", ["classic6-openwire", "classic6-stomp", "artemis-openwire"])
def test_power_cuts_lose_repeat_and_split_nothing_and_call_for_nobody(run, target, mode):
    wrong = run(target, mode, VICTIMS * ROUNDS)
    assert not any(wrong.values()), wrong


@pytest.mark.parametrize(
    ("mode", "without", "machine"),
    [
        ("sqlite-log", "sqlite", "worker"),
        ("last-resource", "postgresql", "database"),
        ("inbox", "postgresql", "database"),
    ],
)
def test_the_check_fails_when_the_decisions_sync_is_off(run, mode, without, machine):
    wrong = run("classic6-openwire", mode, [[machine]] * 12, without=without)
    assert wrong["lost"] + wrong["repeated"] + wrong["split"] > 0
