import contextlib

import pytest

import pyxams
from tests.manager.scripted import Scripted
from tests.manager.shop import handle


@pytest.mark.parametrize("db", ["postgresql", "mariadb", "mysql", "sqlite"])
def test_a_childs_rollback_undoes_the_child_alone(make_shop, db):
    shop = make_shop(db)
    shop.put("parent", "child")
    with shop.open() as tm:
        orders = tm.session("mq").consumer(shop.orders)
        with tm.transaction():
            handle(tm, orders.receive(20).body, shop.invoices)
            with pytest.raises(Exception, match="nowhere"), tm.transaction(nested=True):
                handle(tm, orders.receive(20).body, shop.invoices)
                with tm.transaction(nested=True):
                    handle(tm, "grandchild", shop.invoices)
                tm.connection("db").cursor().execute("select * from nowhere")
            with pytest.raises(pyxams.CannotCommitError, match="nowhere"), tm.transaction(nested=True):
                handle(tm, "swallowing", shop.invoices)
                with contextlib.suppress(Exception):
                    tm.connection("db").cursor().execute("select * from nowhere")
            with tm.transaction(nested=True):
                handle(tm, "kept", shop.invoices)
            assert shop.rows() == []
    assert shop.settled() == {"orders": ["child"], "rows": ["kept", "parent"], "invoices": ["kept", "parent"]}


def test_branches_that_a_child_started_go_with_it_and_a_committed_child_goes_with_its_parent(make_shop):
    shop = make_shop("sqlite")
    shop.put()
    with shop.open() as tm:
        top = tm.begin()
        child = tm.begin(nested=True)
        shop.work(tm)
        child.rollback()
        with tm.transaction(nested=True):
            shop.work(tm)
        assert (tm.current(), child.status) == (top, "rolled-back")
        top.rollback()
    assert shop.settled() == {"orders": ["one"], "rows": [], "invoices": []}


def test_the_parent_waits_for_its_child(tm):
    top, child = tm.begin(), tm.begin(nested=True)
    assert tm.current() is child
    for call in (top.commit, lambda: top.enlist(Scripted()), tm.suspend):
        with pytest.raises(pyxams.TransactionStateError, match="child"):
            call()
    top.rollback()
    assert (tm.current(), child.status) == (None, "rolled-back")


def test_a_block_that_leaves_a_child_open_rolls_back(tm):
    with pytest.raises(pyxams.TransactionStateError, match="child open"), tm.transaction() as top:
        tm.begin(nested=True)
    assert (tm.current(), top.status) == (None, "rolled-back")


def test_a_childs_mark_and_callbacks_are_its_own_until_it_commits(tm):
    heard = []
    with tm.transaction():
        for name in ("undone", "kept"):
            with contextlib.suppress(pyxams.CannotCommitError), tm.transaction(nested=True) as child:
                child.before_completion(lambda name=name: heard.append(name))
                child.after_completion(lambda status, name=name: heard.append(f"{name} {status}"))
                if name == "undone":
                    tm.set_rollback_only()
        assert heard == ["undone rolled-back"]
    assert heard == ["undone rolled-back", "kept", "kept committed"]


def test_a_child_that_cannot_be_undone_alone_dooms_its_parent(tm):
    with pytest.raises(pyxams.CannotCommitError, match="no savepoints"), tm.transaction() as top:
        top.enlist(resource := Scripted())
        tm.begin(nested=True).rollback()
    assert resource.outcomes == ["rolled-back"]
