"""Finishing what crashes left. Each resource is recovered on its own, so one that is down delays no other."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from pyxams.errors import Error, StorageError, TransactionStateError, UnknownTransactionError, UsageError
from pyxams.manager.commit import outcomes
from pyxams.manager.commit.completion import heuristic_error
from pyxams.manager.commit.participant import Participant
from pyxams.manager.commit.site import NamedResource, Site
from pyxams.manager.log import lineage, records, xids
from pyxams.manager.log.ledger import among
from pyxams.manager.log.records import OUTCOME_OF, Entry, Record, Row
from pyxams.manager.obstacles import OtherStoreError, is_standby
from pyxams.manager.recovery.findings import LEAVE, PERSON, WAIT, Finding, obstacle
from pyxams.manager.recovery.survey import Survey
from pyxams.xa import codes
from pyxams.xa.xid import Xid


def recover_all(site: Site, *, act: bool) -> list[Finding]:
    """One recovery of everything, with a little patience for branches that are busy."""

    def patiently(resource: NamedResource) -> list[Finding]:
        done: list[Finding] = []
        for pause in (0.2, 0.5, 1.0, 0):
            findings = recover_resource(site, resource, act=act)
            done += [each for each in findings if each.done]
            if not act or not any(each.action == WAIT and each.xid for each in findings):
                break
            time.sleep(pause)
        return [*done, *(each for each in findings if not each.done)]

    with ThreadPoolExecutor(len(site.resources) + 1, "pyxams recovery") as pool:
        findings = [each for some in pool.map(patiently, site.resources.values()) for each in some]
    # A branch of this process that is stuck may be in a store that no scan reaches.
    unseen = site.stuck.copy().items() - {(each.xid, each.reason) for each in findings}
    findings += [Finding(action=PERSON, reason=reason, xid=xid, transaction=xid.gtrid.hex()) for xid, reason in unseen]
    return [*findings, *tidy(site, act=act)]


def recover_resource(site: Site, resource: NamedResource, *, act: bool) -> list[Finding]:
    findings: list[Finding] = []
    if resource.is_unmade():
        # It holds no branch, and an empty file would make a mistyped path look right from then on.
        resource.identity = f"unmade:{resource.name}"
        return findings
    try:
        # A decision that is older than a complete scan, and whose branch is not in it, has been carried out there.
        before = Survey(site, act=act)
        participant = resource.participant()
        identity = participant.identity(resource.name)
        try:
            listed = set(participant.xa.recover(codes.TMSTARTRSCAN | codes.TMENDRSCAN))
        except Error as error:
            if not is_standby(error):
                raise
            resource.identity = identity
            return [_standby(resource, identity, before)]
        if participant.identity(resource.name) != identity:
            raise OtherStoreError("it moved to another store during the scan")
        resource.identity, resource.was_listed = identity, True
        findings += [_newer(resource, xid) for xid in listed if xids.is_newer(xid)]
        ours = sorted(xid for xid in listed if before.claims(xid))
        # Presuming abort, though, takes a survey that is younger than the scan.
        after = Survey(site, act=act, about=ours) if ours else before
        rows: list[Row] = []
        for xid in ours:
            finding = after.judge(xid, resource.name or None)
            if act and finding.action in OUTCOME_OF:
                finding = _carry_out(site, participant, Entry(xid, resource.name, identity), finding, after, rows)
            findings.append(finding)
        if act:
            try:
                _confirm_absent(site, resource, participant, identity, listed, before, rows)
            finally:
                site.log.ledger.store(rows)
            resource.prune()
    except Exception as error:
        resource.identity = None
        action, reason = obstacle(error)
        findings.append(Finding(action=action, reason=reason, resource=resource.name or None))
    return findings


def tidy(site: Site, *, act: bool) -> list[Finding]:
    """Drop the rows of finished transactions, and report those that no resource's recovery can finish."""
    try:
        survey = Survey(site, act=act)
        findings = [each for record in survey.records.values() for each in _problems(site, survey, record)]
        if act:
            _drop_finished(site, survey)
            # Only once every resource has been seen, since a branch there may need the oldest row.
            if (
                survey.identity
                and time.monotonic() - site.pruned > 86400
                and all(each.identity for each in site.resources.values())
            ):
                site.pruned = time.monotonic()
                lineage.prune(site.log.ledger)
    except Exception as error:
        action, reason = obstacle(error, "the log: ")
        return [Finding(action=action, reason=reason)]
    return findings


def adopt(site: Site) -> None:
    """On a person's word, the log and the last resources are the originals, in a new place."""
    log = site.log.ledger
    if (view := log.view()).identity is None:
        raise StorageError(f"there is no decision log at {log.url}")
    # The log comes last: a last resource that is a copy of it must not pass for its place.
    views = [*(each.view() for each in site.ledgers() if each is not log), view]
    lineage.adopt(log, {each.identity: each.place for each in views if each.identity})


def forget(site: Site, transaction: str) -> None:
    """On a person's word, drop a heuristic outcome, or give up branches whose store is gone for good."""
    if not isinstance(transaction, str) or not xids.TRANSACTION_ID.fullmatch(transaction):
        raise UsageError(f"{transaction!r} is not a transaction's id, which has 48 hexadecimal digits")
    survey = Survey(site, act=True)
    if (record := survey.records.get(transaction)) is None:
        raise UnknownTransactionError(f"the log has no transaction {transaction}")
    heuristic = [record.entries[xid] for xid, outcome in record.outcomes.items() if outcome in records.HEURISTICS]
    lost = []
    if not heuristic and record.state == records.COMMIT and survey.is_settled(record):
        # Every resource must answer, or one that is merely down would count as lost.
        present = {each.participant().identity(each.name) for each in site.resources.values()}
        lost = [entry for entry in record.pending() if entry.identity not in present]
    if not heuristic and not lost:
        raise TransactionStateError(f"transaction {transaction} has no heuristic outcome and no lost branch")
    own = {each.xid: each.participant for each in site.heuristics.get(transaction, ()) if not each.entry.resource}
    for entry in heuristic:
        if participant := own.get(entry.xid) or site.reach(entry):
            outcomes.forget(participant, entry)
        elif entry.resource in site.resources:
            # Raises if it is down. If it answers, it is another store, with nothing to forget.
            site.resources[entry.resource].participant().identity(entry.resource)
    ledger = site.log.ledger
    ledger.store(record.outcome_row(entry, records.FORGOTTEN) for entry in lost)
    update = "UPDATE pyxams_records SET state = ? WHERE gtrid = ? AND state LIKE 'heuristic-%'"
    ledger.repeatable([(update, (records.FORGOTTEN, transaction))])
    site.heuristics.pop(transaction, None)
    ledger.flush()
    _drop_finished(site, Survey(site, act=True))


def _newer(resource: NamedResource, xid: Xid) -> Finding:
    return Finding(action=LEAVE, reason="a newer release of pyxams made it", resource=resource.name, xid=xid)


def _standby(resource: NamedResource, identity: str, survey: Survey) -> Finding:
    """A replica that is only read needs no recovery, and must not pass for a primary with nothing in doubt."""
    awaited = any(entry.identity == identity for record in survey.records.values() for entry in record.pending())
    reason = "it is a standby, which shows no branch; if it is written to, point its URL at the primary, or promote it"
    return Finding(action=WAIT if awaited or resource.was_listed else LEAVE, reason=reason, resource=resource.name)


def _carry_out(
    site: Site, participant: Participant, entry: Entry, finding: Finding, survey: Survey, rows: list[Row]
) -> Finding:
    record = survey.records.get(entry.xid.gtrid.hex()) or Record(entry.xid.gtrid.hex(), site.name)
    entry = record.entries.get(entry.xid, entry)
    try:
        outcome = outcomes.carry_out(participant, entry, finding.action, keep_heuristic=bool(record.superior))
    except Exception as error:
        action, reason = obstacle(error, f"cannot {finding.action} it yet: ")
        return replace(finding, action=action, reason=reason)
    if outcome is None and entry.xid in record.entries:
        # Someone finished it since the scan. The next pass asks the resource how, if it can tell.
        return replace(finding, action=WAIT, reason="another process is finishing it")
    if outcome is None:
        # It may have been committed since the scan, and its decision deleted.
        return replace(finding, action=LEAVE, reason="another process has finished it")
    if entry.xid in record.entries or outcome in records.HEURISTICS:
        rows.append(record.outcome_row(entry, outcome))
    if outcome in records.HEURISTICS:
        return replace(finding, action=PERSON, reason=f"it was to {finding.action}, and is {outcome}")
    return replace(finding, done=True)


def _confirm_absent(
    site: Site,
    resource: NamedResource,
    participant: Participant,
    identity: str,
    listed: set[Xid],
    survey: Survey,
    rows: list[Row],
) -> None:
    def is_ours(entry: Entry) -> bool:
        named = site.resources.get(entry.resource, resource)
        if named is resource:
            return outcomes.is_store_of(participant, identity, entry)
        # Two resources may be one store, and only the one that made the branch is sure to have the rights to ask.
        return entry.identity == identity and not (entry.evidence and named.identity in (None, identity))

    for record in survey.records.values():
        for entry in record.pending() if record.state in OUTCOME_OF else ():
            absent = identity and entry.xid not in listed and survey.claims(entry.xid)
            if absent and survey.judge(entry.xid).action in OUTCOME_OF and is_ours(entry):
                outcome = outcomes.fate(participant, entry, record.state) or OUTCOME_OF[record.state]
                rows.append(record.outcome_row(entry, outcome))


def _problems(site: Site, survey: Survey, record: Record) -> list[Finding]:
    if record.name != site.name and not any(map(survey.claims, record.entries)):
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
    identities = {each.identity for each in site.resources.values()}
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


def _drop_finished(site: Site, survey: Survey) -> None:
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
    log = site.log.ledger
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
