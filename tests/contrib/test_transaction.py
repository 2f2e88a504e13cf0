import pytest
import transaction

import pyxams
from pyxams.contrib.transaction import join
from tests.contrib.programs import documented, options
from tests.manager.shop import COMMITTED, UNTOUCHED, handle, insert


@pytest.fixture
def outer():
    manager = transaction.TransactionManager()
    yield manager
    manager.abort()


class Foreign:
    """A data manager that notes its calls, and fails in one."""

    def __init__(self, fail_in=None, key="~sqlalchemy:1", look=lambda: None):
        self.calls, self.seen = [], {}
        self._fail_in, self._key, self._look = fail_in, key, look

    def sortKey(self):
        return self._key

    def __getattr__(self, name):
        if name not in ("tpc_begin", "commit", "tpc_vote", "tpc_finish", "tpc_abort", "abort"):
            raise AttributeError(name)

        def call(_):
            self.calls.append(name)
            self.seen[name] = self._look()
            if name == self._fail_in:
                raise RuntimeError(name)

        return call


@pytest.mark.parametrize(("db", "transport"), [("postgresql", "stomp"), ("sqlite", "openwire")])
def test_abort_and_commit_cover_messages_and_rows(make_shop, outer, db, transport):
    shop = make_shop(db, transport=transport)
    tm = shop.open()
    shop.put()
    for end in (outer.abort, outer.commit):
        assert join(tm, outer) is join(tm, outer)
        shop.work(tm)
        assert shop.rows() == []
        end()
        assert tm.current() is None
    assert shop.settled() == COMMITTED


def test_a_savepoint_undoes_rows_sends_and_receives_as_often_as_asked(make_shop, outer):
    shop = make_shop()
    tm = shop.open()
    shop.put()
    join(tm, outer)
    handle(tm, "first", shop.invoices)
    savepoint = outer.savepoint()
    shop.work(tm)
    outer.savepoint()
    with pytest.raises(Exception, match="division by zero"):
        tm.connection("db").execute("select 1 / 0")
    savepoint.rollback()
    handle(tm, "dropped", shop.invoices)
    savepoint.rollback()
    outer.savepoint()
    handle(tm, "last", shop.invoices)
    outer.commit()
    assert shop.settled() == {"orders": ["one"], "rows": ["first", "last"], "invoices": ["first", "last"]}


def test_a_savepoint_from_before_the_join_undoes_everything_and_allows_another_join(make_shop, outer):
    shop = make_shop("sqlite")
    tm = shop.open()
    savepoint = outer.savepoint()
    join(tm, outer)
    handle(tm, "dropped", shop.invoices)
    savepoint.rollback()
    join(tm, outer)
    handle(tm, "one", shop.invoices)
    outer.commit()
    assert shop.settled() == COMMITTED


def test_a_failure_that_was_swallowed_after_a_savepoint_stops_everything_before_others_vote(make_shop, outer):
    shop, foreign = make_shop("sqlite"), Foreign()
    tm = shop.open()
    shop.put()
    join(tm, outer)
    outer.get().join(foreign)
    shop.work(tm)
    outer.savepoint(optimistic=True)
    outer.savepoint(optimistic=True)
    with pytest.raises(Exception, match="no such table"):
        tm.connection("db").execute("select * from missing")
    with pytest.raises(pyxams.CannotCommitError, match="no such table"):
        outer.commit()
    assert "tpc_vote" not in foreign.calls and foreign.calls[-1] == "tpc_abort"
    assert shop.settled() == UNTOUCHED


@pytest.mark.parametrize(
    ("fail_in", "outcome"), [("commit", UNTOUCHED), ("tpc_vote", UNTOUCHED), ("tpc_finish", COMMITTED)]
)
def test_we_commit_between_a_foreign_managers_vote_and_its_finish(make_shop, outer, fail_in, outcome):
    shop = make_shop("sqlite")
    tm = shop.open()
    shop.put()
    join(tm, outer)
    outer.get().join(Foreign(fail_in))
    shop.work(tm)
    with pytest.raises(RuntimeError, match=fail_in):
        outer.commit()
    outer.abort()
    assert shop.settled() == outcome


def test_our_refusal_to_prepare_aborts_a_foreign_manager(make_shop, outer):
    shop, foreign = make_shop(), Foreign()
    shop.db.query("alter table invoices add unique (body) deferrable initially deferred")
    tm = shop.open()
    shop.put()
    join(tm, outer)
    outer.get().join(foreign)
    shop.work(tm)
    insert(tm.connection("db"), "one")
    with pytest.raises(pyxams.CannotCommitError, match="duplicate key"):
        outer.commit()
    assert foreign.calls == ["tpc_begin", "commit", "tpc_vote", "tpc_abort"]
    assert shop.settled() == UNTOUCHED


def test_only_the_package_may_commit_what_it_was_given(make_shop, outer):
    shop = make_shop("sqlite")
    tm = shop.open()
    join(tm, outer)
    handle(tm, "early", shop.invoices)
    with pytest.raises(pyxams.CannotCommitError, match="only that may commit"):
        tm.commit()
    with pytest.raises(pyxams.CannotCommitError):
        outer.commit()
    assert shop.settled() == {"orders": [], "rows": [], "invoices": []}


def test_a_serialization_failure_is_tried_again(make_shop, outer):
    shop = make_shop()
    shop.db.query("insert into invoices values ('a')")
    tm, tries = shop.open(), []

    def update():
        join(tm, outer)
        tm.connection("db").execute("set transaction isolation level repeatable read")
        tm.connection("db").execute("select * from invoices")
        tries.append(len(tries) + 1)
        tm.session("mq").send(shop.invoices, f"try {tries[-1]}")
        if tries == [1]:
            shop.db.query("update invoices set body = body || 'b'")
        tm.connection("db").execute("update invoices set body = body || 'c'")

    outer.run(update)
    assert shop.settled() == {"orders": [], "rows": ["abc"], "invoices": ["try 2"]}


@pytest.mark.parametrize(("transport", "trap"), [("stomp", "before mq.commit"), ("openwire", "after mq.prepare")])
def test_the_example_has_its_effect_once_through_a_kill(make_shop, programs, transport, trap):
    shop = make_shop(transport=transport)
    shop.put()
    command = ["with_transaction.py", shop.target.url, shop.db.url, *options(shop)]
    programs.example(*command, trap=trap)
    assert len(shop.branches()) == 1
    assert ("invoicing one" in programs.example(*command)) == (trap == "after mq.prepare")
    assert shop.settled() == {**COMMITTED, "invoices": ["invoice for one"]}


def test_the_manual_runs(make_shop, programs):
    shop = make_shop(transport="openwire")
    programs.source(documented("integrations.md", shop)[0])
    assert shop.settled() == {"orders": [], "rows": ["kept"], "invoices": ["kept"]}
