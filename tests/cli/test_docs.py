import argparse
import re
import shlex
from pathlib import Path

import pytest

from pyxams.cli.commands import parse, whole_parser
from pyxams.manager.config.file import load_settings
from tests.support.pages import blocks

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["cli.md", "runbook.md", "workers.md"])
def test_the_commands_in_the_docs_parse(page):
    lines = "".join(blocks(f"docs/{page}", "sh")).splitlines()
    assert lines
    for line in lines:
        words = shlex.split(line.partition(" <")[0].replace(" ID", " 9f3c"))
        assert parse(words[1:])[1].command == words[1]


def test_the_reference_names_every_option():
    [commands] = [action.choices for action in whole_parser()._actions if action.choices]
    del commands["broker"]
    actions = [action for parser in commands.values() for action in parser._actions if action.help != argparse.SUPPRESS]
    options = {option for action in actions for option in action.option_strings} - {"-h"}
    assert options <= set(re.findall(r"--[a-z-]+", (DOCS / "cli.md").read_text()))


def test_the_configuration_in_the_runbook_loads(tmp_path):
    [text] = blocks("docs/runbook.md", "toml")
    (tmp_path / "pyxams.toml").write_text(text)
    assert set(load_settings("pyxams.toml").resources) == {"mq", "db"}
