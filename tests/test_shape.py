"""Rules of the source's shape that neither ruff nor import-linter can state."""

import ast
import collections
import re
from pathlib import Path

import pytest

from pyxams.manager.commit.states import MOVES, BranchState, Status, move

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pyxams"
# Django, PEP 249 and kombu choose these.
DICTATED = {"Command", "Migration", "Connection", "Transport"}


def nodes(folder):
    return [node for path in folder.rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]


def test_no_two_classes_share_a_name():
    names = collections.Counter(node.name for node in nodes(PACKAGE) if isinstance(node, ast.ClassDef))
    assert {name for name, count in names.items() if count > 1} == DICTATED


def test_the_protocol_never_asks_what_kind_a_participant_is():
    used = {node.id for node in nodes(PACKAGE / "manager" / "commit") if isinstance(node, ast.Name)}
    assert "Participant" in used and used.isdisjoint({"Any", "cast", "getattr", "hasattr", "isinstance"})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (Status.DECIDING, Status.ROLLED_BACK),
        (Status.COMPLETING, Status.COMMITTED),
        (Status.COMMITTED, Status.ROLLED_BACK),
        (Status.UNKNOWN, Status.COMMITTED),
        (BranchState.COMMITTING, BranchState.IDLE),
        (BranchState.PREPARED, BranchState.ACTIVE),
    ],
)
def test_the_table_refuses_a_move_that_could_split_a_transaction(old, new):
    with pytest.raises(AssertionError, match=f"{old.name} to {new.name}"):
        move(old, new)


def test_every_state_is_in_the_table():
    assert {*MOVES, *set().union(*MOVES.values())} == {*Status, *BranchState} - {Status.ROLLBACK_ONLY}


def test_every_file_that_the_architecture_page_names_is_there():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/explanation/architecture.md").read_text())
    assert named and [each for each in named if not any(PACKAGE.rglob(each))] == []
