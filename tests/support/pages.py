"""The code in the README and the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_page(page, replacements):
    """Run a page's Python from top to bottom, with real values in place of the strings that it shows."""
    program = "\n".join(blocks(page))
    for shown, real in replacements.items():
        assert f'"{shown}"' in program, f"{page} no longer shows {shown!r}"
        program = re.sub(f'(?<!b)"{re.escape(shown)}"', repr(str(real)), program)
    exec(program, names := {})
    return names
