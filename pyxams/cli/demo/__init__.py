"""Two stories on an embedded broker, with real kills. Every number is counted from the queues and the table."""

import argparse
import tempfile
from pathlib import Path

from pyxams.cli import terminal, values
from pyxams.cli.demo import one_kill, random_kills
from pyxams.testing import Broker


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kills", type=values.positive, default=12, metavar="N", help="in each run (default: 12)")
    parser.epilog = "exit status: 0 if every order was invoiced exactly once, 1 if not"


def run(arguments: argparse.Namespace) -> int:
    terminal.say("Starting a real ActiveMQ.")
    with tempfile.TemporaryDirectory(prefix="pyxams-demo-") as folder, Broker() as broker:
        url = broker.openwire_url
        terminal.say(f"ActiveMQ {broker.version} is at {url}.")
        held = [random_kills.tell(url, Path(folder), arguments.kills), one_kill.tell(url, Path(folder))]
    terminal.say()
    if all(held):
        terminal.say("With pyxams, every order was invoiced exactly once.", "green")
        return 0
    terminal.say("The guarantee did not hold. Please report this, with the output above.", "red")
    return 1
