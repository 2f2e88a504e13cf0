"""The tutorial, from its table on, with the tests' own servers in place of those that it starts."""

import os
import subprocess
import sys
from pathlib import Path

from tests.support import outside
from tests.support.pages import blocks
from tests.support.waiting import wait_for

PAGE = "docs/tutorial.md"


def test_the_killed_order_has_no_effect_and_in_the_end_each_has_one(classic6, postgresql_stock, unique, tmp_path):
    orders, invoices = unique("orders"), unique("invoices")
    real = {
        "tcp://localhost:61616 orders": f"{classic6.openwire_url} {orders}",
        "tcp://localhost:61616 invoices": f"{classic6.openwire_url} {invoices}",
        "tcp://localhost:61616": classic6.openwire_url,
        "postgresql:///shop": postgresql_stock.url,
        "psql shop": f"psql --tuples-only --no-align {postgresql_stock.url}",
        '"billing"': f'"{unique("billing")}"',
        '"orders"': f'"{orders}"',
        '"invoices"': f'"{invoices}"',
        "time.sleep(2)": "time.sleep(60 * (order['id'] == 3 and not message.redelivered))",
    }

    def shown(language):
        texts = blocks(PAGE, language)
        for old, new in real.items():
            texts = [text.replace(old, new) for text in texts]
        return texts

    tools = [Path(sys.executable).parent, postgresql_stock.server._bin, os.environ["PATH"]]
    shell = {"cwd": tmp_path, "env": os.environ | {"PATH": os.pathsep.join(map(str, tools))}, "text": True}

    def run(script):
        return subprocess.run(["sh", "-ec", script], stdout=subprocess.PIPE, check=True, timeout=60, **shell).stdout

    (tmp_path / "pyxams.toml").write_text(*shown("toml"))
    (tmp_path / "billing.py").write_text(*shown("python"))
    _, _, table, _, first, count, again, scan = shown("sh")
    send, start = first.splitlines()
    run(f"{table}{send}")
    with subprocess.Popen(start.split(), stdout=subprocess.PIPE, **shell) as worker:
        try:
            run(next(line for line in worker.stdout if "order 3;" in line).partition("me: ")[2])
            assert worker.wait(30) == -9
        finally:
            worker.kill()
    # The second order's invoice may be in doubt, since its commit overlaps with the third's handler.
    assert run(count).splitlines()[0] == "2|2"
    with subprocess.Popen(again.split(), stdout=subprocess.PIPE, **shell) as worker:
        try:
            wait_for(lambda: postgresql_stock.query("select count(*) from invoices") == [(20,)])
            worker.terminate()
            assert worker.communicate(timeout=30)[0].startswith("billing order 3;")
        finally:
            worker.kill()
    assert run(count).splitlines()[0] == "20|20"
    assert sorted(outside.bodies(classic6, invoices)) == sorted(f'{{"order":{number}}}' for number in range(1, 21))
    assert "prepared" not in run(scan)
