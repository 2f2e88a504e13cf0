"""What is on a holding queue, as its holder has received it. No I/O."""

import logging
import threading

from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.record import PREPARED, BranchRecord, Summary
from pyxams.xa.xid import Xid

log = logging.getLogger("pyxams.stomp")


class Shelf:
    """`put` runs on the reading thread, so the rest only look at snapshots."""

    def __init__(self, queue: str) -> None:
        self._queue = queue
        self._changing = threading.Lock()
        self._by_xid: dict[Xid, dict[tuple[str, str], BranchRecord]] = {}
        # The prepared record that is on its way back, whose headers then need no reading.
        self.coming: Summary | None = None
        # Messages of ours that cannot be told from a branch. While there is one, no list is complete.
        self.problems: list[str] = []

    def __len__(self) -> int:
        return len(self._by_xid)

    def put(self, frame: Frame) -> None:
        headers, known = frame.headers, self.coming
        if "pyxams-version" not in headers:
            log.warning(
                "message %s on %s is not from pyxams, and is left there", headers.get("message-id"), self._queue
            )
            return
        if known is not None and (headers.get("pyxams-id"), headers.get("pyxams-state")) != (known.id, known.state):
            known = None
        try:
            record = BranchRecord(headers, known)
        except (KeyError, ValueError):
            self.problems.append(
                f"message {headers.get('message-id')} on {self._queue} is damaged, or from a newer pyxams"
            )
            return
        summary = record.summary
        with self._changing:
            records = self._by_xid.setdefault(summary.xid, {})
            records.setdefault((summary.id, summary.state), record).add(frame.headers, frame.body)

    def get(self, summary: Summary) -> BranchRecord | None:
        return self._by_xid.get(summary.xid, {}).get((summary.id, summary.state))

    def has_whole(self, summary: Summary) -> bool:
        record = self.get(summary)
        return record is not None and record.is_whole

    def prepared(self, xid: Xid) -> BranchRecord | None:
        """One that is whole, if there is any."""
        found = None
        for record in list(self._by_xid.get(xid, {}).values()):
            if record.summary.state == PREPARED:
                if record.is_whole:
                    return record
                found = found or record
        return found

    def has_prepared(self, xid: Xid) -> bool:
        return (record := self.prepared(xid)) is not None and record.is_whole

    def remove(self, summary: Summary) -> None:
        with self._changing:
            records = self._by_xid[summary.xid]
            del records[summary.id, summary.state]
            if not records:
                del self._by_xid[summary.xid]

    def records(self, xid: Xid | None = None) -> list[BranchRecord]:
        groups = list(self._by_xid.values()) if xid is None else [self._by_xid.get(xid, {})]
        return [record for group in groups for record in list(group.values())]
