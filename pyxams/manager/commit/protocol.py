"""Two-phase commit with presumed abort: prepare each, decide, commit each."""

import contextlib
import time
from typing import NoReturn

from pyxams.calls import NotRunBeforeCommitError, NotRunError, ran
from pyxams.client.resource import BrokerResource
from pyxams.databases.link import NoAnswerError
from pyxams.errors import CannotCommitError, Error, OutcomeUnknownError
from pyxams.manager.commit import doubt, sharing
from pyxams.manager.commit.branch import OUTCOME_OF_CODE, Branch
from pyxams.manager.commit.completion import Completion
from pyxams.manager.log import records
from pyxams.manager.log.ledger import Ledger, is_fenced
from pyxams.manager.transactions.managed import FENCED, UNKNOWN, Unit, is_outage
from pyxams.xa import codes
from pyxams.xa.codes import XAError

_NOT_COMMITTED = (codes.XAER_NOTA, codes.XAER_PROTO, codes.XAER_INVAL)


def commit(unit: Unit, wait: float | None) -> None:
    began = time.monotonic()
    last = prepare(unit, spare_last=True)
    voters = [branch for branch in unit.branches if branch.prepared]
    decided_in: Ledger | None = None
    reader = None
    if last is not None and voters and _only_read(unit, last):
        # It can take no marker, and needs none.
        reader, last = last, None
    if last is not None and not voters:
        _commit_one_phase(unit, last)
    elif last is not None:
        decided_in = _decide_by_marker(unit, last, voters)
    elif voters and not (len(voters) == 1 and wait is None and _commit_sole_voter(unit, voters[0])):
        decided_in = _decide_in_log(unit, voters)
    if reader is not None:
        # Only now, since it may have sent a notification.
        with contextlib.suppress(Error):
            reader.local.commit(reader.entry.xid, True)
        reader.outcome = records.COMMITTED
    branches = voters if last is None else [*voters, last]
    completion = Completion.of(unit, records.COMMIT, branches, decided_in)
    if unit.trail is not None and decided_in is not None and completion.begin_early():
        unit.trail(completion.run)
    else:
        completion.run(wait, began)


def prepare(unit: Unit, *, spare_last: bool = False) -> Branch | None:
    """Collect the votes, or roll back and raise. With `spare_last`, give the branch that need not prepare, if any."""
    try:
        if doom := unit.levels[0].doom or unit.overdue():
            raise doom
        for branch in unit.branches:
            branch.end()
            if branch.sql is not None:
                if fault := branch.sql.fault():
                    raise fault
                branch.sql.has_worked()
                branch.sql.followed = unit.followed and branch.sql.link.overlaps
        # Databases go first: they are likelier to refuse, and a message that is rolled back after its prepare loses
        # its place. They commit first too, so whoever gets an output can see the rows.
        unit.branches.sort(key=lambda each: 1 if each.sql is None else 2 if _decides(each) else 0)
        own = list(unit.branches)
        if unit.shared:
            sharing.collect_votes(unit)
        if unit.followed and _can_vote_together(own):
            _prepare_together(*own)
            return None
        for branch in own:
            if spare_last and branch is own[-1] and (_decides(branch) or not any(b.prepared for b in unit.branches)):
                return branch
            if _decides(branch):
                raise XAError(codes.XA_RBPROTO, f"{branch.entry.resource} is a last resource, and cannot vote")
            branch.prepare()
    except BaseException as error:
        refuse(unit, error)
    return None


def rollback(unit: Unit, wait: float | None = None) -> None:
    began = time.monotonic()
    if unit.shared:
        # Participants that we cannot hear of now will find the transaction gone from the log.
        with contextlib.suppress(Error):
            sharing.collect_votes(unit)
    open_branches = [branch for branch in unit.branches if branch.outcome is None]
    excused = unit.excused or any(branch.sql and branch.sql.is_cut_off() for branch in open_branches)
    unit.excused = excused
    for branch in open_branches:
        with contextlib.suppress(Exception):
            if excused and hasattr(branch.xa, "excuse"):
                branch.local.excuse(branch.entry.xid)
        with contextlib.suppress(Exception):
            branch.end(codes.TMFAIL)
    Completion.of(unit, records.ROLLBACK, open_branches, None).run(wait, began)
    if unit.shared or any(branch.asked and not branch.prepared for branch in open_branches):
        # A prepare that we did not hear the end of may still take effect.
        unit.runtime.background.scan_soon()


def refuse(unit: Unit, cause: BaseException, reason: str = "") -> NoReturn:
    """Roll back a transaction that was asked to commit."""
    unit.note(cause)
    unit.excused |= is_outage(cause)
    unit.levels[0].doom = cause
    rollback(unit)
    if not isinstance(cause, Exception):
        raise cause
    kind = NotRunBeforeCommitError if isinstance(cause, NotRunError) else CannotCommitError
    raise kind(f"transaction {unit.id} rolled back: {reason or cause}") from cause


def _decides(branch: Branch) -> bool:
    return branch.ledger is not None and branch.sql is not None and branch.sql.used


def _only_read(unit: Unit, last: Branch) -> bool:
    try:
        return last.sql is not None and last.sql.only_read()
    except Error as error:
        refuse(unit, error)


def _can_vote_together(branches: list[Branch]) -> bool:
    """A database that will likely vote yes, and a broker where a wrong guess costs no message its place."""
    if len(branches) != 2:
        return False
    first, second = branches
    return (
        first.sql is not None
        and first.sql.followed
        and first.sql.used
        and first.ledger is None
        and first.local.database.voted_yes
        and isinstance(second.xa, BrokerResource)
        and second.xa.keeps_places(second.entry.xid)
    )


def _prepare_together(database: Branch, broker: Branch) -> None:
    """The broker's round trip and sync go on during the database's. The database's refusal is the one to report."""
    assert database.sql is not None
    refusals: list[Exception] = []

    def meanwhile() -> None:
        try:
            broker.prepare()
        except Exception as error:
            refusals.append(error)

    database.sql.meanwhile = meanwhile
    try:
        database.prepare()
    finally:
        database.sql.meanwhile = None
    if refusals:
        raise refusals[0]
    if not broker.asked:
        broker.prepare()


def _commit_one_phase(unit: Unit, branch: Branch) -> None:
    try:
        ran(branch.local.commit(branch.entry.xid, True), "a resource's commit")
    except NotRunError as error:
        refuse(unit, error)
    except Exception as error:
        code = error.code if isinstance(error, XAError) else codes.XAER_RMFAIL
        if codes.is_rollback(code) or code in _NOT_COMMITTED:
            refuse(unit, error)
        if code not in OUTCOME_OF_CODE:
            doubt.leave_to_recovery(unit, UNKNOWN)
            raise OutcomeUnknownError(f"transaction {unit.id} either committed or rolled back: {error}") from error
        # Phase two hears the same outcome again, and deals with it.
        branch.asked = branch.prepared = True
        branch.outcome = None if code == codes.XA_HEURCOM else OUTCOME_OF_CODE[code]
    else:
        branch.outcome = records.COMMITTED


def _commit_sole_voter(unit: Unit, branch: Branch) -> bool:
    """One branch cannot split, so it needs a decision only if its commit does not go through at once."""
    if branch.xa is None:
        return False
    try:
        ran(branch.local.commit(branch.entry.xid, False), "a resource's commit")
    except Exception as error:
        branch.attempts = int(not (isinstance(error, XAError) and error.code == codes.XAER_NOTA))
        return False
    branch.outcome = records.COMMITTED
    return True


def _decide_in_log(unit: Unit, voters: list[Branch]) -> Ledger:
    assert unit.incarnation is not None
    log = unit.runtime.log
    try:
        log.decide(unit.incarnation, unit.record(records.COMMIT, voters).row())
    except NoAnswerError as error:
        _find_out(unit, log.ledger, unit.incarnation.log, error)
    except Error as error:
        _not_decided(unit, error, error)
    return log.ledger


def _decide_by_marker(unit: Unit, last: Branch, voters: list[Branch]) -> Ledger:
    """The last resource's own commit is the decision, and the marker in it is the proof."""
    assert unit.incarnation is not None and last.ledger is not None
    ledger = last.ledger
    last.entry = last.entry._replace(evidence=records.MARKER)
    marker = ledger.fenced_write(unit.record(records.COMMIT, [*voters, last]).row())
    # SQLite has one writer, so deleting old markers apart would have to queue behind the application.
    finished = ledger.finished(only_many=True) if ledger.is_file else []
    try:
        last.local.commit_with(last.entry.xid, [marker, *ledger.deletion(finished)])
        ledger.deleted(finished)
    except XAError as error:
        if not codes.is_rollback(error.code):
            _find_out(unit, ledger, unit.incarnation.deciders[ledger], error)
        elif is_fenced(error.__cause__):
            _not_decided(unit, error, error.__cause__)
        else:
            refuse(unit, error)
    last.outcome = records.COMMITTED
    return ledger


def _find_out(unit: Unit, ledger: Ledger, identity: str, cause: Error) -> None:
    """The answer to the decision's own write was lost. Returns if the decision is there."""
    committed = doubt.find_out(unit, ledger, identity)
    if committed is None:
        _unknown(unit, cause)
    if not committed:
        _not_decided(unit, cause, None)


def _not_decided(unit: Unit, cause: Error, refusal: BaseException | None) -> NoReturn:
    assert unit.incarnation is not None
    fenced = is_fenced(refusal)
    unit.incarnation.retired |= fenced
    if any(branch.attempts for branch in unit.branches):
        # The sole voter's commit has left, and may have taken effect.
        _unknown(unit, cause)
    unit.excused = True
    refuse(unit, cause, FENCED if fenced else f"the decision could not be written: {cause}")


def _unknown(unit: Unit, cause: Error) -> NoReturn:
    unit.excused = True
    doubt.leave_to_recovery(unit, UNKNOWN)
    raise OutcomeUnknownError(
        f"transaction {unit.id} commits whole or rolls back whole, and recovery will see to it: {cause}"
    ) from cause
