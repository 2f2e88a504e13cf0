import re
import shlex

import pytest

from pyxams.cli.commands import COMMANDS, parse, whole_parser
from pyxams.cli.remarks import REMARKS
from pyxams.manager.config.file import load_settings
from tests.support.pages import ROOT, blocks


@pytest.mark.parametrize("page", ["how-to/runbook.md", "how-to/workers.md", "reference/brokers.md"])
def test_the_commands_in_the_docs_parse(page):
    lines = "".join(blocks(f"docs/{page}", "sh")).splitlines()
    assert lines
    for line in lines:
        words = shlex.split(line.partition(" <")[0].replace(" TRANSACTION", " 9f3c"))
        assert parse(words[1:])[1].command == words[1]


def test_the_reference_names_every_command():
    page = (ROOT / "docs/reference/cli.md").read_text()
    assert [name for name in COMMANDS if f"`{name}`" not in page] == []


def test_each_option_that_a_commands_remarks_name_exists():
    [commands] = [action.choices for action in whole_parser()._actions if action.choices]
    for name, text in REMARKS.items():
        options = {option for action in commands[name]._actions for option in action.option_strings}
        assert set(re.findall(r"--[a-z-]+", text)) <= options, name


def test_the_configuration_in_the_runbook_loads(tmp_path):
    [text] = blocks("docs/how-to/runbook.md", "toml")
    (tmp_path / "pyxams.toml").write_text(text)
    assert set(load_settings("pyxams.toml").resources) == {"mq", "db"}
