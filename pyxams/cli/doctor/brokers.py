"""The checks of a running broker."""

import contextlib
import itertools
import os
import re
import time
from collections.abc import Iterator, Sequence

from pyxams.cli.doctor import probes, storage
from pyxams.cli.doctor.result import OK, PROBLEM, UNKNOWN, WARNING, Result
from pyxams.cli.doctor.review import Review
from pyxams.cli.intake import is_artemis, ping
from pyxams.cli.places import BrokerPlace
from pyxams.client.connection import Connection, dialer_of, transport_of
from pyxams.errors import BrokerError, StorageError
from pyxams.message import destination as destinations
from pyxams.message.destination import Destination, Queue
from pyxams.message.message import Message
from pyxams.transports.fitness import is_denial
from pyxams.transports.interface import ClientIdTakenError, Transport
from pyxams.transports.openwire import outcomes
from pyxams.transports.openwire.transport import OpenWireTransport
from pyxams.transports.stomp.journal import default_path
from pyxams.transports.stomp.network import EXCLUSION
from pyxams.transports.stomp.wire import Wire

# The first release of each line that is free of CVE-2023-46604.
_PATCHED = {(5, 15): 16, (5, 16): 7, (5, 17): 6, (5, 18): 3}
# A delayed TCP acknowledgement takes 40 ms or more.
_SLOW = 0.03
_SAMPLE = 200
# The id of a STOMP message begins with the broker's host, a port, and the time at which its JVM started.
_RUN = re.compile(r"ID:[^:]*-[0-9]{13}(?=-[0-9]+:)")

# For each store: the work of a branch that sets the fault off, and the cure.
_HIDING = ("receive", "and before it collects any idle queue, stop it and delete db.data and db.redo from KahaDB")
_HIDING_ON_JDBC = ("send", "finish every branch and restart it once more")


def check(place: BrokerPlace, queues: list[str], reviews: Sequence[Review]) -> Iterator[Result]:
    """`reviews` are of the brokers' files that were given."""
    connection = place.connection()
    transport = transport_of(connection)
    stomp, artemis = transport.link.endpoint.protocol == "stomp", is_artemis(transport)
    files = [each for each in reviews if each.artemis == artemis]
    yield Result(OK, "reachability", f"connected to {transport.link.endpoint}")
    yield from judge_version(transport.server, stomp=stomp, on_jdbc=bool(files) and all(f.on_jdbc for f in files))
    if stomp and artemis:
        return
    if not files:
        yield _unseen_settings(artemis=artemis)
    if stomp:
        yield _link_stealing(connection)
        yield from storage.check_journal(place.options.get("journal") or default_path(place.name))
    if not artemis:
        yield _network(transport, files, stomp=stomp)
        yield _frame_limit(transport)
    yield (fitness := _fitness(transport))
    for queue in queues:
        yield from _queue(connection, destinations.target(queue), stomp=stomp, fit=fitness.level == OK)
    own = Queue(f"pyxams.{place.name}.doctor" if stomp else outcomes.QUEUE)
    yield from _scratch(connection, own, fit=fitness.level == OK)


def judge_version(server: str, *, stomp: bool, on_jdbc: bool = False) -> list[Result]:
    number = re.search(r"(\d+)\.(\d+)\.(\d+)", server)
    version = tuple(map(int, number.groups())) if number else ()
    faults = []
    if "artemis" in server.lower():
        if stomp:
            faults.append((PROBLEM, "cannot receive in a transaction over STOMP, nor prepare", "use a tcp:// URL"))
        if not version:
            faults.append((UNKNOWN, "does not tell its version over OpenWire", "see that it is 2.53 or later"))
        elif version < (2, 53):
            faults.append((PROBLEM, "can report success for work that it did not finish", "upgrade to 2.53 or later"))
    elif not server.startswith("ActiveMQ/"):
        faults.append((PROBLEM, "is not ActiveMQ, on whose behaviour a prepare relies", "use ActiveMQ"))
    elif not version:
        faults.append((UNKNOWN, "does not tell its version", "see that it is 5.18.3 or later"))
    else:
        if version < (5, 15) or version[2] < _PATCHED.get((version[0], version[1]), 0):
            open_to = "lets anyone who reaches its OpenWire port run code (CVE-2023-46604), unless it was patched"
            faults.append((WARNING, open_to, "upgrade to 5.18.3 or later"))
        if not stomp:
            work, cure = _HIDING_ON_JDBC if on_jdbc else _HIDING
            hiding = f"can hide a message after it restarts with a prepared OpenWire {work}"
            faults.append((WARNING, hiding, f"after such a restart, {cure}. The inbox and stomp:// do not cause this"))
    name = server or "the broker"
    results = [Result(level, "version", f"{name} {fault}", remedy) for level, fault, remedy in faults]
    return results or [Result(OK, "version", server)]


def judge_delay(transaction: float, request: float) -> Result:
    """Nagle's algorithm stalls a reply that follows another closely, and not one that comes alone."""
    finding = f"{transaction * 1000:.1f} ms to send, receive and commit; {request * 1000:.1f} ms for one request"
    if transaction < _SLOW:
        return Result(OK, "round trip", finding)
    if transaction - 6 * request > _SLOW:
        remedy = "this looks like Nagle's algorithm: add transport.tcpNoDelay=true to the connector, and to any proxy"
        return Result(WARNING, "round trip", finding, remedy)
    return Result(WARNING, "round trip", finding, "the link or the broker is slow: raise batch_size or concurrency")


def _link_stealing(connection: Connection) -> Result:
    endpoint, settings = transport_of(connection).link.endpoint, dialer_of(connection).settings
    client_id = f"pyxams-doctor-{os.urandom(8).hex()}"
    with contextlib.closing(Wire(endpoint, settings, client_id)):
        try:
            Wire(endpoint, settings, client_id).close()
        except ClientIdTakenError:
            return Result(OK, "link stealing", "off")
    finding = "two connections can have one client-id, so two could finish one branch"
    return Result(PROBLEM, "link stealing", finding, "take allowLinkStealing off the STOMP connector")


def _unseen_settings(*, artemis: bool) -> Result:
    settings, file = "useCache, gcInactiveDestinations, syncing and policies that drop messages", "activemq.xml"
    if artemis:
        settings, file = "auto-delete-queues, address-full-policy, syncing and clustering", "broker.xml"
    return Result(UNKNOWN, "settings", f"{settings} show only in the broker's own file", f"add --broker-config {file}")


def _network(transport: Transport, files: Sequence[Review], *, stomp: bool) -> Result:
    try:
        count = probes.bridges(transport)
    except BrokerError:
        count = None
    if count is None:
        return Result(UNKNOWN, "network", "the broker does not tell of its bridges", "add --broker-config activemq.xml")
    if not count:
        return Result(OK, "network", "the broker has no bridge now")
    if any(each.has_bridges for each in files) and all(each.is_clear("network") for each in files):
        return Result(OK, "network", "the broker is in a network, whose connectors in these files spare pyxams.>")
    at_risk = "prepared branches" if stomp else "the store's id and forced outcomes"
    return Result(
        PROBLEM if stomp else WARNING,
        "network",
        f"the broker is in a network, and nothing shows that its bridges leave {at_risk} here",
        f"put {EXCLUSION} in every networkConnector, and give each file that has one with --broker-config",
    )


def _frame_limit(transport: Transport) -> Result:
    if not isinstance(transport, OpenWireTransport):
        remedy = "see that wireFormat.maxFrameSize is above 2 MiB, and above your largest message"
        return Result(UNKNOWN, "frame limit", "STOMP does not tell it", remedy)
    limit = transport.max_frame
    return Result(OK, "frame limit", "none" if limit >= 2**62 else f"a message has at most {limit:,} bytes")


def _fitness(transport: Transport) -> Result:
    try:
        transport.vet(fully=True)
    except (BrokerError, StorageError) as error:
        finding, _, remedy = str(error).rpartition("; ")
        if not finding:
            finding, remedy = remedy, "the broker's log may say more"
        return Result(PROBLEM, "rights" if is_denial(error) else "recovery", finding, remedy)
    return Result(OK, "rights", "may use the queues that recovery needs")


def _queue(connection: Connection, queue: Destination, *, stomp: bool, fit: bool) -> Iterator[Result]:
    """An application reads some queues and writes others, so either right alone may be enough."""
    unreadable = unwritable = None
    try:
        ping(transport_of(connection), queue)
    except BrokerError as error:
        unreadable = error
    else:
        yield Result(OK, "rights", f"may read {queue}")
        yield from _sample(connection, queue)
    if not fit:
        yield Result(UNKNOWN, "rights", f"a send to {queue} was not tried", "mend the problem above first")
        return
    try:
        probes.prepare_and_roll_back(connection, queue)
    except (BrokerError, StorageError) as error:
        unwritable = error
    else:
        yield Result(
            OK, "rights", f"prepared and rolled back a send to {queue}" + ", which it may not read" * bool(unreadable)
        )
    if unwritable is None:
        if unreadable and isinstance(queue, Queue) and (stomp or is_artemis(transport_of(connection))):
            finding = f"this user cannot keep {queue} from being collected under a send: {unreadable}"
            yield Result(UNKNOWN, "collection", finding, "if the broker deletes idle queues, let it read that queue")
    elif unreadable or not is_denial(unwritable):
        remedy = "give this user the right to read or write it, and see that it exists or can be made"
        yield Result(PROBLEM, "rights", f"cannot prepare a send to {queue}: {unwritable}", remedy)
    elif stomp:
        remedy = "give this user the right to write it: over STOMP a rollback after prepare writes the inputs back"
        yield Result(PROBLEM, "rights", f"cannot prepare a receive from {queue}: {unwritable}", remedy)
    else:
        yield Result(OK, "rights", f"may not write {queue}, which a receiver need not")


def _sample(connection: Connection, queue: Destination) -> Iterator[Result]:
    if not isinstance(queue, Queue):
        return
    try:
        sample = list(itertools.islice(connection.session().browse(queue), _SAMPLE))
    except BrokerError as error:
        yield Result(UNKNOWN, "persistence", str(error), f"to check the messages on {queue}, let this user browse it")
        return
    of = f"of the first {len(sample)} messages on {queue}"
    if fleeting := sum(not message.persistent for message in sample):
        remedy = "have the producer send them persistent (persistent:true)"
        yield Result(WARNING, "persistence", f"{fleeting} {of} would not survive a restart", remedy)


def _scratch(connection: Connection, own: Queue, *, fit: bool) -> Iterator[Result]:
    """The probes that need a queue of their own: a temporary one, or else the private queue `own`."""
    try:
        queue = connection.session().temporary_queue()
        echo = probes.echo(transport_of(connection), queue)
    except BrokerError as error:
        yield Result(UNKNOWN, "round trip", str(error), "let this user make temporary queues")
        try:
            echo = probes.echo(transport_of(connection), queue := own)
        except BrokerError as error:
            for name in ("persistence", "expiry"):
                yield Result(UNKNOWN, name, str(error), "add --broker-config, or let this user make temporary queues")
            return
    if fit:
        try:
            probes.prepare_and_roll_back(connection, queue)
            yield Result(OK, "rights", "prepared and rolled back a send")
        except (BrokerError, StorageError) as error:
            yield Result(PROBLEM, "recovery", f"cannot prepare a send: {error}", "mend what it names")
    yield _persistence(connection, echo)
    yield _expiry(echo, artemis=is_artemis(transport := transport_of(connection)))
    if queue.temporary:
        request = probes.median(lambda: ping(transport, queue)) / 2
        yield judge_delay(probes.transaction_seconds(connection, queue), request)


def _expiry(echo: Message, *, artemis: bool) -> Result:
    if echo.expires is None:
        return Result(OK, "expiry", "a message came back with no expiry")
    remedy = "<expiry-delay>-1</expiry-delay>" if artemis else '<timeStampingBrokerPlugin zeroExpirationOverride="0"/>'
    finding = f"the broker makes your messages expire after {echo.expires - (echo.timestamp or time.time()):,.0f} s"
    return Result(WARNING, "expiry", finding, remedy)


def _persistence(connection: Connection, echo: Message) -> Result:
    """No broker tells a client whether it is persistent. A message of ours from an earlier run of it is proof."""
    if not echo.persistent:
        remedy = '<forcePersistencyModeBrokerPlugin persistenceFlag="true"/>, or take that plug-in out'
        return Result(PROBLEM, "persistence", "the broker makes messages non-persistent", remedy)
    transport = transport_of(connection)
    identity, survived = "", False
    with contextlib.suppress(BrokerError):
        identity = f" ({transport.identity().split(':')[1]})"
        if not isinstance(transport, OpenWireTransport):
            ids = [echo.id, *(message.id for message in connection.session().browse("pyxams.roster"))]
            survived = len({run[0] for each in ids if (run := _RUN.match(each))}) > 1
        else:
            survived = transport.store_survived_restart()
    if survived:
        return Result(OK, "persistence", f"the store{identity} has come through a restart of the broker")
    return Result(
        UNKNOWN,
        "persistence",
        f"nothing shows yet that the store{identity} survives a restart",
        "see that the broker is persistent, with its data on a lasting disk: after a restart this id must be the same",
    )
