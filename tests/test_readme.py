"""The README's worker runs as written, and the docs' links lead somewhere."""

import contextlib
import re
import shlex
import sqlite3
import subprocess
import sys

import pyxams
from pyxams.cli import main
from tests.support import outside
from tests.support.pages import ROOT, blocks
from tests.support.waiting import wait_for

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "examples" / "README.md", *ROOT.glob("docs/**/*.md")]


def test_the_worker_bills_the_order_that_the_commands_send(classic6, unique, tmp_path, capsys):
    names = {"tcp://localhost:61616": classic6.openwire_url} | {
        word: unique(word) for word in ("billing", "orders", "invoices")
    }
    [program], commands = blocks("README.md"), blocks("README.md", "sh")[1].splitlines()
    for shown, real in names.items():
        program = program.replace(f'"{shown}"', f'"{real}"')
    (tmp_path / "billing.py").write_text(program)
    [start] = (shlex.split(each, comments=True) for each in commands if each.startswith("pyxams worker"))
    with subprocess.Popen([sys.executable, "-m", *start], cwd=tmp_path) as worker:
        try:
            for command in ("pyxams send", "pyxams receive"):
                [line] = (each for each in commands if each.startswith(command))
                words = [names.get(word, word) for word in shlex.split(line, comments=True)[1:]]
                # `receive` waits two seconds, and the worker may take longer to start.
                wait_for(lambda words=words: main(words) == 0)
            worker.terminate()
            assert wait_for(lambda: [worker.poll()] == [0])
        finally:
            worker.kill()
    assert capsys.readouterr().out.endswith('\n{"order":17}\n')
    with contextlib.closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        assert database.execute("select * from invoices").fetchall() == [(17, 250)]
    assert outside.bodies(classic6, names["orders"]) == []


def test_the_deployment_pages_configuration_loads(tmp_path, monkeypatch):
    for variable in ("DB_PASSWORD", "MQ_PASSWORD"):
        monkeypatch.setenv(variable, "p@ss,(word)")
    (tmp_path / "pyxams.toml").write_text(*blocks("docs/how-to/deployment.md", "toml"))
    assert "billing" in repr(pyxams.TransactionManager.from_config(tmp_path / "pyxams.toml"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_link_between_pages_leads_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = (ROOT / "README.md").read_text(), (ROOT / "docs/reference/api.md").read_text()
    assert [page.name for page in ROOT.glob("docs/**/*.md") if f"({page.relative_to(ROOT)})" not in readme] == [
        "index.md"
    ]
    assert [name for name in pyxams.__all__ if not name.isupper() and f"`{name}`" not in reference] == []
