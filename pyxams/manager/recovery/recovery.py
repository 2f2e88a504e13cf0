"""Finishing what crashes left. Each resource is recovered on its own, so one that is down delays no other."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING

from pyxams.errors import Error, StorageError, TransactionStateError, UnknownTransactionError, UsageError
from pyxams.manager.commit import branch
from pyxams.manager.commit.completion import heuristic_error
from pyxams.manager.commit.obstacles import OtherStoreError, is_standby
from pyxams.manager.log import lineage, records, xids
from pyxams.manager.log.ledger import among
from pyxams.manager.log.records import Entry, Record, Row
from pyxams.manager.recovery.findings import LEAVE, PERSON, WAIT, Finding, obstacle
from pyxams.manager.recovery.survey import Survey
from pyxams.manager.resources.named import Resource, SqlResource, identity_of
from pyxams.xa import codes
from pyxams.xa.resource import XAResource
from pyxams.xa.xid import Xid

if TYPE_CHECKING:
    from pyxams.manager.transactions.runtime import Runtime

_DECIDED = {records.COMMIT: records.COMMITTED, records.ROLLBACK: records.ROLLED_BACK}


def recover_all(runtime: "Runtime", *, act: bool) -> list[Finding]:
    """One recovery of everything, with a little patience for branches that are busy."""

    def patiently(resource: Resource) -> list[Finding]:
        done: list[Finding] = []
        for pause in (0.2, 0.5, 1.0, 0):
            findings = recover_resource(runtime, resource, act=act)
            done += [each for each in findings if each.done]
            if not act or not any(each.action == WAIT and each.xid for each in findings):
                break
            time.sleep(pause)
        return [*done, *(each for each in findings if not each.done)]

    with ThreadPoolExecutor(len(runtime.resources) + 1, "pyxams recovery") as pool:
        findings = [each for some in pool.map(patiently, runtime.resources.values()) for each in some]
    # A branch of this process that is stuck may be in a store that no scan reaches.
    unseen = runtime.stuck.copy().items() - {(each.xid, each.reason) for each in findings}
    findings += [Finding(action=PERSON, reason=reason, xid=xid, transaction=xid.gtrid.hex()) for xid, reason in unseen]
    return [*findings, *tidy(runtime, act=act)]


def recover_resource(runtime: "Runtime", resource: Resource, *, act: bool) -> list[Finding]:
    findings: list[Finding] = []
    if resource.is_unmade():
        # It holds no branch, and an empty file would make a mistyped path look right from then on.
        resource.identity = f"unmade:{resource.name}"
        return findings
    try:
        # A decision that is older than a complete scan, and whose branch is not in it, has been carried out there.
        before = Survey(runtime, act=act)
        xa = resource.handle()
        identity = identity_of(xa, resource.name)
        try:
            listed = set(xa.recover(codes.TMSTARTRSCAN | codes.TMENDRSCAN))
        except Error as error:
            if not is_standby(error):
                raise
            resource.identity = identity
            return [_standby(resource, identity, before)]
        if identity_of(xa, resource.name) != identity:
            raise OtherStoreError("it moved to another store during the scan")
        resource.identity, resource.was_listed = identity, True
        findings += [_newer(resource, xid) for xid in listed if xids.is_newer(xid)]
        ours = sorted(xid for xid in listed if before.claims(xid))
        # Presuming abort, though, takes a survey that is younger than the scan.
        after = Survey(runtime, act=act, about=ours) if ours else before
        outcomes: list[Row] = []
        for xid in ours:
            finding = after.judge(xid, resource.name or None)
            if act and finding.action in _DECIDED:
                finding = _carry_out(runtime, xa, Entry(xid, resource.name, identity), finding, after, outcomes)
            findings.append(finding)
        if act:
            try:
                _confirm_absent(runtime, resource, xa, identity, listed, before, outcomes)
            finally:
                runtime.log.ledger.store(outcomes)
            if isinstance(resource, SqlResource) and resource.database.traces_commits:
                with contextlib.suppress(Error):
                    resource.database.ask(lambda link: link.prune_commits())
    except Exception as error:
        resource.identity = None
        action, reason = obstacle(error)
        findings.append(Finding(action=action, reason=reason, resource=resource.name or None))
    return findings


def tidy(runtime: "Runtime", *, act: bool) -> list[Finding]:
    """Drop the rows of finished transactions, and report those that no resource's recovery can finish."""
    try:
        survey = Survey(runtime, act=act)
        findings = [each for record in survey.records.values() for each in _problems(runtime, survey, record)]
        if act:
            _drop_finished(runtime, survey)
            # Only once every resource has been seen, since a branch there may need the oldest row.
            if (
                survey.identity
                and time.monotonic() - runtime.pruned > 86400
                and all(each.identity for each in runtime.resources.values())
            ):
                runtime.pruned = time.monotonic()
                lineage.prune(runtime.log.ledger)
    except Exception as error:
        action, reason = obstacle(error, "the log: ")
        return [Finding(action=action, reason=reason)]
    return findings


def adopt(runtime: "Runtime") -> None:
    """On a person's word, the log and the last resources are the originals, in a new place."""
    log = runtime.log.ledger
    if (view := log.view()).identity is None:
        raise StorageError(f"there is no decision log at {log.url}")
    # The log comes last: a last resource that is a copy of it must not pass for its place.
    views = [*(each.view() for each in runtime.ledgers() if each is not log), view]
    lineage.adopt(log, {each.identity: each.place for each in views if each.identity})


def forget(runtime: "Runtime", transaction: str) -> None:
    """On a person's word, drop a heuristic outcome, or give up branches whose store is gone for good."""
    if not isinstance(transaction, str) or not xids.TRANSACTION_ID.fullmatch(transaction):
        raise UsageError(f"{transaction!r} is not a transaction's id, which has 48 hexadecimal digits")
    survey = Survey(runtime, act=True)
    if (record := survey.records.get(transaction)) is None:
        raise UnknownTransactionError(f"the log has no transaction {transaction}")
    heuristic = [record.entries[xid] for xid, outcome in record.outcomes.items() if outcome in records.HEURISTICS]
    lost = []
    if not heuristic and record.state == records.COMMIT and survey.is_settled(record):
        # Every resource must answer, or one that is merely down would count as lost.
        present = {identity_of(each.handle(), each.name) for each in runtime.resources.values()}
        lost = [entry for entry in record.pending() if entry.identity not in present]
    if not heuristic and not lost:
        raise TransactionStateError(f"transaction {transaction} has no heuristic outcome and no lost branch")
    own = {each.entry.xid: each.xa for each in runtime.heuristics.get(transaction, ()) if not each.entry.resource}
    for entry in heuristic:
        if xa := own.get(entry.xid) or runtime.reach(entry):
            branch.forget(xa, entry)
        elif entry.resource in runtime.resources:
            # Raises if it is down. If it answers, it is another store, with nothing to forget.
            identity_of(runtime.resources[entry.resource].handle(), entry.resource)
    ledger = runtime.log.ledger
    ledger.store(records.outcome_row(record.name, record.superior, entry, records.FORGOTTEN) for entry in lost)
    update = "UPDATE pyxams_records SET state = ? WHERE gtrid = ? AND state LIKE 'heuristic-%'"
    ledger.repeatable([(update, (records.FORGOTTEN, transaction))])
    runtime.heuristics.pop(transaction, None)
    ledger.flush()
    _drop_finished(runtime, Survey(runtime, act=True))


def _newer(resource: Resource, xid: Xid) -> Finding:
    return Finding(action=LEAVE, reason="a newer release of pyxams made it", resource=resource.name, xid=xid)


def _standby(resource: Resource, identity: str, survey: Survey) -> Finding:
    """A replica that is only read needs no recovery, and must not pass for a primary with nothing in doubt."""
    awaited = any(entry.identity == identity for record in survey.records.values() for entry in record.pending())
    reason = "it is a standby, which shows no branch; if it is written to, point its URL at the primary, or promote it"
    return Finding(action=WAIT if awaited or resource.was_listed else LEAVE, reason=reason, resource=resource.name)


def _carry_out(
    runtime: "Runtime", xa: XAResource, entry: Entry, finding: Finding, survey: Survey, outcomes: list[Row]
) -> Finding:
    record = survey.records.get(entry.xid.gtrid.hex()) or Record(entry.xid.gtrid.hex(), runtime.name)
    commit, entry = finding.action == records.COMMIT, record.entries.get(entry.xid, entry)
    try:
        outcome = branch.finish(xa, entry, commit=commit, keep_heuristic=bool(record.superior))
    except Exception as error:
        action, reason = obstacle(error, f"cannot {finding.action} it yet: ")
        return replace(finding, action=action, reason=reason)
    if outcome is None and entry.xid in record.entries:
        # Someone finished it since the scan. The next pass asks the resource how, if it can tell.
        return replace(finding, action=WAIT, reason="another process is finishing it")
    outcome = outcome or _DECIDED[finding.action]
    if entry.xid in record.entries or outcome in records.HEURISTICS:
        outcomes.append(records.outcome_row(record.name, record.superior, entry, outcome))
    if outcome in records.HEURISTICS:
        return replace(finding, action=PERSON, reason=f"it was to {finding.action}, and is {outcome}")
    return replace(finding, done=True)


def _confirm_absent(
    runtime: "Runtime",
    resource: Resource,
    xa: XAResource,
    identity: str,
    listed: set[Xid],
    survey: Survey,
    outcomes: list[Row],
) -> None:
    def is_ours(entry: Entry) -> bool:
        named = runtime.resources.get(entry.resource, resource)
        if named is resource:
            return branch.is_store_of(xa, identity, entry)
        # Two resources may be one store, and only the one that made the branch is sure to have the rights to ask.
        return entry.identity == identity and not (entry.evidence and named.identity in (None, identity))

    for record in survey.records.values():
        for entry in record.pending() if record.state in _DECIDED else ():
            absent = identity and entry.xid not in listed and survey.claims(entry.xid)
            if absent and survey.judge(entry.xid).action in _DECIDED and is_ours(entry):
                outcome = branch.fate(xa, entry, commit=record.state == records.COMMIT) or _DECIDED[record.state]
                outcomes.append(records.outcome_row(record.name, record.superior, entry, outcome))


def _problems(runtime: "Runtime", survey: Survey, record: Record) -> list[Finding]:
    if record.name != runtime.name and not any(map(survey.claims, record.entries)):
        return []
    about = Finding(action=PERSON, reason="", transaction=record.id, decision=record.state or None)
    if record.state == records.DAMAGED:
        return [replace(about, reason="its record in the log is damaged")]
    if outcome := record.heuristic():
        return [replace(about, reason=str(heuristic_error(record, outcome)).removeprefix(f"transaction {record.id} "))]
    if (
        record.state == records.COMMIT
        and record.id not in survey.busy
        and (objection := survey.lineage.objection(record.id))
    ):
        return [replace(about, reason=objection)]
    identities = {each.identity for each in runtime.resources.values()}
    if record.state != records.COMMIT or not survey.is_settled(record) or None in identities:
        return []
    reason = (
        "the decision is commit, but no resource that is configured here is the store that prepared this branch, "
        "so whether it finished is not known. Check the URL, its protocol (stomp:// or tcp://) and the name. "
        f"If that store is gone for good, repair the data and run: pyxams recover --forget {record.id}"
    )
    return [
        replace(about, reason=reason, xid=entry.xid, resource=entry.resource or None)
        for entry in record.pending()
        if not entry.identity or entry.identity not in identities
    ]


def _drop_finished(runtime: "Runtime", survey: Survey) -> None:
    finished, orphans, moved, kept_owners = [], [], [], set(survey.blocked)
    for record in survey.records.values():
        marker, settled = record.id in survey.markers, survey.is_settled(record)
        untouchable = record.id in survey.busy or record.state == records.DAMAGED or survey.lineage.objection(record.id)
        if untouchable or (marker and not settled):
            kept_owners.add(xids.owner_of(record.id))
        elif record.state == records.COMMIT and (record.pending() or record.heuristic()):
            moved += [record] * marker
        elif record.state == records.COMMIT or (settled and record.state not in ("", records.PREPARED)):
            finished.append(record.id)
        elif not record.state and not record.heuristic():
            orphans.append(record.id)
    # A marker reaches the log before it leaves the last resource, and leaves that before the log forgets where it was.
    log = runtime.log.ledger
    log.store(record.row() for record in moved)
    leaving = [each for each in (*finished, *(record.id for record in moved)) if each in survey.markers]
    for ledger in {survey.markers[each] for each in leaving}:
        ledger.repeatable(ledger.deletion([each for each in leaving if survey.markers[each] is ledger]))
    log.repeatable(
        [
            *log.deletion(finished),
            *among("DELETE FROM pyxams_records WHERE gtrid IN ({}) AND part <> '' AND state NOT LIKE 'heur%'", orphans),
            *among("DELETE FROM pyxams_deciders WHERE owner IN ({})", {d.owner for d in survey.deciders} - kept_owners),
        ]
    )
