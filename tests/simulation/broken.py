"""Rules of the protocol, each broken by a small edit to the product's source. The simulation must catch them all."""

import contextlib
import inspect
import textwrap
from collections.abc import Callable
from typing import NamedTuple

from pyxams.manager.commit import decisions, doubt, sharing
from pyxams.manager.commit.completion import Completion
from pyxams.manager.inbox.dialects import SqliteDialect
from pyxams.manager.inbox.keeper import Keeper
from pyxams.manager.inbox.settler import Settler
from pyxams.manager.inbox.transaction import InboxTransaction
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.recovery import findings, recovery
from pyxams.manager.recovery.background import Background
from pyxams.manager.recovery.survey import Survey
from pyxams.manager.workers.inbox_worker import InboxWorker
from tests.simulation.audit import ALARM, DOUBT, FALSEHOOD, SPLIT
from tests.simulation.inbox.audit import BOTH, LITTER, REPEAT, WRONG_OUTPUTS


class Break(NamedTuple):
    """`harm` is the violation that must come of the `edits` to `function`, or several of which one must."""

    harm: str | tuple[str, ...]
    function: Callable
    edits: dict[str, str]


BREAKS = {
    "read-decisions-before-fencing": Break(
        SPLIT,
        Survey.__init__,
        {
            "view = log.ledger.view()": "view = early = log.ledger.everything()",
            "log.ledger.everything(firm=act)": "log.ledger.view()._replace(rows=early.rows)",
        },
    ),
    "decide-although-fenced": Break(
        SPLIT, Ledger.owner_row, {'f"(SELECT id FROM {self._schema}pyxams_incarnations WHERE id = ?{lock})"': '"?"'}
    ),
    "leave-the-last-resource-unfenced": Break(
        SPLIT, Survey._markers_in, {"if self._act and not owners.isdisjoint(view.members):": "if False:"}
    ),
    "read-decisions-before-listing": Break(
        SPLIT,
        recovery.recover_resource,
        {"if ours else before": "if ours else before; after.records = before.records"},
    ),
    "take-a-branch-for-finished-that-is-newer-than-the-list": Break(
        SPLIT, recovery.recover_resource, {"listed, before, rows)": "listed, Survey(site, act=act), rows)"}
    ),
    "drop-a-decision-before-phase-two-ends": Break(SPLIT, Completion._settle, {"if pending:": "if False:"}),
    "drop-a-decision-that-recovery-has-not-finished": Break(
        SPLIT, recovery._drop_finished, {"(record.pending() or record.heuristic())": "record.heuristic()"}
    ),
    "commit-two-branches-with-no-log": Break(SPLIT, decisions.choose, {"else in_log": "else lambda transaction: None"}),
    "commit-without-a-participants-vote": Break(
        SPLIT, sharing.collect_votes, {"if None in record.votes.values():": "if False:"}
    ),
    "read-back-a-decision-without-fencing": Break(
        SPLIT,
        doubt.find_out,
        {"ledger.fence_and_read(identity, transaction.id)": "True, ledger.read(identity, transaction.id)"},
    ),
    "take-a-lost-answer-for-a-rollback": Break(
        FALSEHOOD, decisions.in_one_phase, {"codes.is_rollback(error.code) or": "True or"}
    ),
    "give-up-on-phase-two": Break(DOUBT, Background._retry, {"jobs.append(jobs[0])": "pass"}),
    "call-a-person-for-passing-trouble": Break(ALARM, findings.obstacle, {"if cure(error)": "if error"}),
}
# Which of them comes of deciding an input again depends on the paths that its two runs take.
_TWICE = (REPEAT, BOTH, WRONG_OUTPUTS)
_READ_LATE = {"self.epoch = epoch": "self.epoch = self._keeper.latest"}
INBOX_BREAKS = {
    "decide-in-any-epoch": Break(_TWICE, SqliteDialect.guarded, {"return ": "return inserts or "}),
    "read-the-epoch-after-a-ping": Break(_TWICE, Settler.renew, _READ_LATE),
    "read-the-epoch-after-a-settlement": Break(_TWICE, Settler._commit, _READ_LATE),
    "dead-letter-with-no-row": Break(BOTH, InboxWorker._dispose, {"desk.decide_alone(": "("}),
    "settle-a-row-without-its-outputs": Break(WRONG_OUTPUTS, Settler._settle_alone, {"stored.load(": "[] and ("}),
    "send-the-outputs-of-a-second-run": Break(
        WRONG_OUTPUTS,
        InboxTransaction._decide,
        {
            "if writer is None:": "if desk.keeper.table.has_any([each.id for each in inserts]): "
            "writer and writer.undo()\n        elif writer is None:"
        },
    ),
    "stamp-before-the-answer": Break(
        WRONG_OUTPUTS,
        Settler._commit,
        {"feed.transport.commit_work(": "self._keeper.stamp([x.key for x in group]); feed.transport.commit_work("},
    ),
    "never-sweep": Break(LITTER, Keeper._tend, {"self.table.sweep(": "("}),
}


@contextlib.contextmanager
def breaking(rule):
    if rule is None:
        yield
        return
    _, function, edits = (BREAKS | INBOX_BREAKS)[rule]
    source, scope = textwrap.dedent(inspect.getsource(function)), {}
    for old, new in edits.items():
        assert source.count(old) == 1, f"{function.__qualname__} has changed; write the break {rule} again"
        source = source.replace(old, new)
    exec(source, function.__globals__, scope)
    sound, function.__code__ = function.__code__, scope[function.__name__].__code__
    try:
        yield
    finally:
        function.__code__ = sound
