import os
import subprocess
from contextlib import nullcontext

import pytest

from pyxams.cli.demo.random_kills import Outcome
from pyxams.cli.demo.tally import drain, tally
from tests.cli.conftest import COMMAND


def test_the_demo_tells_both_stories_and_leaves_nothing_behind(tmp_path, state_home):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    done = subprocess.run(
        [*COMMAND, "demo", "--kills", "2"], capture_output=True, text=True, env=environment, timeout=200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "warning" not in done.stderr
    assert "It is not offered order-1" in done.stdout
    assert "\tprepared\t" in done.stdout
    assert "0 orders left and 5 invoices: 0 lost, 0 duplicated" in done.stdout
    [row] = [line.split() for line in done.stdout.splitlines() if line.startswith("pyxams ")]
    assert row[1:] == ["40", "2", "40", "40", "0", "0", "0", "0"]
    assert [*tmp_path.iterdir(), *state_home.iterdir()] == []


def test_the_count_sees_a_fault_in_any_effect():
    assert tally("abc", "abc", "cba") == (0, 0)
    assert tally("abc", "ab", "abcc") == (1, 1)


@pytest.mark.parametrize("field", Outcome._fields[2:])
def test_any_wrong_count_fails_the_run(field):
    exact = Outcome(orders=9, kills=3, rows=9, invoices=9, left=0, in_doubt=0, lost=0, duplicated=0)
    assert exact.is_exact
    assert not exact._replace(**{field: getattr(exact, field) + 1}).is_exact


def test_a_lost_invoice_fails_the_demo(cli, new_broker, monkeypatch):
    monkeypatch.setattr("pyxams.cli.demo.Broker", lambda: nullcontext(new_broker()))
    monkeypatch.setattr("pyxams.cli.demo.one_kill.drain", lambda *arguments: drain(*arguments)[1:])
    monkeypatch.setattr("pyxams.cli.demo.random_kills.tell", lambda *_: True)
    assert "1 lost" in cli("demo", status=1).out
