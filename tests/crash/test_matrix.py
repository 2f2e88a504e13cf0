"""A seeded part of the crash matrix; SEED=n chooses another. `make crash-matrix` runs all of it."""

import os
import warnings

import pytest

from tests.crash import awaited, cells, worker
from tests.crash.inbox import cells as inbox_cells
from tests.crash.inbox.trial import InboxTrial
from tests.crash.trial import SplitError, Trial
from tests.support import outside

CHOSEN, INBOX_CHOSEN = (
    each.every_cell() if os.environ.get("PYXAMS_MATRIX") == "full" else each.sample(os.environ.get("SEED", "1"))
    for each in (cells, inbox_cells)
)
# The core is the same, so the suite gives async handlers only a part of its part.
ASYNC_CHOSEN = [*CHOSEN, *INBOX_CHOSEN][:: 1 if os.environ.get("PYXAMS_MATRIX") == "full" else 7]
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


@pytest.mark.parametrize("hidden", [["spare"], [], None], ids=["miscounted", "miscounted-with-no-cache", "lost"])
def test_an_order_that_the_broker_hides_is_told_from_one_that_is_lost(open_shop, new_variant, stack, hidden):
    cell = cells.Cell("openwire", "two-phase", cells.Moment("after", "log.decide"), "broker")
    # Our own broker has no cache, and there the next message brings the hidden one out.
    shop = open_shop("openwire", "sqlite", new_variant()) if hidden else open_shop("openwire", "sqlite")
    trial = Trial(shop, cell, stack)
    trial.play()
    trial.rival.close()
    if hidden is None:
        assert outside.bodies(trial.broker, trial.shop.orders)
        with pytest.raises(SplitError):
            trial.judge()
    else:
        # The miscount shows only after one more restart.
        trial.broker.stop()
        trial.broker.start()
        assert (trial.judge(), trial.hidden) == ("commit", hidden)


def test_the_chosen_cells_of_the_inbox_cover_every_step_victim_and_transport():
    everything = inbox_cells.every_cell()
    for aspect in (lambda cell: cell.moment.step, lambda cell: cell.victim, lambda cell: cell.transport):
        assert set(map(aspect, INBOX_CHOSEN)) == set(map(aspect, everything))


@pytest.mark.parametrize("cell", INBOX_CHOSEN, ids=str)
def test_with_an_inbox_an_order_has_all_of_its_effects_once(open_shop, stack, cell):
    InboxTrial(open_shop(cell.transport, "sqlite"), cell, stack).run()


@pytest.mark.parametrize("cell", ASYNC_CHOSEN, ids=str)
def test_with_an_async_handler_an_order_has_all_of_its_effects_or_none(open_shop, stack, cell):
    if cell.mode == "inbox":
        InboxTrial(open_shop(cell.transport, "sqlite"), cell, stack, awaited.consume).run()
    else:
        Trial(open_shop(cell.transport, LOGS[cell.mode.removeprefix("busy-")]), cell, stack, awaited.managed).run()


def _crash_after_deciding(shop, stack, **options):
    trial = InboxTrial(
        shop, cells.Cell("openwire", "inbox", cells.Moment("after", "decide"), "client"), stack, **options
    )
    trial.play()
    return trial


def test_the_check_of_the_inbox_catches_a_rival_that_has_none(open_shop, stack):
    trial = _crash_after_deciding(open_shop("openwire", "sqlite"), stack, rivals_inbox=None)
    trial.finish()
    with pytest.raises(SplitError, match=r"'rows': \['first \w+', 'first "):
        trial.judge()


def test_the_check_of_the_inbox_catches_the_outputs_of_another_run(open_shop, stack):
    trial = _crash_after_deciding(open_shop("openwire", "sqlite"), stack)
    trial.shop.db.query("update pyxams_inbox set outputs = replace(outputs, 'first ', 'first other')")
    trial.finish()
    with pytest.raises(SplitError, match=r"'invoices': \['first other"):
        trial.judge()
