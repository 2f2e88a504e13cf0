"""A seeded part of the crash matrix; SEED=n chooses another. `make crash-matrix` runs all of it."""

import os
import warnings

import pytest

from tests.crash import cells, worker
from tests.crash.trial import SplitError, Trial
from tests.support import outside

CHOSEN = cells.every_cell() if os.environ.get("PYXAMS_MATRIX") == "full" else cells.sample(os.environ.get("SEED", "1"))
LOGS = {"two-phase": "postgresql", "last-resource": "sqlite"}


def test_the_chosen_cells_cover_every_moment_of_each_mode_and_every_victim_on_each_transport():
    everything = cells.every_cell()
    assert set(CHOSEN) <= set(everything)
    for aspect in (lambda cell: (cell.mode, cell.moment), lambda cell: (cell.transport, cell.victim)):
        assert set(map(aspect, CHOSEN)) == set(map(aspect, everything))


@pytest.mark.parametrize("cell", CHOSEN, ids=str)
def test_an_order_has_all_of_its_effects_or_none(open_shop, stack, cell):
    trial = Trial(open_shop(cell.transport, LOGS[cell.mode.removeprefix("busy-")]), cell, stack)
    trial.run()
    if trial.hidden:
        warnings.warn(f"the broker hid {trial.hidden} until its index was rebuilt", stacklevel=1)


@pytest.mark.parametrize("first", ["db", "mq"])
@pytest.mark.parametrize("transport", cells.TRANSPORTS)
def test_the_check_catches_a_worker_with_two_plain_commits(open_shop, stack, transport, first):
    cell = cells.Cell(transport, "two-phase", cells.Moment("after", f"{first}.commit"), "client")
    trial = Trial(open_shop(transport, "sqlite"), cell, stack)
    child = trial.begin(worker.unmanaged, None, first=first)
    trial.await_moment(child)
    child.kill()
    with pytest.raises(SplitError):
        trial.judge()


@pytest.mark.parametrize("lost", [False, True], ids=["miscounted", "lost"])
def test_an_order_that_the_broker_hides_is_told_from_one_that_is_lost(open_shop, stack, lost):
    cell = cells.Cell("openwire", "two-phase", cells.Moment("after", "log.decide"), "broker")
    trial = Trial(open_shop("openwire", "sqlite"), cell, stack)
    trial.play()
    trial.rival.close()
    if lost:
        assert outside.bodies(trial.broker, trial.shop.orders)
        with pytest.raises(SplitError):
            trial.judge()
    else:
        # The miscount shows only after one more restart.
        trial.broker.stop()
        trial.broker.start()
        assert (trial.judge(), trial.hidden) == ("commit", ["spare"])
