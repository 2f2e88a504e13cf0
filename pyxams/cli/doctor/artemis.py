"""The settings of Artemis's broker.xml that bear on the guarantee."""

from collections.abc import Sequence

from pyxams.cli.doctor.markup import Node
from pyxams.cli.doctor.result import PROBLEM, UNKNOWN, WARNING
from pyxams.cli.doctor.review import Fact, Review, Subject, Test, Wildcards, among, fact, off, on, positive, present
from pyxams.transports.pins import ROOM

SOUND = {
    "persistence": "messages and prepared branches are stored",
    "syncing": "no setting lets a commit return before it is on disk",
    "collection": "idle queues are kept",
    "expiry": "a message that is sent with no expiry gets none",
    "dropping": "no address drops, replaces or repeats a message",
    "dead letters": "a message that is delivered too often is kept",
    "consumers": "no policy removes a consumer, or has too few places for pins",
    "network": "nothing carries pyxams.outcomes to another broker",
    "plug-ins": "none",
}

_OUTCOMES = "pyxams.outcomes"
# The setting of an address, the same of a queue, when it harms, the value that cures it, and the harm.
_QUEUE_KINDS: tuple[tuple[str, str, Test, str, str], ...] = (
    ("default-purge-on-no-consumers", "purge-on-no-consumers", on, "false", "drops messages while it has no consumer"),
    ("default-last-value-queue", "last-value", on, "false", "replaces a message with a later one"),
    ("default-last-value-key", "last-value-key", bool, "", "replaces a message with a later one"),
    ("default-ring-size", "ring-size", str.isdecimal, "-1", "drops its oldest messages"),
    ("default-non-destructive", "non-destructive", on, "false", "delivers a message again after its commit"),
    ("", "durable", among("false"), "true", "loses its messages in a restart"),
    ("", "enabled", among("false"), "true", "drops what is sent to it"),
)


class _Address:
    """The settings of one address. Each comes from the most specific match that states it."""

    def __init__(self, core: Node, matching: Sequence[Node], everything: str, *, whole: bool) -> None:
        self._core = core
        self._matching = matching
        self._everything = everything
        self._whole = whole

    def source(self, name: str) -> Node | None:
        return next((each for each in self._matching if each.child(name)), None)

    def fact(self, name: str, test: Test, default: str = "") -> Fact:
        found = _setting(self.source(name) or Node("", self._core.line), name, test, default)
        # A part that was not read may state it.
        return found._replace(holds=None) if found.holds and not (self._whole or self.source(name)) else found

    def pattern(self, name: str) -> str:
        source = self.source(name)
        return self._everything if source is None else source.attributes.get("match", "")[:80]

    def cure(self, name: str, value: str) -> str:
        return f'<address-setting match="{self.pattern(name)}"><{name}>{value}</{name}></address-setting>'


def examine(top: Node, review: Review, *, whole: bool) -> None:
    review.artemis = True
    core = next(top.below("core"))
    syntax = core.child("wildcard-addresses") or Node("", 0)
    marks = (("delimiter", "."), ("single-word", "*"), ("any-words", "#"))
    wildcards = Wildcards(*((node.text if (node := syntax.child(name)) else "") or usual for name, usual in marks))
    # Of two with one match, the later counts.
    settings = list(core.below("address-setting"))[::-1]
    settings.sort(key=lambda each: _breadth(each.attributes.get("match", ""), wildcards))
    queues = {
        address.attributes.get("name", ""): list(address.below("queue"))
        for addresses in core.below("addresses")
        for address in addresses.children
    }
    for node in (each for legacy in core.below("queues") for each in legacy.children):
        queues.setdefault((node.child("address") or node).text or node.attributes.get("name", ""), []).append(node)
    homes = {queue.attributes.get("name", ""): name for name, listed in queues.items() for queue in listed}

    def address(name: str) -> _Address:
        matching = [each for each in settings if wildcards.matches(each.attributes.get("match", ""), name)]
        return _Address(core, matching, wildcards.many, whole=whole)

    patterns = [each.attributes.get("match", "") for each in settings]
    ordinary = [each for each in (*patterns, *queues) if not each.startswith("activemq.")]
    subjects = review.subjects(ordinary, wildcards)
    subjects += _diverts(core, review, wildcards, queues)
    for subject in subjects:
        name, _, queue = subject.name.partition("::")
        if name not in queues and name in homes:
            name, queue = homes[name], name
        declared = [each for each in queues.get(name, ()) if queue in ("", each.attributes.get("name"))]
        _keeping(review, address(name), declared, subject)
        _users_address(review, address(name), declared, subject)
        _dead_letters(review, address(name), queues, subject, whole=whole)
        source = address(name).source("dead-letter-address")
        theirs = [each.text for each in source.below("dead-letter-address")] if source else []
        for last in ("ActiveMQ.DLQ", *theirs):
            _keeping(review, address(last), queues.get(last, []), Subject(last, WARNING, f"{last[:80]} is one"))
    _keeping(review, address(_OUTCOMES), queues.get(_OUTCOMES, []), Subject(_OUTCOMES, WARNING, f"{_OUTCOMES} is one"))
    review.flag(
        WARNING,
        "expiry",
        [address(_OUTCOMES).fact("max-expiry-delay", positive), *_uncapped(address(_OUTCOMES))],
        "forced outcomes would expire, and forcing a branch is refused",
        '<address-setting match="pyxams.#"><no-expiry>true</no-expiry></address-setting>',
    )
    _journal(core, review)
    _network(core, review, wildcards)
    for holder in core.below("broker-plugins", "remoting-incoming-interceptors"):
        for node in holder.children:
            if not node.attributes.get("class-name", node.text).startswith("org.apache.activemq.artemis."):
                cure = "see that it drops no message, and changes no message's durability or expiry"
                review.flag(UNKNOWN, "plug-ins", [present(node)], "messages pass through code that is not known", cure)


def _diverts(core: Node, review: Review, wildcards: Wildcards, queues: dict[str, list[Node]]) -> list[Subject]:
    """Gives the addresses that the user's messages are passed on to."""
    targets = []
    for node in core.below("divert"):
        source, target = ((node.child(name) or node).text for name in ("address", "forwarding-address"))
        if target and review.concerns(source, wildcards):
            targets += [Subject(each.strip(), WARNING) for each in target.split(",")]
            unbound = Fact(not queues.get(targets[-1].name), node.line, f"{target[:80]} has no queue here")
            harm = f"what is sent to {source[:80]} is dropped until one is made"
            cure = f'<address name="{target[:80]}"><anycast><queue name="{target[:80]}"/></anycast></address>'
            review.flag(WARNING, "dropping", [unbound, _setting(node, "exclusive", on)], harm, cure)
    return targets


def _journal(core: Node, review: Review) -> None:
    for level, check, name, harm in (
        (PROBLEM, "persistence", "persistence-enabled", "a restart loses every message and prepared branch"),
        (PROBLEM, "syncing", "journal-datasync", "a power cut loses commits and yes votes"),
        (PROBLEM, "syncing", "journal-sync-transactional", "a crash loses commits"),
        (PROBLEM, "syncing", "large-message-sync", "a power cut loses the bodies of large messages"),
        (WARNING, "syncing", "journal-sync-non-transactional", "a crash undoes what is done outside a transaction"),
    ):
        review.flag(level, check, [_setting(core, name, off, "true")], harm, f"<{name}>true</{name}>")
    for node in core.below("database-store"):
        cure = "run pyxams doctor on that database's URL"
        review.flag(UNKNOWN, "syncing", [present(node)], "the store is one that pyxams is not tested on", cure)
    for node in core.below("replication", "mirror"):
        cure = "fail over only to a backup that is in step, or use <ha-policy><shared-store>"
        review.flag(UNKNOWN, "persistence", [present(node)], "a broker that takes over may lack commits", cure)


def _keeping(review: Review, address: _Address, declared: list[Node], subject: Subject) -> None:
    """What loses a message that is already in a queue."""
    for name in ("address-full-policy", "page-full-policy", "disk-full-policy"):
        review.flag(
            PROBLEM,
            "dropping",
            [address.fact(name, among("drop"))],
            f"a commit to a full address that matches {address.pattern(name)} succeeds, and its messages are dropped",
            address.cure(name, "PAGE" if name.startswith("address") else "FAIL"),
            subject,
        )
    for default, name, test, value, harm in _QUEUE_KINDS:
        stating = [each for each in declared if name in each.attributes or each.child(name)]
        for queue in stating:
            called = queue.attributes.get("name", "")[:80]
            cure = f'<queue name="{called}"> without {name}'
            review.flag(PROBLEM, "dropping", [_setting(queue, name, test)], f"{called} {harm}", cure, subject)
        if default and (not declared or stating != declared):
            harm = f"a queue that matches {address.pattern(default)} {harm}"
            cure = address.cure(default, value) if value else f"take <{default}> out"
            review.flag(PROBLEM, "dropping", [address.fact(default, test)], harm, cure, subject)
    if declared and all(each.child("filter") for each in declared):
        harm = "a message that no queue of its address selects is dropped"
        lost = [present(next(declared[0].below("filter"))), address.fact("send-to-dla-on-no-route", off, "false")]
        review.flag(WARNING, "dropping", lost, harm, address.cure("send-to-dla-on-no-route", "true"), subject)
    if not declared:
        name = "auto-delete-queues-message-count"
        facts = [address.fact(name, lambda value: value != "0", "0"), address.fact("auto-delete-queues", on, "true")]
        harm = f"an idle queue that matches {address.pattern(name)} is deleted with its messages"
        review.flag(PROBLEM, "collection", facts, harm, address.cure(name, "0"), subject)


def _users_address(review: Review, address: _Address, declared: list[Node], subject: Subject) -> None:
    # A queue that the file declares is never deleted.
    for name, facts in (
        ()
        if declared
        else (
            ("auto-delete-queues", [address.fact("auto-create-queues", on, "true")]),
            ("auto-delete-created-queues", []),
        )
    ):
        review.flag(
            PROBLEM,
            "collection",
            [address.fact(name, on, "true" if facts else "false"), *facts],
            f"empty queues that match {address.pattern(name)} are deleted, and a prepared branch loses its messages "
            "with them in a restart or after a worker's death",
            f"{address.cure(name, 'false')}; a queue that exists keeps its setting, so make it again",
            subject,
        )
    for name in ("expiry-delay", "min-expiry-delay", "max-expiry-delay"):
        harm = f"messages to {address.pattern(name)} expire" + ", dead letters too" * name.startswith("max")
        facts = [address.fact(name, lambda value: value.isdecimal()), *_uncapped(address)]
        review.flag(WARNING, "expiry", facts, harm, address.cure(name, "-1"), subject)
    # A queue with fewer places gets no pin.
    limits = [_setting(each, "max-consumers", _has_room) for each in declared if "max-consumers" in each.attributes]
    for limit in limits or [address.fact("default-max-consumers", _has_room)]:
        harm = "each connection that sends to such a queue in transactions takes a consumer's place"
        review.flag(WARNING, "consumers", [limit], harm, address.cure("default-max-consumers", "-1"), subject)
    review.flag(
        WARNING,
        "consumers",
        [address.fact("slow-consumer-policy", among("kill")), address.fact("slow-consumer-threshold", positive)],
        "a connection that sends to such a queue in transactions can be closed, since its pin consumes nothing",
        address.cure("slow-consumer-policy", "NOTIFY"),
        subject,
    )


def _dead_letters(
    review: Review, address: _Address, queues: dict[str, list[Node]], subject: Subject, *, whole: bool
) -> None:
    """Artemis counts a delivery for each prefetched message when a client dies."""
    limited = address.fact("max-delivery-attempts", positive, "10")
    nowhere = address.fact("dead-letter-address", lambda name: not queues.get(name))
    if nowhere.holds and address.source("dead-letter-address"):
        made = address.fact("auto-create-dead-letter-resources", off, "false").holds
        nowhere = Fact(made if whole else made and None, nowhere.line, f"{nowhere.words}, which has no queue here")
    review.flag(
        PROBLEM,
        "dead letters",
        [nowhere, limited],
        "a message that is delivered max-delivery-attempts times is deleted",
        address.cure("max-delivery-attempts", "-1"),
        subject,
    )


def _network(core: Node, review: Review, wildcards: Wildcards) -> None:
    harm = "forced outcomes can go to another queue or broker"
    for node in core.below("cluster-connection"):
        prefixes = [each.strip() for each in (node.child("address") or node).text.split(",") if each.strip()]
        wanted = [each for each in prefixes if not each.startswith("!")]
        spared = any(_OUTCOMES.startswith(each[1:]) for each in prefixes if each.startswith("!"))
        if not spared and (not wanted or _OUTCOMES.startswith(tuple(wanted))):
            balancing = _setting(node, "message-load-balancing", lambda value: value.upper() != "OFF", "ON_DEMAND")
            cure = "<cluster-connection><address>!pyxams</address>"
            review.flag(WARNING, "network", [balancing], harm, cure)
    for node in core.below("divert"):
        if (source := node.child("address")) and wildcards.matches(source.text, _OUTCOMES):
            cure = "<divert> with an <address> that does not match pyxams.outcomes"
            review.flag(PROBLEM, "network", [_setting(node, "exclusive", on)], harm, cure)
    for node in core.below("bridge"):
        if (source := node.child("queue-name")) and source.text == _OUTCOMES:
            review.flag(PROBLEM, "network", [present(node)], harm, "take this <bridge> out")
    for node in core.below("federation"):
        review.flag(UNKNOWN, "network", [present(node)], harm, '<exclude address-match="pyxams.#"/> in each policy')


def _has_room(places: str) -> bool:
    return places.isdecimal() and len(places) < 4 and int(places) >= ROOM


def _uncapped(address: _Address) -> list[Fact]:
    return [address.fact("no-expiry", off)] if address.source("no-expiry") else []


def _setting(node: Node, name: str, test: Test, default: str = "") -> Fact:
    """A queue has some as attributes, and others as elements."""
    if (child := node.child(name)) is not None:
        return fact(child.line, name, child.text, test)
    return fact(node.line, name, node.attributes.get(name, default), test, stated=name in node.attributes)


def _breadth(pattern: str, wildcards: Wildcards) -> tuple[int, list[bool], int]:
    """Sorts as the broker does, the most specific first."""
    if wildcards.many in pattern:
        return 2, [], -len(pattern)
    return (
        wildcards.one in pattern,
        [part == wildcards.one for part in pattern.split(wildcards.separator)],
        len(pattern),
    )
