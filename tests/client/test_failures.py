"""The table of whose fault a failure is, with no server and on a clock of the test's own."""

import itertools
import sqlite3
from types import SimpleNamespace

import psycopg
import pymysql
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxams
from pyxams.client import failures
from pyxams.client.failures import CUT_OFF, PARKED, Blame, Docket, FailureLedger, Verdict
from pyxams.databases.link import RefusedError
from pyxams.transports.interface import Delivery

ORDERS = pyxams.Queue("orders")


def chain(*errors):
    for outer, inner in itertools.pairwise(errors):
        outer.__cause__ = inner
    return errors[0]


def sqlite_error(code):
    error = sqlite3.OperationalError("no")
    error.sqlite_errorcode = code
    return error


@pytest.mark.parametrize(
    ("error", "fault"),
    [
        (ValueError("bad"), Verdict.MESSAGE),
        (ConnectionRefusedError("another service"), Verdict.MESSAGE),
        (psycopg.errors.UniqueViolation(), Verdict.MESSAGE),
        (psycopg.errors.QueryCanceled("statement timeout"), Verdict.MESSAGE),
        (psycopg.OperationalError('connection failed: database "tenant" does not exist'), Verdict.MESSAGE),
        (pymysql.OperationalError(1290, "running with the --secure-file-priv option"), Verdict.MESSAGE),
        (OSError(1213, "a number that only MySQL gives a meaning"), Verdict.MESSAGE),
        (pyxams.StorageError("the token is damaged"), Verdict.MESSAGE),
        (chain(pyxams.XAError(pyxams.XA_RBINTEGRITY, "no"), RefusedError("duplicate")), Verdict.MESSAGE),
        (pyxams.Reject("no"), Verdict.REJECTED),
        (chain(pyxams.CannotCommitError("no"), pyxams.Reject("in a callback")), Verdict.REJECTED),
        (KeyError("never again"), Verdict.REJECTED),
        (chain(ValueError("its own"), KeyError("handled")), Verdict.MESSAGE),
        (pyxams.Retry(after=1), Verdict.POSTPONED),
        (psycopg.errors.SerializationFailure(), Verdict.CONFLICT),
        (chain(RuntimeError("an ORM's wrapper"), psycopg.errors.DeadlockDetected()), Verdict.CONFLICT),
        (psycopg.errors.LockNotAvailable(), Verdict.CONFLICT),
        (psycopg.errors.QueryCanceled("timeout\nCONTEXT:  while updating tuple (0,1)"), Verdict.CONFLICT),
        (pymysql.OperationalError(1213, "deadlock"), Verdict.CONFLICT),
        (pymysql.OperationalError(1205, "lock wait"), Verdict.CONFLICT),
        (sqlite_error(sqlite3.SQLITE_BUSY_SNAPSHOT), Verdict.CONFLICT),
        (psycopg.errors.ReadOnlySqlTransaction(), Verdict.OUTAGE),
        (psycopg.errors.DiskFull(), Verdict.OUTAGE),
        (psycopg.OperationalError("connection failed: FATAL: sorry, too many clients already"), Verdict.OUTAGE),
        (pymysql.OperationalError(1290, "running with the --super-read-only option"), Verdict.OUTAGE),
        (sqlite_error(sqlite3.SQLITE_FULL), Verdict.OUTAGE),
        (chain(pyxams.Reject("whatever it was"), pyxams.ConnectionLostError("down")), Verdict.OUTAGE),
        (chain(pyxams.CannotCommitError("no"), pyxams.BrokerError('Address "a" is full.')), Verdict.OUTAGE),
        (KeyboardInterrupt(), Verdict.SPARED),
    ],
    ids=lambda value: getattr(value, "name", None) or type(value).__name__,
)
def test_whose_fault_an_error_is(error, fault):
    assert Blame().blame_on(error).fault((KeyError,)) is fault


@pytest.mark.parametrize("after", [-1, float("inf"), float("nan"), "30", None, True])
def test_a_senseless_wait_is_refused(after):
    with pytest.raises(pyxams.UsageError):
        pyxams.Retry(after=after)


@pytest.mark.parametrize("given", ["ValueError", (ValueError("an instance"),), (KeyboardInterrupt,), None])
def test_never_retry_takes_only_classes_of_errors(given):
    with pytest.raises(pyxams.UsageError):
        pyxams.RedeliveryPolicy(never_retry=given)
    assert pyxams.RedeliveryPolicy(never_retry=KeyError) == pyxams.RedeliveryPolicy(never_retry=[KeyError])


def play(count, behave, **policy):
    """Run a queue dry as a worker would. Gives by number whether each was billed, and when it ended."""
    now, ended = 0.0, {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(failures, "time", SimpleNamespace(monotonic=lambda: now))
        docket = Docket(ORDERS, None, pyxams.RedeliveryPolicy(**policy), FailureLedger(), supervised=True)
        line = [Delivery(pyxams.Message(body=n, destination=ORDERS, id=str(n)), None, None) for n in range(count)]

        def due(delivery):
            moment = delivery.history.due if delivery.history else now
            return (now + 0.1 * docket.streak.is_slowing(now)) if moment == PARKED else max(now, moment)

        while line:
            delivery = min(line, key=due)
            now = due(delivery) + 0.001 + docket.streak.pause * docket.streak.is_slowing(now)
            assert now < 3600, "it never drains"
            line.remove(delivery)
            if (blame := behave(delivery.message.body, now)) is None:
                docket.succeeded([delivery], now)
                ended[delivery.message.body] = (True, now)
                continue
            delivery.history = docket.judge(delivery.message, delivery.history, blame, began=now)
            if delivery.history.sentence:
                ended[delivery.message.body] = (False, now)
            else:
                line.insert(len(line) if delivery.history.due == PARKED else 0, delivery)
    return ended


def failing(error):
    return Blame().blame_on(error)


@pytest.mark.parametrize("count", [1, 2, 4, 5, 300])
@pytest.mark.parametrize("error", [ConnectionRefusedError(), TimeoutError(), RuntimeError("503")])
def test_a_minutes_outage_dead_letters_nothing_with_the_defaults(count, error):
    ended = play(count, lambda _, now: failing(error) if now < 60 else None)
    assert all(billed and moment < 70 for billed, moment in ended.values())


@pytest.mark.parametrize("count", [1, 4, 300])
@pytest.mark.parametrize("blame", [failing(RuntimeError()), Blame(fatality=(CUT_OFF, "closed"))])
def test_a_queue_of_bad_messages_drains_with_the_defaults(count, blame):
    assert all(not billed and moment < 180 for billed, moment in play(count, lambda *_: blame).values())


def test_a_server_that_cuts_off_every_message_for_a_minute_dead_letters_none():
    ended = play(50, lambda _, now: Blame(fatality=(CUT_OFF, "closed")) if now < 60 else None, delay=0)
    assert all(billed for billed, _ in ended.values())


@pytest.mark.parametrize(
    ("count", "error", "policy", "tries"),
    [(1, KeyError(), {}, 7), (2, OSError(), {}, 7), (1, OSError(), {"max_redeliveries": 2}, 3)],
    ids=["a plain bug", "while another succeeds", "a chosen number of tries"],
)
def test_a_bad_message_gets_just_its_tries(count, error, policy, tries):
    runs = []
    ended = play(count, lambda number, _: None if number else runs.append(1) or failing(error), **policy)
    assert (len(runs), ended[0][0]) == (tries, False)


def test_a_run_of_bad_messages_holds_up_the_good_ones_only_briefly():
    ended = play(40, lambda number, _: failing(KeyError()) if number < 20 else None)
    assert all(billed and moment < 5 for number, (billed, moment) in ended.items() if number >= 20)


NOBODYS = [psycopg.errors.DeadlockDetected(), psycopg.errors.DiskFull(), pyxams.Retry(after=0.5), KeyboardInterrupt()]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.lists(st.lists(st.sampled_from([*NOBODYS, KeyError()]), max_size=12), min_size=1, max_size=8),
    st.integers(0, 4),
)
def test_no_message_is_dead_lettered_before_it_has_had_its_own_failures(scripts, limit):
    left = [list(each) for each in scripts]
    ended = play(len(left), lambda n, _: failing(left[n].pop(0)) if left[n] else None, max_redeliveries=limit)
    for number, script in enumerate(scripts):
        ran = script[: len(script) - len(left[number])]
        assert ended[number][0] or (sum(isinstance(each, KeyError) for each in ran) > limit and ran[-1] not in NOBODYS)


class Clocked:
    """A docket with the default policy, and runs at given times."""

    def __init__(self, monkeypatch):
        monkeypatch.setattr(failures, "time", SimpleNamespace(monotonic=lambda: self.now))
        self.docket = Docket(ORDERS, None, pyxams.RedeliveryPolicy(), FailureLedger(), supervised=True)
        self.now = 0.0

    def fail(self, name, error, until):
        """Every two seconds. Gives whether it was sentenced."""
        message = pyxams.Message(body="", destination=ORDERS, id=name)
        while self.now < until:
            self.now += 2
            if self.docket.judge(message, None, failing(error), began=self.now).sentence:
                return True
        return False


@pytest.mark.parametrize(("began", "sentenced"), [(1, False), (3, True)])
def test_only_a_success_that_began_after_a_failure_speaks_against_the_message(monkeypatch, began, sentenced):
    runs = Clocked(monkeypatch)
    runs.fail("order", OSError(), until=2)
    runs.docket.succeeded([], began)
    assert runs.fail("order", OSError(), until=60) is sentenced


@pytest.mark.parametrize("earlier", [1, 5])
def test_bad_messages_that_are_gone_do_not_shorten_the_time_for_an_outage(monkeypatch, earlier):
    runs = Clocked(monkeypatch)
    for number in range(earlier):
        runs.fail(str(number), KeyError(), until=runs.now + 1)
    assert all(runs.fail(str(number), KeyError(), until=1000) for number in range(earlier))
    runs.now += 100
    assert not runs.fail("order", OSError(), until=runs.now + 110)
    assert runs.fail("order", OSError(), until=runs.now + 20)


def test_nothing_is_rejected_straight_back_to_where_it_is():
    dlq = pyxams.Queue("ActiveMQ.DLQ")
    docket = Docket(dlq, None, pyxams.RedeliveryPolicy(), FailureLedger(), supervised=True)
    assert not docket.judge(pyxams.Message(body="", destination=dlq, id="1"), None, failing(pyxams.Reject())).sentence
    with pytest.raises(pyxams.UsageError, match="the source itself"):
        pyxams.RedeliveryPolicy(dead_letter_queue="{queue}")
