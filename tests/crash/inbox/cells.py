"""The inbox's cells of the crash matrix: every victim before, inside and after each step, on each transport."""

import itertools
import random

from tests.crash.cells import CUTS, KILLS, LINKS, TRANSPORTS, Cell, Moment, victims

STEPS = ("decide", "settle", "stamp", "sweep")


def every_cell():
    moments = [Moment(when, step) for step in STEPS for when in ("before", "inside", "after")]
    return [
        Cell(each, "inbox", moment, victim) for each in TRANSPORTS for moment in moments for victim in victims(moment)
    ]


def sample(seed):
    """A cell for each victim, with the steps and the transports taken in turn."""
    chance, cells, everyone = random.Random(seed), every_cell(), [*KILLS, *CUTS, *LINKS]
    chance.shuffle(everyone)
    # The steps that fix an outcome come round again first.
    steps = [*STEPS, *STEPS[1::-1] * 3]
    return [
        chance.choice([cell for cell in cells if (cell.victim, cell.moment.step, cell.transport) == wanted])
        for wanted in zip(everyone, steps, itertools.cycle(TRANSPORTS), strict=False)
    ]
