"""How far a worker fetches ahead, by the times that its handler takes."""

import pytest

from pyxams.manager.workers.pace import Pace

NARROW, WIDE = 1, 100


def after(start, *times):
    pace = Pace(start, NARROW, WIDE)
    for seconds in times:
        pace.note(seconds, 1)
    return pace.wanted


@pytest.mark.parametrize(
    ("start", "times", "wanted"),
    [
        (NARROW, [0.001] * 19, NARROW),
        (NARROW, [0.001] * 20, WIDE),
        (NARROW, [0.03] * 500, NARROW),
        (NARROW, [0.001, 0.9] * 250, NARROW),
        (WIDE, [0.03] * 500, WIDE),
        (WIDE, [0.3] * 3, WIDE),
        (WIDE, [0.3] * 4, NARROW),
        (WIDE, [2.0] + [0.001] * 199, NARROW),
        (WIDE, [2.0] + [0.001] * 200, WIDE),
    ],
)
def test_only_a_quick_handler_fetches_ahead(start, times, wanted):
    assert after(start, *times) == wanted


def test_a_hiccup_now_and_then_does_not_keep_a_quick_handler_from_fetching_ahead_again():
    assert after(WIDE, 2.0, *([0.001] * 49 + [0.1]) * 4) == WIDE
