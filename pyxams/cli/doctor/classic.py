"""The settings of Classic's activemq.xml that bear on the guarantee."""

import functools
import re
from collections.abc import Iterator

from pyxams.cli.doctor.markup import Node
from pyxams.cli.doctor.result import PROBLEM, UNKNOWN, WARNING
from pyxams.cli.doctor.review import (
    Fact,
    Review,
    Subject,
    Test,
    Wildcards,
    among,
    attribute,
    fact,
    is_open,
    off,
    on,
    positive,
    present,
)
from pyxams.transports.stomp.network import EXCLUSION

BROKERS = ("broker", "brokerService", "xBeanBrokerService")
SOUND = {
    "persistence": "messages and prepared branches are stored, and kept through a restart",
    "syncing": "no setting lets a commit return before it is on disk",
    "collection": "idle queues and subscriptions are kept",
    "expiry": "a message that is sent with no expiry gets none",
    "dropping": "no policy drops or holds back a message",
    "cache": "off, or of no concern to this transport",
    "dead letters": "no policy deletes a dead letter, unless it had expired",
    "consumers": "no policy removes a consumer, or has too few places for pins",
    "link stealing": "off",
    "network": "no bridge of this broker carries the queues under pyxams.",
    "plug-ins": "none that is not known",
}

_WILDCARDS = Wildcards()
_KAHADB = ("kahaDB", "kahaDBPersistenceAdapter")
_UNTESTED_STORES = ("mKahaDB", "levelDB", "replicatedLevelDB", "journalPersistenceAdapter", "journaledJDBC")
_KNOWN_PLUGIN = re.compile(
    r"(authorization|\w+Authentication|shiro|loggingBroker|statisticsBroker|runtimeConfiguration|redelivery"
    r"|\w+DotFile|destinations|\w+SelectorCacheBroker|\w*[tT]raceBroker\w*|timeStampingBroker|discardingDLQBroker"
    r"|forcePersistencyModeBroker)Plugin|list"
)
_DISK = '<kahaDB directory="..." journalDiskSyncStrategy="always"/>'


def examine(top: Node, review: Review, *, whole: bool) -> None:
    """`whole` says that the file brings in no other, so that what it does not set has its default."""
    for broker in top.below(*BROKERS):
        # A broker may refer to beans that stand beside it.
        beside = [
            each for beans in top.below("beans") for each in beans.children if each.tag not in (*BROKERS, "beans")
        ]
        joined = Node("", broker.line, broker.attributes, [*broker.children, *beside])
        policies = functools.partial(_policies, whole=whole)
        for rule in (_store, _plugins, policies, _virtual_destinations, _connectors, _bridges):
            rule(joined, review)


def _store(broker: Node, review: Review) -> None:
    flag, lost = review.flag, "a restart loses every message and prepared branch"
    flag(PROBLEM, "persistence", [attribute(broker, "persistent", off, "true")], lost, '<broker persistent="true">')
    wiping = attribute(broker, "deleteAllMessagesOnStartup", on)
    flag(PROBLEM, "persistence", [wiping], lost, '<broker deleteAllMessagesOnStartup="false">')
    for node in broker.below("memoryPersistenceAdapter"):
        flag(PROBLEM, "persistence", [present(node)], lost, _DISK)
    for node in broker.below("defaultIOExceptionHandler", "leaseLockerIOExceptionHandler", "jDBCIOExceptionHandler"):
        ignoring, cure = attribute(node, "ignoreAllErrors", on), f'<{node.tag} ignoreAllErrors="false"/>'
        flag(WARNING, "persistence", [ignoring], "the broker goes on after its store has failed", cure)
    for node in broker.below(*_UNTESTED_STORES):
        flag(UNKNOWN, "persistence", [present(node)], "the store is one that pyxams is not tested on", _DISK)
    for node in broker.below(*_KAHADB):
        unsynced = "a power cut loses commits and yes votes"
        strategy = attribute(node, "journalDiskSyncStrategy", among("periodic", "never"))
        flag(PROBLEM, "syncing", [strategy], unsynced, _DISK)
        switch = attribute(node, "enableJournalDiskSyncs", off, "true")
        flag(PROBLEM, "syncing", [switch], unsynced, '<kahaDB enableJournalDiskSyncs="true"/>')
        flag(
            PROBLEM if review.openwire else WARNING,
            "persistence",
            [attribute(node, "purgeRecoveredXATransactionStrategy", among("commit", "rollback"))],
            "a restart finishes every prepared OpenWire branch, whatever was decided",
            '<kahaDB purgeRecoveredXATransactionStrategy="never"/>',
        )
        flag(
            WARNING,
            "persistence",
            [attribute(node, "ignoreMissingJournalfiles", on)],
            "the broker starts without the messages of a file that is lost",
            '<kahaDB ignoreMissingJournalfiles="false"/>',
        )
    for node in broker.below("jdbcPersistenceAdapter", "jDBCPersistenceAdapter"):
        review.on_jdbc = True
        harm = "the broker's database must sync each commit, which this file cannot show"
        flag(UNKNOWN, "syncing", [present(node)], harm, "run pyxams doctor on that database's URL")
    for node in broker.below(*_KAHADB, "jdbcPersistenceAdapter"):
        for name in ("useLock", "useDatabaseLock"):
            unlocked = attribute(node, name, off, "true")
            flag(WARNING, "persistence", [unlocked], "two brokers can open one store", f'<{node.tag} {name}="true"/>')
    flag(
        PROBLEM if review.stomp else WARNING,
        "dropping",
        [attribute(broker, "rollbackOnlyOnAsyncException", off, "true")],
        "a STOMP transaction that only receives can commit after an acknowledgement has failed",
        '<broker rollbackOnlyOnAsyncException="true">',
    )
    flag(
        WARNING,
        "collection",
        [attribute(broker, "offlineDurableSubscriberTimeout", positive)],
        "a durable subscription that stays away is deleted with its messages",
        '<broker offlineDurableSubscriberTimeout="-1">',
    )


def _plugins(broker: Node, review: Review) -> None:
    for node in broker.below("forcePersistencyModeBrokerPlugin"):
        fleeting = attribute(node, "persistenceFlag", off, "false")
        cure = '<forcePersistencyModeBrokerPlugin persistenceFlag="true"/>'
        review.flag(PROBLEM, "persistence", [fleeting], "no message survives a restart", cure)
    for node in broker.below("timeStampingBrokerPlugin"):
        _stamping(review, node, [], None)
    for node in broker.below("discardingDLQBrokerPlugin"):
        dropping = attribute(node, "dropAll", on, "true")
        if node.attributes.get("dropOnly"):
            dropping = present(node)
        review.flag(
            WARNING,
            "dead letters",
            [dropping],
            "what the broker itself would dead-letter is deleted",
            '<discardingDLQBrokerPlugin dropAll="false"/>',
        )
    for node in broker.below("redeliveryPlugin"):
        for name in ("fallbackToDeadLetter", "sendToDlqIfMaxRetriesExceeded"):
            harm = "what the broker itself would dead-letter can be deleted"
            review.flag(
                WARNING, "dead letters", [attribute(node, name, off, "true")], harm, f'<{node.tag} {name}="true"/>'
            )
    for node in broker.below("messageAuthorizationPolicy"):
        harm = "code that is not known can keep a message from its consumer"
        review.flag(UNKNOWN, "plug-ins", [present(node)], harm, "see that it spares the queues under pyxams.")
    for holder in (each for plugins in broker.below("plugins") for each in (plugins, plugins.child("list")) if each):
        for node in holder.children:
            if not _KNOWN_PLUGIN.fullmatch(node.tag):
                cure = "see that it drops no message, and changes no message's persistence or expiry"
                review.flag(UNKNOWN, "plug-ins", [present(node)], "messages pass through code that is not known", cure)


def _stamping(review: Review, node: Node, facts: list[Fact], subject: Subject | None) -> None:
    review.flag(
        WARNING,
        "expiry",
        [attribute(node, "zeroExpirationOverride", positive), *facts],
        "your messages expire, though pyxams's own and its dead letters do not",
        f'<{node.tag} zeroExpirationOverride="0"/>',
        subject,
    )


def _policies(broker: Node, review: Review, *, whole: bool) -> None:
    entries: dict[str, list[Node]] = {}
    for entry in broker.below("policyEntry"):
        nested = [each for holder in entry.below("destination") for each in _queues_in(holder)]
        for pattern in [*_split(entry.attributes.get("queue", "")), *nested]:
            entries.setdefault(pattern, []).append(entry)
    defaults = [each for holder in broker.below("defaultEntry") for each in holder.below("policyEntry")]
    if whole and not defaults:
        defaults = [Node("policyEntry", broker.line)]
    own = [Subject(name) for name in review.private if review.stomp or name.endswith(("store", "outcomes"))]
    subjects = review.subjects(entries, _WILDCARDS)
    for node in broker.below("compositeQueue", "compositeTopic"):
        if any(_WILDCARDS.matches(node.attributes.get("name", ""), queue) for queue in review.queues):
            subjects += map(Subject, _queues_in(node))
    for entry in broker.below("policyEntry"):
        if topic := entry.attributes.get("topic"):
            _fleeting(review, entry, topic[:80], Subject(topic, WARNING))
    for subject in [*subjects, *own]:
        matching = [pattern for pattern in entries if _WILDCARDS.matches(pattern, subject.name)]
        # One entry applies, and it inherits nothing from the others. Of two with one pattern it may be either.
        pattern = min(matching, key=functools.cmp_to_key(_compare), default=">")
        for chosen in entries[pattern] if matching else defaults:
            _any_queue(review, chosen, pattern[:80], subject)
            if subject not in own:
                _users_queue(review, broker, chosen, pattern[:80], subject)


def _fleeting(review: Review, entry: Node, pattern: str, subject: Subject) -> None:
    for node in entry.below("headerMessageInterceptorStrategy"):
        review.flag(
            PROBLEM,
            "persistence",
            [attribute(node, "forceDeliveryMode", on), attribute(node, "persistent", off, "true")],
            f"no message on {pattern} survives a restart",
            f'<{node.tag} forceDeliveryMode="false"/>',
            subject,
        )


def _any_queue(review: Review, entry: Node, pattern: str, subject: Subject) -> None:
    _fleeting(review, entry, pattern, subject)
    for node in entry.below("abortSlowConsumerStrategy", "abortSlowAckConsumerStrategy") if review.stomp else ():
        review.flag(
            WARNING,
            "consumers",
            [present(node)],
            f"a STOMP consumer of {pattern} can be removed without a word",
            'keep its limits above 10 s and ignoreIdleConsumers="true", '
            'and exempt the private queues with <policyEntry queue="pyxams.&gt;"/>',
            subject,
        )


def _users_queue(review: Review, broker: Node, entry: Node, pattern: str, subject: Subject) -> None:
    # Amazon MQ's own configuration has the old spelling, which the broker still takes.
    timeout = "inactiveTimoutBeforeGC" if "inactiveTimoutBeforeGC" in entry.attributes else "inactiveTimeoutBeforeGC"
    seconds = re.sub(r"^(\d+?)000$", r"\1 s", entry.attributes.get(timeout, "60000")[:80])
    when = "over OpenWire after a worker's death or a restart"
    if not review.openwire:
        when = "if its user may not read them, or they stand behind a virtual destination"
    review.flag(
        PROBLEM if review.openwire else WARNING,
        "collection",
        [
            attribute(entry, "gcInactiveDestinations", on),
            attribute(broker, "schedulePeriodForDestinationPurge", positive, "0"),
            attribute(entry, timeout, positive, "60000"),
        ],
        f"idle queues that match {pattern} are deleted ({timeout}: {seconds}), and a branch can lose its messages "
        f"with them {when}",
        f'<policyEntry queue="{pattern}" gcInactiveDestinations="false"/>',
        subject,
    )
    for node in entry.below("headerMessageInterceptorStrategy"):
        _stamping(review, node, [attribute(node, "forceExpiration", on)], subject)
    if review.openwire and not pattern.startswith("pyxams."):
        review.flag(
            PROBLEM,
            "cache",
            [attribute(entry, "useCache", on, "true")],
            f"queues that match {pattern} can lose messages after a restart with a prepared OpenWire send",
            f'<policyEntry queue="{pattern}" useCache="false"/>',
            subject,
        )
    for node in entry.below("vmQueueCursor") if review.openwire else ():
        harm = f"a recovered branch's outputs to {pattern} stay hidden until the next restart"
        cure = "<pendingQueuePolicy><storeCursor/></pendingQueuePolicy>"
        review.flag(WARNING, "dropping", [present(node)], harm, cure, subject)
    for node in (each for strategy in entry.below("deadLetterStrategy") for each in strategy.children):
        deleting = present(node) if node.tag.startswith("discarding") else attribute(node, "expiration", positive)
        harm = f"what the broker itself dead-letters from {pattern} is deleted"
        cure = '<deadLetterStrategy><sharedDeadLetterStrategy expiration="0"/></deadLetterStrategy>'
        review.flag(WARNING, "dead letters", [deleting], harm, cure, subject)


def _virtual_destinations(broker: Node, review: Review) -> None:
    for node in broker.below("compositeQueue"):
        name = node.attributes.get("name", "")
        if _reaches_private(review, [name]):
            harm = "pyxams's own messages are sent elsewhere"
            cure = '<compositeQueue name="..."> with a name that does not match pyxams.>'
            review.flag(PROBLEM, "dropping", [present(node), attribute(node, "forwardOnly", on, "true")], harm, cure)
        filters = list(node.below("filteredDestination"))
        if filters and not any(node.below("queue", "topic")) and review.concerns(name, _WILDCARDS):
            facts = [present(filters[0]), attribute(node, "forwardOnly", on, "true")]
            facts.append(attribute(node, "sendWhenNotMatched", off, "false"))
            harm = f"a message to {name[:80]} that matches no selector is dropped"
            review.flag(WARNING, "dropping", facts, harm, '<compositeQueue sendWhenNotMatched="true">')
    for node in broker.below("virtualTopic"):
        review.flag(
            WARNING,
            "dropping",
            [attribute(node, "dropOnResourceLimit", on)],
            "a subscriber's queue that is full misses committed messages",
            '<virtualTopic dropOnResourceLimit="false"/>',
        )


def _connectors(broker: Node, review: Review) -> None:
    wanted = ["auto", *["stomp", "ws"] * review.stomp, *["tcp", "ssl", "nio"] * review.openwire]
    for node in broker.below("transportConnector"):
        # Never the whole URI, which may hold a password.
        uri = node.attributes.get("uri", "")
        # Amazon MQ gives a connector its name and no URI.
        protocol = (uri or node.attributes.get("name", "").replace("openwire", "tcp")).lower()
        if protocol.startswith(tuple(wanted)) or is_open(protocol[:2]):
            review.flag(
                PROBLEM,
                "link stealing",
                [_option(node, "allowLinkStealing", on)],
                "two connections can have one client id, which pyxams uses as a lock",
                '<transportConnector allowLinkStealing="false"/>',
            )
            name = f"maximum{'Consumers' if protocol.startswith('stomp') else 'Producers'}AllowedPerConnection"
            review.flag(
                WARNING,
                "consumers",
                [_option(node, name, lambda value: len(value) < 3 and positive(value))],
                "a transaction that sends to many queues runs out of pins",
                f'<transportConnector {name}="1000"/>',
            )


def _option(connector: Node, name: str, test: Test) -> Fact:
    """It is in the URI, or an attribute."""
    option = re.search(rf"[?&]{name}=([^&]*)", connector.attributes.get("uri", ""))
    return fact(connector.line, name, option[1], test) if option else attribute(connector, name, test)


def _bridges(broker: Node, review: Review) -> None:
    bare = [Node("", broker.line)] if broker.attributes.get("networkConnectorURIs") else []
    kinds = ("networkConnector", "multicastNetworkConnector", "ldapNetworkConnector", "networkConnectorURIs")
    for node in [*bare, *broker.below(*kinds)]:
        review.has_bridges = True
        excluded, static, dynamic = (
            list(node.below(f"{kind}Destinations"))
            for kind in ("excluded", "staticallyIncluded", "dynamicallyIncluded")
        )
        spared = [pattern for holder in excluded for pattern in _queues_in(holder)]
        forced = [pattern for holder in static for pattern in _queues_in(holder)]
        wanted = [pattern for holder in dynamic for pattern in _queues_in(holder)]
        if attribute(node, "staticBridge", on).holds:
            wanted = []
        elif not any(holder.children for holder in dynamic):
            wanted = [">"]
        every = [*review.private, _WILDCARDS.example("pyxams.*.*")]
        exempt = all(any(_WILDCARDS.matches(pattern, name) for pattern in spared) for name in every)
        # A static wildcard subscribes to all that it matches, whatever is excluded.
        carries = _reaches_private(review, forced) or (not exempt and _reaches_private(review, wanted))
        unsure = any(map(is_open, spared if carries else forced if exempt else forced + wanted))
        review.flag(
            PROBLEM if review.stomp else WARNING,
            "network",
            [Fact(None if unsure else carries, node.line, "a networkConnector does not exclude pyxams.>")],
            "prepared STOMP branches and the store's id can move to another broker",
            f"{EXCLUSION}, and no staticallyIncludedDestinations that match it",
        )


def _reaches_private(review: Review, patterns: list[str]) -> bool:
    return any(
        pattern.startswith("pyxams.") or any(_WILDCARDS.matches(pattern, name) for name in review.private)
        for pattern in patterns
    )


def _queues_in(holder: Node) -> Iterator[str]:
    for node in holder.below("queue", "activeMQQueue"):
        yield from _split(node.attributes.get("physicalName", node.attributes.get("name", "")))
    for node in holder.below("filteredDestination"):
        yield from _split(node.attributes.get("queue", ""))


def _split(names: str) -> list[str]:
    """A name may be a list, and have options."""
    return [each.strip().removeprefix("queue://") for each in names.partition("?")[0].split(",") if each.strip()]


def _compare(first: str, second: str) -> int:
    """As the broker ranks two entries that both match: one that the other matches wins, and then the alphabet."""
    if _WILDCARDS.matches(first, second) and not (second.endswith(">") and not first.endswith(">")):
        return 1
    if _WILDCARDS.matches(second, first):
        return -1
    return -1 if first < second else 1
