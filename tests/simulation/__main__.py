"""Run histories on every core, or tell the story of one."""

import argparse
import collections
import functools
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.broken import BREAKS
from tests.simulation.tally import tally, tell

_CHUNK = 2000


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--histories", type=int, default=1_000_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seed", type=int, help="print every step of this history")
    parser.add_argument("--broken", choices=BREAKS, metavar="RULE", help=f"break a rule: {', '.join(BREAKS)}")
    options = parser.parse_args()
    if options.seed is not None:
        story, violation = tell(options.seed, options.broken)
        print(story, violation or "every promise was kept", sep="\n")
        return bool(violation)
    end, began = options.first + options.histories, time.monotonic()
    chunks = [range(start, min(start + _CHUNK, end)) for start in range(options.first, end, _CHUNK)]
    total, failed = collections.Counter(), 0
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        for counts, violations in pool.map(functools.partial(tally, broken=options.broken), chunks):
            total, failed = total + counts, failed + len(violations)
            for seed, violation in violations.items():
                print(f"seed {seed}: {violation}", flush=True)
            print(f"{total['histories']:,} histories in {time.monotonic() - began:.0f} s", file=sys.stderr)
    for name, count in sorted(total.items()):
        if " at " not in name:
            print(f"{count:13,}  {name}")
    print(f"{total['histories'] - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
