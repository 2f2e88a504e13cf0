"""The pages and the example, run as they say."""

import os
import subprocess
import sys

import pytest
from celery import _state

from pyxams.contrib.celery._table import KINDS
from tests.contrib.celery_kit import ROOT, close_app, running_worker
from tests.contrib.kombu_kit import stored
from tests.support.pages import blocks
from tests.support.waiting import wait_for


def test_the_page_runs_from_top_to_bottom(classic6, unique, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # The page's application makes itself the current one, which later tests would find.
    monkeypatch.setattr(_state._tls, "current_app", None)
    program = "\n".join(blocks("docs/how-to/celery.md"))
    names = {name: unique(name) for name in ("shop", "receipts", "alerts", "logs")}
    for shown, real in names.items():
        program = program.replace(f'"{shown}"', f'"{real}"')
    space = {"__name__": "page"}
    exec(program.replace("localhost:61616", f"127.0.0.1:{classic6.openwire_port}"), space)
    close_app(space["app"])
    assert [head["headers"]["id"] for head, _ in stored(classic6, names["receipts"])] == [space["result"].id]
    assert capsys.readouterr().out == "{'disk': 'full'}\n"


def test_the_example_runs_from_a_wheel(classic6, queue, installed, tmp_path):
    (tmp_path / "celery_orders.py").write_text((ROOT / "examples/celery_orders.py").read_text())
    settings = {"PYTHONPATH": str(installed), "CELERY_BROKER_URL": classic6.openwire_url, "RECEIPTS_QUEUE": queue}
    options = {"cwd": tmp_path, "env": os.environ | settings}
    command, log = [sys.executable, "celery_orders.py", "order-1"], tmp_path / "worker.log"
    with running_worker("celery_orders", log=log, **options) as worker:
        first, again = (subprocess.run(command, capture_output=True, text=True, timeout=90, **options) for _ in "12")
        worker.terminate()
        assert worker.wait(30) == 0
    assert first.stdout.endswith("\nreceipt for order-1\n"), first.stderr
    assert (again.returncode, "was never sent" in again.stderr) == (1, True)
    assert log.read_text().count("] received") == 1
    assert stored(classic6, queue) == []


def test_the_page_of_exactly_once_tasks_runs_on_a_stock_worker(make_shop, programs):
    shop = make_shop("postgresql_stock", transport="openwire")
    [program] = blocks("docs/how-to/tasks.md")
    places = {"tcp://localhost:61616": shop.target.url, "postgresql:///shop": shop.db.url, "orders": shop.orders}
    for shown, real in {**places, "billing": shop.name}.items():
        program = program.replace(f'"{shown}"', f'"{real}"')
    (programs.folder / "page.py").write_text(program)
    programs.source("from page import bill; [bill.apply_async(['a'], task_id='same') for _ in range(2)]")
    with running_worker("page", log=(log := programs.folder / "log"), cwd=programs.folder, env=programs.environment):
        wait_for(lambda: log.read_text().count("succeeded") == 3)
    assert (shop.rows(), log.read_text().count("receipt for")) == (["a"], 1)


@pytest.mark.parametrize(("place", "kind"), [(2, "postgresql"), (3, "mysql")])
def test_its_table_is_the_one_that_a_worker_makes(place, kind):
    text = blocks("docs/reference/tables.md", "sql")[place]
    statements = [" ".join(each.split()) for each in text.partition("\n")[2].split(";")[:-1]]
    assert statements == list(KINDS[kind].definition)
