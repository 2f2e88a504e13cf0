"""Run histories on every core, or tell the story of one."""

import argparse
import collections
import functools
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.broken import BREAKS, INBOX_BREAKS
from tests.simulation.tally import tally, tally_inbox, tell

# For XA and for the inbox, whose histories are longer: how many run unless told, and how many a core takes at once.
_SIZES = {tally: (1_000_000, 2000), tally_inbox: (100_000, 200)}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    rules = [*BREAKS, *INBOX_BREAKS]
    parser.add_argument("--histories", type=int, help="by default a million of XA, and then 100,000 of the inbox")
    parser.add_argument("--inbox", action="store_true", help="the inbox's histories, and none of XA")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seed", type=int, help="print every step of this history")
    parser.add_argument("--broken", choices=rules, metavar="RULE", help=f"break a rule: {', '.join(rules)}")
    options = parser.parse_args()
    inbox = options.inbox or options.broken in INBOX_BREAKS
    if options.seed is not None:
        story, violation = tell(options.seed, options.broken, inbox)
        print(story, violation or "every promise was kept", sep="\n")
        return bool(violation)
    if inbox or options.broken or options.histories is not None:
        return _run(tally_inbox if inbox else tally, options)
    return _run(tally, options) | _run(tally_inbox, options)


def _run(count, options):
    usual, chunk = _SIZES[count]
    end, began = options.first + (usual if options.histories is None else options.histories), time.monotonic()
    chunks = [range(start, min(start + chunk, end)) for start in range(options.first, end, chunk)]
    total, failed = collections.Counter(), 0
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        for counts, violations in pool.map(functools.partial(count, broken=options.broken), chunks):
            total, failed = total + counts, failed + len(violations)
            for seed, violation in violations.items():
                print(f"{'inbox ' * (count is tally_inbox)}seed {seed}: {violation}", flush=True)
            print(f"{total['histories']:,} histories in {time.monotonic() - began:.0f} s", file=sys.stderr)
    for name, number in sorted(total.items()):
        if " at " not in name:
            print(f"{number:13,}  {name}")
    print(f"{total['histories'] - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
