"""The README's chart. It paints its own background, so it reads the same on a light page and on a dark one."""

from collections.abc import Mapping
from html import escape
from typing import Any

# Rows with the same peer share a group. Each group has a scale of its own.
_GROUPS = {
    "Broker and PostgreSQL, without XA": ("inbox-outbox-openwire", "inbox-outbox-stomp"),
    "Broker only, two-phase XA": ("xa-openwire", "xa-stomp"),
    "Broker and PostgreSQL, with XA": ("last-openwire", "last-stomp", "two-phase"),
    "Broker and PostgreSQL, 100 messages a transaction": ("batch-openwire", "batch-stomp"),
}
_WIDTH, _LEFT, _BAR, _LINE = 640, 230, 285, 19
_STYLE = (
    "text{font:12px system-ui,sans-serif;fill:#1f2328}.head{font-weight:600}.name{text-anchor:end}"
    ".page{fill:#fff;stroke:#d1d9e0}.ours{fill:#0969da}.peer{fill:#8c959f}"
    "@media(prefers-color-scheme:dark){text{fill:#e6edf3}.page{fill:#0d1117;stroke:#3d444d}.ours{fill:#4493f8}}"
)


def draw(results: Mapping[str, Any]) -> str:
    parts, y = [], 6
    for title, keys in _GROUPS.items():
        if not (rows := [results["rows"][key] for key in keys if key in results["rows"]]):
            continue
        bars = [(row["ours"], "ours", f" ({row['peer']['median']:.2f}×)") for row in rows]
        bars += [(peer["name"], "peer", "") for peer in (rows[0]["peer"], rows[0]["other"]) if peer]
        rates = [results["contenders"][name]["rate"] for name, _, _ in bars]
        y += _LINE + 4
        parts.append(f'<text class="head" x="14" y="{y}">{title}</text>')
        for (name, kind, ratio), rate in zip(bars, rates, strict=True):
            y += _LINE
            length = round(_BAR * rate / max(rates))
            label = escape(name.replace(", 100 a transaction", ""))
            parts.append(
                f'<text class="name" x="{_LEFT - 8}" y="{y}">{label}</text>'
                f'<rect class="{kind}" x="{_LEFT}" y="{y - 11}" width="{length}" height="13" rx="2"/>'
                f'<text x="{_LEFT + length + 6}" y="{y}">{rate:,.0f}{ratio}</text>'
            )
    y += _LINE + 8
    caption = "Messages a second, and the median ratio to the first peer. Each group has its own scale."
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{y + 14}"'
            f' viewBox="0 0 {_WIDTH} {y + 14}" role="img">',
            f"<title>pyxams beside its peers</title><style>{_STYLE}</style>",
            f'<rect class="page" x=".5" y=".5" width="{_WIDTH - 1}" height="{y + 13}" rx="6"/>',
            *parts,
            f'<text x="14" y="{y}">{caption}</text></svg>\n',
        ]
    )
