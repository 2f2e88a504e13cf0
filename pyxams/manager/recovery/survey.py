"""What the log and the last resources say at one moment, and what follows for each branch."""

from collections.abc import Iterable

from pyxams.databases.link import RefusedError
from pyxams.errors import ConnectionLostError, Error
from pyxams.manager.commit.site import Site
from pyxams.manager.log import records, xids
from pyxams.manager.log.ledger import Decider, Ledger, View
from pyxams.manager.log.lineage import ADOPT, Lineage
from pyxams.manager.log.records import Record, Row
from pyxams.manager.recovery.findings import LEAVE, PERSON, WAIT, Finding, obstacle
from pyxams.xa.xid import Xid


class Survey:
    """With `act`, the dead are fenced first, and the verdicts are safe to carry out. Without, they are a forecast.

    It can judge the branches in its records, and those that it is `about`.
    """

    def __init__(self, site: Site, *, act: bool, about: Iterable[Xid] = ()) -> None:
        self._site = site
        self._act = act
        log = site.log
        # Why a dead owner's transactions cannot be presumed aborted: an action and a reason.
        self.blocked: dict[str, tuple[str, str]] = {}
        # Where the decisions of dead owners are, other than in the log.
        self.markers: dict[str, Ledger] = {}
        view = log.ledger.view()
        unfenced = log.dead(view)
        if act and unfenced:
            try:
                log.fence_dead(view)
            except RefusedError as error:
                self.blocked = dict.fromkeys(unfenced, obstacle(error, "cannot fence its owner: "))
        # On both sides of the read: before it for what ends meanwhile, and after it for what begins.
        self.busy = self._busy()
        mine = log.mine
        view = log.ledger.everything(firm=act)
        self.busy |= self._busy()
        self.mine = mine if mine == log.mine else None
        self.identity = view.identity
        self.members = view.members
        self.living = set(view.members) - (set() if act else unfenced)
        self.deciders = [each for each in view.deciders if each.owner not in self.living]
        self._place = view.place
        owners = {xids.owner_of(str(row.transaction)) for row in view.rows} | {each.owner for each in self.deciders}
        self.lineage = Lineage(
            log.ledger, view.identity, view.place, owners | {xids.owner_of(x.gtrid.hex()) for x in about}
        )
        rows = view.rows
        if self.deciders:
            markers = self._read_markers()
            # Again, since another recovery may have moved a marker to the log meanwhile.
            again = log.ledger.view(members=False, rows=("true", ()), firm=act)
            log.ledger.expect(str(view.identity), again.identity)
            # Only for those owners: what anyone else has begun since would look abandoned.
            dead = {each.owner for each in self.deciders}
            rows = [row for row in rows if xids.owner_of(str(row.transaction)) not in dead]
            rows += [row for row in again.rows if xids.owner_of(str(row.transaction)) in dead] + markers
        self.records = records.assemble(row for row in rows if xids.log_of(str(row.transaction)) == view.identity)

    def claims(self, xid: Xid) -> bool:
        """Whether the branch is this manager's to look after."""
        record = self.records.get(xid.gtrid.hex())
        listed = record is not None and record.name == self._site.name and xid in record.entries
        return listed or xids.is_named(xid, self._site.digest)

    def is_stranded(self, xid: Xid) -> bool:
        """Whether a process that is dead made the branch with this log, but under another name."""
        transaction = xid.gtrid.hex()
        if xid.format_id != xids.FORMAT_ID or xids.log_of(transaction) != self.identity or self.claims(xid):
            return False
        record = self.records.get(transaction)
        return xids.owner_of(transaction) not in self.living and not (record and record.state == records.PREPARED)

    def is_settled(self, record: Record) -> bool:
        """Whether no process is, or ever will be again, at work on the transaction."""
        owner = xids.owner_of(record.id)
        if self.lineage.objection(record.id):
            return False
        return record.id not in self.busy and (
            owner == self.mine or not (owner in self.living or owner in self.blocked)
        )

    def judge(self, xid: Xid, resource: str | None = None) -> Finding:
        transaction = xid.gtrid.hex()
        owner, record = xids.owner_of(transaction), self.records.get(transaction)
        known = xids.log_of(transaction) == self.identity
        action, reason = self._verdict(xid, transaction, owner, record)
        return Finding(
            action=action,
            reason=reason,
            resource=resource,
            xid=xid,
            transaction=transaction,
            owner=self.members[owner].process if owner in self.members else owner,
            owner_alive=owner in self.living and owner not in self.blocked if known else None,
            decision=record.state or None if record else None,
        )

    def _busy(self) -> set[str]:
        # In this order, which is the one in which a transaction passes from one to the other.
        return set(self._site.active).union(*(ledger.finished() for ledger in self._site.ledgers()))

    def _verdict(self, xid: Xid, transaction: str, owner: str, record: Record | None) -> tuple[str, str]:
        state = record.state if record else ""
        if xids.log_of(transaction) != self.identity:
            return PERSON, (
                f"its decision log is not the one at {self._site.log.ledger.url}: that log was deleted, or is "
                "another machine's. Recover with it, or find out what the other branches did and finish it by hand"
            )
        if state == records.DAMAGED:
            return PERSON, "its record in the log is damaged"
        if record and record.outcomes.get(xid) in records.HEURISTICS:
            return PERSON, f"it is {record.outcomes[xid]}"
        if stuck := self._site.stuck.get(xid):
            return PERSON, stuck
        if transaction in self.busy:
            return LEAVE, "this process is at work on it"
        if state == records.PREPARED:
            return LEAVE, f"it awaits the decision of its superior on {record and record.superior}"
        if objection := self.lineage.objection(transaction):
            return PERSON, objection
        if owner in self.living and owner != self.mine:
            # A transaction that others take part in has a row from before its first branch until it has ended.
            shared = xids.is_remote(xid) and state not in (records.OPEN, records.CLOSING)
            if not shared and not (record and record.superior):
                return self.blocked.get(owner, (LEAVE, "its owner is alive"))
        if state in (records.COMMIT, records.ROLLBACK):
            return state, f"the decision is {state}"
        if record and not state and record.outcomes.get(xid) == records.COMMITTED:
            # A slow recovery wrote this after the decision had been carried out and deleted.
            return records.COMMIT, "the decision was commit"
        return self.blocked.get(owner, (records.ROLLBACK, "there is no decision, and none can come"))

    def _read_markers(self) -> list[Row]:
        rows: list[Row] = []
        for identity in {each.ledger for each in self.deciders}:
            deciders = [each for each in self.deciders if each.ledger == identity]
            owners = {each.owner for each in deciders}
            try:
                found = self._locate(identity, deciders)
                if found is None:
                    reason = (
                        f"it may have been decided in the last resource {deciders[0].resource!r}, "
                        "and no database that is configured here is that one"
                    )
                    self._block(owners, (PERSON if deciders[0].name == self._site.name else LEAVE, reason))
                else:
                    rows += self._markers_in(*found, owners)
            except Error as error:
                self._block(owners, obstacle(error, f"it may have been decided in {deciders[0].resource!r}: "))
        return rows

    def _markers_in(self, ledger: Ledger, view: View, owners: set[str]) -> list[Row]:
        for url, identity, place in (
            (ledger.url, view.identity, view.place),
            (self._site.log.ledger.url, self.identity, self._place),
        ):
            strangers = {each for each in owners if self.lineage.is_elsewhere(each, identity, place)}
            self._block(strangers, (PERSON, f"{url} is a copy of the database that decided for its owner. {ADOPT}"))
            owners = owners - strangers
        if self._act and not owners.isdisjoint(view.members):
            trouble = (WAIT, "")
            try:
                ledger.fence(owners)
            except RefusedError as error:
                trouble = obstacle(error, f"cannot fence its owner in {ledger.url}: ")
            identity, view = view.identity, ledger.everything(firm=True)
            ledger.expect(str(identity), view.identity)
            self._block(owners & set(view.members), trouble)
        markers = [row for row in view.rows if xids.owner_of(row.transaction) in owners]
        self.markers.update((row.transaction, ledger) for row in markers)
        return markers

    def _block(self, owners: set[str], trouble: tuple[str, str]) -> None:
        self.blocked.update(dict.fromkeys(owners, trouble))

    def _locate(self, identity: str, deciders: list[Decider]) -> tuple[Ledger, View] | None:
        names = {each.resource for each in deciders}
        ours = any(each.name == self._site.name for each in deciders)
        unreachable = None
        for resource in sorted(self._site.resources.values(), key=lambda each: each.name not in names):
            if resource.ledger and (ours or resource.name in names):
                try:
                    if (view := resource.ledger.everything(firm=self._act)).identity == identity:
                        return resource.ledger, view
                except (ConnectionLostError, RefusedError) as error:
                    unreachable = unreachable or error
        if unreachable:
            raise unreachable
        return None
