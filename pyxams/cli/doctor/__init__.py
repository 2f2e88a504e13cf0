"""Check a broker, a database or a configuration for what would break the guarantee."""

import argparse
import contextlib
import json
from collections.abc import Iterator

from pyxams.cli import inventory, terminal
from pyxams.cli.doctor import artemis, brokers, classic, inbox, markup, storage
from pyxams.cli.doctor.result import OK, PROBLEM, UNKNOWN, WARNING, Result
from pyxams.cli.doctor.review import Review
from pyxams.cli.inventory import Inventory
from pyxams.cli.places import BrokerPlace, DatabasePlace, Place
from pyxams.errors import Error, UsageError
from pyxams.manager.log.records import COMMIT, ROLLBACK
from pyxams.manager.recovery.findings import PERSON
from pyxams.message import destination as destinations

_STYLES = {OK: None, UNKNOWN: None, WARNING: "yellow", PROBLEM: "red"}
_STUCK_SECONDS = 60


def configure(parser: argparse.ArgumentParser) -> None:
    inventory.add_options(parser, name="the application's name, whose rights and journal are checked")
    parser.add_argument("--queue", action="append", default=[], help="check the rights on this queue, and its messages")
    parser.add_argument(
        "--broker-config",
        action="append",
        default=[],
        metavar="XML",
        help="check this activemq.xml or broker.xml too; with no URL or --config, check it alone",
    )
    parser.add_argument("--json", action="store_true", help="print one array of objects")
    parser.epilog = "exit status: 0 no problem, 1 something is unreachable, 2 wrong usage, 3 a problem was found"


def run(arguments: argparse.Namespace) -> int:
    for queue in arguments.queue:
        destinations.target(queue)
    documents = {path: markup.read(path) for path in arguments.broker_config}
    results = []
    alone = documents and arguments.where is None and arguments.config is None
    with contextlib.nullcontext() if alone else Inventory(arguments) as stock:
        for subject, result in _examine(stock, documents, arguments):
            results.append({"subject": subject, **result._asdict()})
            if not arguments.json:
                terminal.say(f"{result.level:9}{subject}: {result.check}: {result.finding}", _STYLES[result.level])
                if result.remedy:
                    terminal.say(f"{'':9}remedy: {result.remedy}")
    if arguments.json:
        print(json.dumps(results))
    problems = {each["check"] for each in results if each["level"] == PROBLEM}
    return 1 if "reachability" in problems else 3 if problems else 0


def _examine(
    stock: Inventory | None, documents: dict[str, markup.Document], arguments: argparse.Namespace
) -> Iterator[tuple[str, Result]]:
    places = [each for each in stock.places if isinstance(each, BrokerPlace)] if stock else []
    protocols = {endpoint.protocol for each in places for endpoint in each.address.endpoints} or {"stomp", "openwire"}
    names = {each.name for each in places} or {arguments.name or "default"}
    queues = [each.name for each in map(destinations.target, arguments.queue)]
    reviews = [Review(queues, names, stomp="stomp" in protocols, openwire="openwire" in protocols) for _ in documents]
    # All before any is printed, since a file of another kind is a wrong usage.
    yield from [
        (path, result)
        for (path, document), review in zip(documents.items(), reviews, strict=True)
        for result in _review(path, document, review)
    ]
    if stock is not None:
        yield from _places(stock, arguments.queue, reviews)


def _review(path: str, document: markup.Document, review: Review) -> list[Result]:
    if any(document.top.below(*classic.BROKERS)):
        classic.examine(document.top, review, whole=not document.unread)
        return review.results(classic.SOUND, document.unread)
    if any(document.top.below("core")):
        artemis.examine(document.top, review, whole=not document.unread)
        return review.results(artemis.SOUND, document.unread)
    raise UsageError(f"{path} has neither Classic's <broker> nor Artemis's <core>; give activemq.xml or broker.xml")


def _places(stock: Inventory, queues: list[str], reviews: list[Review]) -> Iterator[tuple[str, Result]]:
    reachable = True
    for place in stock.places:
        subject = place.resource or str(place)
        try:
            yield from ((subject, result) for result in _checks(place, stock, queues, reviews))
        except UsageError:
            raise
        except Error as error:
            reachable = False
            remedy = "see that it is running, and that the URL's scheme and port, the login and the certificates fit it"
            yield subject, Result(PROBLEM, "reachability", str(error), remedy)
    if stock.runtime is not None:
        yield from (("log", result) for result in storage.check_log(stock.runtime))
        yield from ((stock.path or "", result) for result in storage.check_last_resources(stock.runtime))
    if reachable:
        yield "branches", _in_doubt(stock)


def _checks(place: Place, stock: Inventory, queues: list[str], reviews: list[Review]) -> Iterator[Result]:
    if isinstance(place, BrokerPlace):
        yield from brokers.check(place, queues, reviews)
    elif isinstance(place, DatabasePlace):
        last = stock.settings is not None and stock.settings.last_resource == (place.resource or "")
        yield from storage.check_database(place.database, last=last)
        yield from inbox.check(place)
    else:
        yield from storage.check_journal(str(place))


def _in_doubt(stock: Inventory) -> Result:
    doubts = stock.look()
    remedy = "pyxams scan, with the same arguments, says what is safe to do"
    if stock.failures:
        return Result(
            WARNING, "in doubt", f"cannot list them: {stock.failures[0]}", "try with the application's --name"
        )
    if urgent := sum(each.advice[0] == PERSON for each in doubts):
        return Result(PROBLEM, "in doubt", f"a person is needed for {terminal.count(urgent, 'branch')}", remedy)
    if left := sum(each.stranded or each.advice[0] in (COMMIT, ROLLBACK) for each in doubts):
        return Result(WARNING, "in doubt", f"dead processes left {terminal.count(left, 'branch')}", remedy)
    if old := sum((each.branch.age_seconds or 0) > _STUCK_SECONDS for each in doubts):
        return Result(WARNING, "in doubt", f"{terminal.count(old, 'branch')} prepared for over a minute", remedy)
    if doubts:
        return Result(UNKNOWN, "in doubt", f"{terminal.count(len(doubts), 'branch')}, perhaps about to finish", remedy)
    return Result(OK, "in doubt", "none")
