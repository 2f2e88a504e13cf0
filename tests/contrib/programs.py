"""Runs the examples and the docs' code as a user would: in a process of their own, on the built wheel."""

import os
import re
import subprocess
import sys

from tests.manager.shop import ROOT

_TRAPPED = """
import os, runpy, signal, sys
sys.path.append({root!r})
from tests.manager.worker import set_trap
set_trap({trap!r}, signal.SIGKILL)
del sys.argv[0]
sys.path.insert(0, os.path.dirname(sys.argv[0]))
runpy.run_path(sys.argv[0], run_name="__main__")
"""


class Programs:
    def __init__(self, installed, folder):
        self.folder = folder
        self.environment = {**os.environ, "PYTHONPATH": str(installed)}
        # An installed package is compiled once, not at every start.
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def command(self, example, *arguments, trap=None):
        """With a `trap`, such as "after mq.prepare", the process is killed there."""
        prefix = ["-c", _TRAPPED.format(root=str(ROOT), trap=trap)] if trap else []
        return [sys.executable, *prefix, ROOT / "examples" / example, *arguments]

    def example(self, example, *arguments, trap=None, status=0):
        return self._run(self.command(example, *arguments, trap=trap), -9 if trap else status)

    def source(self, text):
        return self._run([sys.executable, "-c", text], 0)

    def _run(self, command, status):
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout


def options(shop):
    return ["--name", shop.name, "--orders", shop.orders, "--invoices", shop.invoices]


def documented(page, shop):
    """The page's Python blocks, with the shop's addresses and names."""
    text = (ROOT / "docs" / "how-to" / page).read_text()
    for shown, real in {
        "tcp://localhost:61616": shop.target.url,
        "postgresql:///shop": shop.db.url,
        "billing": shop.name,
        "orders": shop.orders,
        "invoices": shop.invoices,
    }.items():
        text = re.sub(f'(?<!__tablename__ = )"{re.escape(shown)}"', f'"{real}"', text)
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
