import json
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from benchmarks import chart, latency, report, rounds, table
from benchmarks.runner import Runner
from benchmarks.stage import SINK, Stage, WrongOutputError, body, source
from pyxams.testing import java
from tests.support import outside


@pytest.fixture(scope="module")
def runner():
    with Stage(java.QUICK_START) as stage:
        yield Runner(stage, spare=5)


def test_a_row_is_measured_reported_and_drawn(runner):
    rows = {"two-phase": replace(table.ROWS["two-phase"], other=None)}
    results = rounds.measure(runner, rows, rounds.Plan(rounds=1, seconds=1, messages=7, warm_up=0))
    results = json.loads(json.dumps(results))

    ours, peer = (results["contenders"][who.name] for who in (table.FULL, table.TUNED))
    assert [(run["messages"], run["cycles"]) for run in ours["runs"] + peer["runs"]] == [(7, 7), (7, 7)]
    ratio = f"{ours['rate'] / peer['rate']:.2f}×"
    assert f"| Narayana, tuned | **{ratio}**" in report.markdown(results)
    assert ratio in "".join(ElementTree.fromstring(chart.draw(results)).itertext())


@pytest.mark.parametrize("row", ["bare", "lists-inbox"])
def test_a_contender_with_a_way_of_its_own_passes_the_check(runner, row):
    who = table.ROWS[row].ours
    assert runner.run(who, 2 * who.batch).messages >= 2 * who.batch


@pytest.mark.parametrize("row", ["defence-artemis", "defence-stomp", "delay-inbox-outbox"])
def test_a_peer_with_a_way_of_its_own_passes_the_check(runner, row):
    assert runner.run(table.ROWS[row].peer, 3).messages == 3


def test_celery_passes_the_check_on_either_broker(runner):
    assert [runner.run(who, 3).messages for who in (table.ONCE, table.LATE)] == [3, 3]


def test_the_time_to_an_output_is_taken_alone_and_under_load(runner):
    figures = latency.measure(runner, {table.INBOX: 200}, seconds=0.2)[table.INBOX.name]
    assert all(0 < each["p50_seconds"] <= each["p99_seconds"] for each in (figures["lone"], figures["half"]))


def test_waiting_handlers_are_held_to_what_their_waiting_allows_and_their_stall_is_reported(runner):
    row = table.Row("waiting", ours := replace(table.AIO, tasks=2, pause=0.05), table.AIO)
    results = rounds.measure(runner, {"row": row}, rounds.Plan(rounds=1, seconds=1, messages=6, warm_up=0))
    rates = [results["contenders"][who.name]["rate"] for who in (ours, table.AIO)]
    assert results["rows"]["row"]["peer"]["median"] == rates[0] / min(40, rates[1])
    assert f"| {ours.name} |" in report.markdown(results).partition("its longest stall")[2]


def test_a_worker_does_nothing_while_it_is_paused(runner):
    laps = runner.laps(table.LAST, 6, [2, 4])
    rows = [runner.stage.database.query("select count(*) from invoices")[0][0] for _ in laps]
    assert [count - rows[0] for count in rows[:3]] == [0, 2, 4]


def test_a_contender_that_writes_no_rows_gets_no_figure(runner):
    with pytest.raises(WrongOutputError, match="rows: 10 missing"):
        runner.run(replace(table.LOCAL, database=True), 5)


@pytest.mark.parametrize(
    ("outputs", "left", "persistent", "complaint"),
    [
        ([body(0)], [], "true", "1 missing, 0 repeated"),
        ([body(0), body(1)], [body(1)], "true", "0 missing, 1 repeated"),
        ([body(0), body(1)[:-1]], [], "true", "1 missing, 1 repeated or unknown"),
        ([body(0)], [body(1)], "true", "2 messages were timed as handled, and 1 came out"),
        ([body(0), body(1)], [], "false", "not persistent"),
    ],
    ids=["lost", "not-consumed", "damaged", "overcounted", "not-persistent"],
)
def test_the_check_refuses_wrong_outputs(runner, outputs, left, persistent, complaint):
    runner.stage.choose(artemis=False)
    outside.put(runner.stage.broker, SINK, outputs, persistent=persistent)
    outside.put(runner.stage.broker, source(0), left)
    with pytest.raises(WrongOutputError, match=complaint):
        runner.stage.check(2, [2], database=False)
