"""The exceptions: a database keeps no heuristic outcomes, and SQLite cannot prepare."""

import pytest

import pyxams
from tests.xa.conformance import AnyConnection, Core, Join, ReadOnly, Suspend, Timeouts, code_of, ended


@pytest.mark.parametrize("subject", ["postgresql", "mariadb", "mysql"], indirect=True)
class TestServers(Core, AnyConnection, ReadOnly, Suspend, Join, Timeouts):
    pass


@pytest.mark.parametrize("subject", ["sqlite"], indirect=True)
class TestSqlite(ReadOnly):
    unsupported = ()
    test_one_phase = Core.test_one_phase_commit_needs_no_prepare
    test_unknown_xid = Core.test_an_unknown_xid_is_nota_to_every_call
    test_tied_branch = Core.test_a_tied_branch_cannot_complete
    test_ended_branch = Core.test_calls_out_of_order_leave_an_ended_branch_whole
    test_failed_branch = Core.test_a_failed_branch_takes_no_more_work_and_rolls_back
    test_arguments = Core.test_other_flags_and_arguments_are_invalid
    test_join = Join.test_a_session_joins_its_own_ended_branch
    test_suspend = Suspend.test_a_suspended_branch_cannot_complete_but_can_end


@pytest.mark.parametrize("subject", ["sqlite", "postgresql_stock"], indirect=True)
def test_a_database_that_cannot_prepare_votes_rollback(subject):
    session = subject.open()
    assert code_of(session.xa.prepare, ended(session)) == pyxams.XA_RBROLLBACK
    session.xa.commit(ended(session, "next"), True)
    assert subject.visible() == ["next"]
