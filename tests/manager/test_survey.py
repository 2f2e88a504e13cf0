"""What begins while recovery reads the log is not taken for finished."""

import pyxams
from pyxams.databases.postgresql import PostgresLink
from pyxams.manager.recovery import recovery
from pyxams.manager.recovery.survey import Survey
from pyxams.manager.transactions.runtime import Runtime
from tests.manager.scripted import Scripted


def test_a_transaction_shared_while_markers_are_read_stays_in_the_log(tm, log, monkeypatch):
    log.query("insert into pyxams_deciders values ('0123456789abcdef', 'elsewhere', 'another', 'db')")
    looker, tokens, original = Runtime(tm._settings), [], Survey._read_markers
    newcomer = pyxams.TransactionManager("plain", {}, log=log.url)

    def read_markers(self):
        if self._site is looker:
            newcomer.open().begin().enlist(Scripted())
            tokens.append(newcomer.suspend())
        return original(self)

    monkeypatch.setattr(Survey, "_read_markers", read_markers)
    try:
        assert recovery.tidy(looker, act=True) == []
        assert log.query("select state from pyxams_records") == [("open",)]
        newcomer.resume(*tokens).commit()
    finally:
        newcomer.close()
        looker.close()


def test_members_and_their_rows_are_read_at_one_moment(postgresql, monkeypatch):
    with pyxams.TransactionManager("plain", {}, log=postgresql.url) as tm:
        looker = Runtime(tm._settings)

    def slowly(self, statements, patience=None):
        # The server runs the statements of one request one after another, and others can commit in between.
        self.execute("BEGIN")
        results = []
        for sql, _ in statements:
            if "FROM pyxams_records" in sql:
                postgresql.query("insert into pyxams_incarnations values ('new', '', '', 0)")
                postgresql.query("insert into pyxams_records values ('00', '', '', '', 'open', '[]', 'new')")
            results.append(self.execute(sql))
        self.execute("COMMIT")
        return results

    monkeypatch.setattr(PostgresLink, "transact", slowly)
    view = looker.log.ledger.everything()
    looker.close()
    assert (view.members, view.rows) == ({}, [])
