"""A transaction that takes another role, as row-level security has it do, under a login that is no superuser."""

import pytest

import pyxams
from tests.manager.scripted import Scripted


@pytest.fixture(params=["postgresql", "postgresql_stock"])
def db(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def tenant(db, unique):
    role = unique("tenant")
    db.query(f"create role {role}; create table seen (who text); grant all on seen to {role}")
    return role


@pytest.fixture
def tm(db, tenant, log):
    db.query(f"create role {tenant}_app login in role {tenant}; grant create on schema public to {tenant}_app")
    with pyxams.TransactionManager("roles", {"db": {"url": db.url, "user": f"{tenant}_app"}}, log=log.url) as manager:
        yield manager


@pytest.mark.parametrize("verb", ["set local role", "set role"])
def test_it_commits_and_its_deferred_triggers_keep_its_role(db, tm, tenant, verb):
    db.query(
        "create function note() returns trigger language plpgsql as "
        "'begin insert into seen values (current_user); return null; end'; "
        "create constraint trigger note after insert on seen initially deferred "
        "for each row when (new.who = 'first') execute function note()"
    )
    with tm.transaction(wait=5) as transaction:
        tm.connection("db").execute(f"{verb} {tenant}; insert into seen values ('first')")
        transaction.enlist(other := Scripted())
        transaction.enlist(Scripted())
    assert sorted(db.query("select who from seen")) == [("first",), (tenant,)]
    assert (other.outcomes, db.prepared()) == (["committed"], [])


@pytest.mark.parametrize("db", ["postgresql"], indirect=True)
def test_a_role_left_on_a_pooled_connection_does_not_keep_a_branch_in_doubt(db, tm, tenant):
    def leave_a_role():
        tm._runtime.resources["db"].database.once(lambda link: link.execute(f"set role {tenant}"))

    with tm.transaction(wait=5) as transaction:
        tm.connection("db").execute("insert into seen values ('first')")
        transaction.enlist(Scripted(prepare=leave_a_role))
    assert (db.query("select who from seen"), db.prepared()) == ([("first",)], [])
