"""Measure pyxams beside its peers. A run of every row at the default sizes also draws the chart."""

import argparse
import json
import signal
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks import chart, latency, profiling, report, rounds
from benchmarks.child import ROOT
from benchmarks.runner import Runner
from benchmarks.selection import choose, positive, whole
from benchmarks.stage import Stage, WrongOutputError
from benchmarks.table import ROWS, TIMED_TO_OUTPUT

FULL = rounds.Plan(rounds=7, seconds=1.5, messages=None, warm_up=4000)
QUICK = rounds.Plan(rounds=3, seconds=1.0, messages=None, warm_up=1500)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"a row, or the start of some: {', '.join(ROWS)}")
    parser.add_argument("--quick", action="store_true", help="fewer, shorter runs, and only the target's peer")
    parser.add_argument("--rounds", type=whole)
    parser.add_argument("--seconds", type=positive, help="the length of a run")
    parser.add_argument("--messages", type=whole, help="the size of a run, in place of --seconds")
    parser.add_argument("--warm-up", type=whole, help="transactions that each JVM runs first")
    parser.add_argument("--profile", choices=profiling.KINDS, help="profile our side: cProfile, py-spy or strace")
    parser.add_argument("--output", type=Path, default=ROOT / "benchmarks" / "results", help="a folder")
    options = parser.parse_args(arguments)
    rows = {key: ROWS[key] for key in choose(parser, options.rows, ROWS)}
    if options.quick:
        rows = {key: replace(row, other=None) for key, row in rows.items()}
    given = {name: value for name in vars(FULL) if (value := getattr(options, name))}
    plan = replace(QUICK if options.quick else FULL, **given)
    options.output.mkdir(parents=True, exist_ok=True)

    with Stage() as stage:
        runner = Runner(stage)
        if options.profile:
            for key, row in rows.items():
                count = rounds.size(runner, row.ours, replace(plan, seconds=options.seconds or 4))
                profiling.profile(runner, row.ours, count, options.profile, options.output / key)
            return
        results = rounds.measure(runner, rows, plan)
        if not options.quick:
            ran = results["contenders"]
            rates = {who: ran[who.name]["rate"] for who in TIMED_TO_OUTPUT if who.name in ran}
            results["latency"] = latency.measure(runner, rates, plan.rounds * plan.seconds)

    text, picture = report.markdown(results), chart.draw(results)
    for suffix, content in (("json", json.dumps(results, indent=1)), ("md", text), ("svg", picture)):
        (options.output / f"speed.{suffix}").write_text(content, encoding="utf-8")
    if rows == ROWS and plan == FULL:
        (ROOT / "docs" / "explanation" / "speed.svg").write_text(picture, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    # Unwind, so that the servers and their data go too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except WrongOutputError as error:
        raise SystemExit(f"wrong output, so no figures: {error}") from None
