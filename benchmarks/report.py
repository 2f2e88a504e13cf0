"""Results as Markdown."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def table(heads: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [heads, ["---"] * len(heads), *lines])


def hardware(facts: Mapping[str, str]) -> str:
    text = "; ".join(f"{name} {value}" if name[0].isupper() else value for name, value in facts.items()) + "."
    if facts["file system"] in ("tmpfs", "ramfs"):
        text += " **The data was in memory, so syncs cost nothing. Set TMPDIR to a folder on a disk.**"
    return text


def markdown(results: Mapping[str, Any]) -> str:
    ratios = table(
        ["pyxams", "peer", "ratio", "target", "peer's other settings", "ratio", "share of the bound"],
        (_ratios(row, results["contenders"][row["ours"]]["rate"]) for row in results["rows"].values()),
    )
    details = table(
        ["contender", "messages a second", "p50, ms", "p99, ms", "client CPU a transaction, µs"],
        (detail(name, figures) for name, figures in results["contenders"].items()),
    )
    if waits := results.get("latency"):
        heads = [
            "from a send to its output",
            "alone: p50, ms",
            "p99, ms",
            "at half load: a second",
            "p50, ms",
            "p99, ms",
        ]
        details += "\n\n" + table(heads, (_waits(name, **loads) for name, loads in waits.items()))
    if stalls := {name: stall for name, each in results["contenders"].items() if (stall := each.get("stall_seconds"))}:
        lines = ([name, f"{seconds * 1e3:.1f}"] for name, seconds in stalls.items())
        details += "\n\n" + table(["on an event loop", "its longest stall, ms"], lines)
    costs = (
        f"A sync takes {results['sync_seconds'] * 1e6:,.0f} µs and a round trip"
        f" {results['round_trip_seconds'] * 1e6:,.0f} µs. Rounds: {results['plan']['rounds']}."
        f" The host took away {results['stolen_cores']:.2f} of a core."
    )
    return f"{ratios}\n\n{details}\n\n{hardware(results['machine'])}\n{costs}\n"


def detail(name: str, figures: Mapping[str, Any]) -> list[str]:
    return [name, f"{figures['rate']:,.0f}", *_latencies(figures), f"{figures['cpu_seconds'] * 1e6:,.0f}"]


def _waits(name: str, lone: Mapping[str, float], half: Mapping[str, float]) -> list[str]:
    return [name, *_latencies(lone), f"{half['rate']:,.0f}", *_latencies(half)]


def _latencies(figures: Mapping[str, Any]) -> list[str]:
    return [f"{figures[key] * 1e3:.2f}" for key in ("p50_seconds", "p99_seconds")]


def _ratios(row: Mapping[str, Any], rate: float) -> list[str]:
    target, other = row["target"], row["other"]
    return [
        row["title"],
        row["peer"]["name"],
        _spread(row["peer"], "**"),
        f"{target:g}×, {'met' if row['peer']['median'] >= target else 'missed'}" if target else "",
        *(["tuned" if other["name"].endswith("tuned") else "defaults", _spread(other)] if other else ["", ""]),
        f"{rate / row['bound']:.0%} of {row['bound']:,.0f}" if row["bound"] else "",
    ]


def _spread(ratio: Mapping[str, Any], emphasis: str = "") -> str:
    return f"{emphasis}{ratio['median']:.2f}×{emphasis} ({ratio['least']:.2f} to {ratio['most']:.2f})"
