"""The table of exactly-once tasks, as version 1 wrote it, still opens."""

import decimal

import pytest
from celery import Celery
from celery.app.trace import build_tracer

import pyxams
from pyxams.contrib.celery import ExactlyOnceTask, _run
from tests.formats.inboxes import KINDS, restore


@pytest.mark.parametrize("kind", KINDS)
def test_each_outcome_is_given_again_and_a_newer_table_is_refused(request, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(_run._outage, "ride_out", lambda _: None)
    store, app, runs = restore(request, kind, "tasks"), Celery(set_as_current=False), []
    with pyxams.TransactionManager("sample", {"db": store.url}, log=tmp_path / "log") as tm:

        @app.task(base=ExactlyOnceTask, manager=tm, name="sample", shared=False, lazy=False)
        def sample():
            runs.append(sample.request.id)

        def deliver(id):
            headers = {"id": id, "retries": 2, "replaced_task_nesting": 1}
            value, failure, *_ = build_tracer("sample", sample, app=app)(id, [], {}, headers)
            return (failure.state, failure.retval) if failure else value

        assert (deliver("result"), deliver("nothing")) == ({"total": decimal.Decimal("1.10"), "text": "é"}, None)
        assert repr(deliver("failed")) == "('FAILURE', KeyError('no total', 7))"
        assert (deliver("retried")[0], deliver("ignored")[0], deliver("new")) == ("IGNORED", "IGNORED", None)
        store.query("update pyxams_tasks set version = 2 where id = 'format'")
        tm.close()
        state, reject = deliver("later")
        assert (state, reject.requeue, runs) == ("REJECTED", True, ["new"])
        assert "has format 2, and this release reads 1; upgrade" in reject.reason
