"""A branch in doubt, whose it is, and what is safe to do about it. No I/O."""

from dataclasses import dataclass
from typing import Any

from pyxams.cli.places import Place
from pyxams.manager.log import xids
from pyxams.manager.recovery.findings import LEAVE, PERSON, Finding
from pyxams.xa.resource import BranchInfo

_MANAGERS = {
    # JTS and JTA, over its releases.
    **dict.fromkeys(range(0x20000, 0x20006), "Narayana"),
    int.from_bytes(b"ATOM"): "Atomikos",
    int.from_bytes(b"Btnx"): "Bitronix",
}
_HEURISTICS = {
    "heuristic-commit": "it was committed by hand; see that the rest of its transaction did the same, then forget it",
    "heuristic-rollback": "it was rolled back by hand; see that the rest of its transaction was too, then forget it",
    "heuristic-mixed": "a part committed and a part rolled back; repair the data, then forget it",
    "heuristic-hazard": "its outcome is unknown; show it, then commit or roll it back --from-journal, or forget it",
}


@dataclass(frozen=True, slots=True)
class Doubt:
    """`place` is None if only the log knows of it. `finding` is the verdict of a configuration that claims it."""

    branch: BranchInfo
    place: Place | None
    finding: Finding | None = None
    # None when no configuration was given.
    ours: bool | None = None
    # Made with this configuration's log, under another name, by a process that has died.
    stranded: bool = False

    @property
    def transaction(self) -> str:
        return self.branch.xid.gtrid.hex()

    @property
    def is_heuristic(self) -> bool:
        return self.branch.state != "prepared"

    @property
    def where(self) -> str:
        if self.place is None:
            return (self.finding and self.finding.resource) or "log"
        return self.place.resource or str(self.place)

    @property
    def manager(self) -> str | None:
        xid = self.branch.xid
        return "pyxams" if xid.format_id == xids.FORMAT_ID or xids.is_newer(xid) else _MANAGERS.get(xid.format_id)

    @property
    def advice(self) -> tuple[str | None, str]:
        """An action as in `Finding`, or None if only the branch's manager can tell, and the reason."""
        finding, state = self.finding, self.branch.state
        if self.is_heuristic and self.place and not (finding and state == f"heuristic-{finding.action}"):
            return PERSON, _HEURISTICS[state]
        if finding:
            return finding.action, finding.reason
        if self.stranded:
            return None, "its owner is dead, and used this log under another name; check the configuration's name"
        if self.ours is False:
            return LEAVE, f"it is another application's{f', and {self.manager} made it' if self.manager else ''}"
        if xids.is_named(self.branch.xid, xids.digest("move")):
            return None, "pyxams move made it, and finishes it when it is run again"
        if self.manager == "pyxams":
            return None, "its decision is in its manager's log; start the application, or use --config"
        return None, f"{self.manager or 'its transaction manager'} has the decision; let that recover it if it can"

    def as_json(self) -> dict[str, Any]:
        branch, (action, reason) = self.branch, self.advice
        return {
            "xid": str(branch.xid),
            **{name: getattr(branch, name) for name in ("state", "name", "age_seconds", "sends", "receives")},
            "resource": self.where,
            "transaction": self.transaction,
            "manager": self.manager,
            "ours": self.ours,
            **{name: getattr(self.finding, name, None) for name in ("owner", "owner_alive", "decision")},
            "action": action,
            "reason": reason,
        }
