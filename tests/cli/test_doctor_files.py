"""`pyxams doctor --broker-config`, which needs no broker."""

import os
import re
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyxams.cli.doctor.review import Wildcards
from pyxams.testing.files import shipped

CORE = 'xmlns="http://activemq.apache.org/schema/core"'
PURGING = 'schedulePeriodForDestinationPurge="10000"'
COLLECT = 'gcInactiveDestinations="true"'
SOUND_ADDRESS = "<auto-delete-queues>false</auto-delete-queues><max-delivery-attempts>-1</max-delivery-attempts>"


def broker(inside="", attributes=""):
    """With <broker> at the top, as Amazon MQ has it."""
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<broker {CORE} {attributes}>\n{inside}\n</broker>'


def policies(*entries):
    lines = "\n".join(each if each.startswith("<") else f"<policyEntry {each}/>" for each in entries)
    return f"<destinationPolicy><policyMap><policyEntries>\n{lines}\n</policyEntries></policyMap></destinationPolicy>"


def policy(inside, queue=">"):
    return broker(policies(f'<policyEntry queue="{queue}">{inside}</policyEntry>'))


def bridge(inside="", attributes=""):
    connector = f'<networkConnector uri="static:(tcp://u:hunter2@b:1)" password="hunter2" {attributes}>{inside}'
    return broker(f"<networkConnectors>{connector}</networkConnector></networkConnectors>")


def listed(kind, name):
    return f'<{kind}Destinations><queue physicalName="{name}"/></{kind}Destinations>'


def core(inside="", **addresses):
    """`all` is the setting for "#", and `orders` the one for "orders.#"."""
    matches = {"#": addresses.pop("all", SOUND_ADDRESS), **{f"{key}.#": text for key, text in addresses.items()}}
    text = "\n".join(f'<address-setting match="{key}">{value}</address-setting>' for key, value in matches.items())
    whole = f'<core xmlns="urn:activemq:core">\n{inside}\n<address-settings>{text}</address-settings></core>'
    return f'<configuration xmlns="urn:activemq">{whole}</configuration>'


def every_address(setting):
    return core(all=SOUND_ADDRESS + setting)


def declared(queue):
    return f'<addresses><address name="orders"><anycast>{queue}</anycast></address></addresses>'


@pytest.fixture
def review(cli, tmp_path):
    """The findings that are not "ok", as "check level". The cache is on by default, so it counts only if asked for."""

    def run(text, *options, cache=False):
        (tmp_path / "b.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
        ran = cli("doctor", "--broker-config", "b.xml", "--json", *options, status=None)
        assert ran.status in (0, 3), ran.err
        run.results = [each for each in ran.json if each["level"] != "ok"]
        assert "hunter2" not in ran.out
        assert ran.status == 3 * any(each["level"] == "problem" for each in run.results)
        assert all(re.match(r"line \d+", each["finding"]) and each["remedy"] for each in run.results)
        assert not {each["check"] for each in ran.json if each["level"] == "ok"} & {r["check"] for r in run.results}
        run.results = [each for each in run.results if cache or each["check"] != "cache"]
        return sorted({f"{each['check']} {each['level']}" for each in run.results})

    return run


@pytest.mark.parametrize(
    ("text", "finding"),
    [
        (broker(attributes='persistent="false"'), "persistence problem"),
        (broker(attributes='deleteAllMessagesOnStartup="true"'), "persistence problem"),
        (broker("<persistenceAdapter><memoryPersistenceAdapter/></persistenceAdapter>"), "persistence problem"),
        (broker('<kahaDB purgeRecoveredXATransactionStrategy="ROLLBACK"/>'), "persistence problem"),
        (broker('<kahaDB ignoreMissingJournalfiles="true"/>'), "persistence warning"),
        (broker('<kahaDB useLock="false"/>'), "persistence warning"),
        (broker("<mKahaDB/>"), "persistence unknown"),
        (broker('<kahaDB journalDiskSyncStrategy="PERIODIC"/>'), "syncing problem"),
        (broker('<kahaDB enableJournalDiskSyncs="false"/>'), "syncing problem"),
        (broker('<jdbcPersistenceAdapter dataSource="#a"/>'), "syncing unknown"),
        (broker("<plugins><forcePersistencyModeBrokerPlugin/></plugins>"), "persistence problem"),
        (broker('<plugins><timeStampingBrokerPlugin zeroExpirationOverride="1"/></plugins>'), "expiry warning"),
        (broker("<plugins><discardingDLQBrokerPlugin/></plugins>"), "dead letters warning"),
        (broker('<plugins><bean class="com.acme.Filter"/></plugins>'), "plug-ins unknown"),
        (broker(attributes='rollbackOnlyOnAsyncException="false"'), "dropping problem"),
        (broker(attributes='offlineDurableSubscriberTimeout="5"'), "collection warning"),
        (broker('<compositeQueue name=">"/>'), "dropping problem"),
        (broker('<virtualTopic dropOnResourceLimit="true"/>'), "dropping warning"),
        (
            broker('<transportConnector uri="stomp://a:1?x=hunter2&amp;allowLinkStealing=true"/>'),
            "link stealing problem",
        ),
        (broker('<transportConnector name="openwire" allowLinkStealing="true"/>'), "link stealing problem"),
        (broker(policies(f'queue="&gt;" {COLLECT} inactiveTimoutBeforeGC="600000"'), PURGING), "collection problem"),
        (broker(policies(f'queue="reply.*" {COLLECT}'), PURGING), "collection warning"),
        (broker(f"<defaultEntry><policyEntry {COLLECT}/></defaultEntry>", PURGING), "collection problem"),
        (
            policy('<headerMessageInterceptorStrategy forceDeliveryMode="true" persistent="false"/>'),
            "persistence problem",
        ),
        (
            policy('<headerMessageInterceptorStrategy forceExpiration="true" zeroExpirationOverride="9"/>'),
            "expiry warning",
        ),
        (policy("<deadLetterStrategy><discarding/></deadLetterStrategy>"), "dead letters warning"),
        (
            policy('<deadLetterStrategy><sharedDeadLetterStrategy expiration="9"/></deadLetterStrategy>'),
            "dead letters warning",
        ),
        (policy("<vmQueueCursor/>"), "dropping warning"),
        (policy("<abortSlowAckConsumerStrategy/>", "pyxams.>"), "consumers warning"),
        (broker('<plugins><redeliveryPlugin fallbackToDeadLetter="false"/></plugins>'), "dead letters warning"),
        (broker('<defaultIOExceptionHandler ignoreAllErrors="true"/>'), "persistence warning"),
        (broker("<messageAuthorizationPolicy/>"), "plug-ins unknown"),
        (broker(attributes='plugins="#elsewhere"'), "plug-ins unknown"),
        (broker('<compositeQueue name="a"><filteredDestination queue="b"/></compositeQueue>'), "dropping warning"),
        (broker('<transportConnector uri="tcp://a:1?maximumProducersAllowedPerConnection=3"/>'), "consumers warning"),
        (broker(attributes='networkConnectorURIs="static:(tcp://b:1)"'), "network problem"),
        (bridge(), "network problem"),
        (bridge(listed("excluded", "pyxams.*")), "network problem"),
        (bridge('<excludedDestinations><topic physicalName="pyxams.>"/></excludedDestinations>'), "network problem"),
        (bridge(listed("dynamicallyIncluded", ">")), "network problem"),
        (bridge(listed("excluded", "pyxams.>") + listed("staticallyIncluded", ">")), "network problem"),
        (bridge(listed("excluded", "${private}")), "network unknown"),
        (core("<persistence-enabled>false</persistence-enabled>"), "persistence problem"),
        (core("<journal-datasync>false</journal-datasync>"), "syncing problem"),
        (core("<journal-sync-transactional>false</journal-sync-transactional>"), "syncing problem"),
        (core("<large-message-sync>false</large-message-sync>"), "syncing problem"),
        (core("<ha-policy><replication><primary/></replication></ha-policy>"), "persistence unknown"),
        (core(all="<max-delivery-attempts>-1</max-delivery-attempts>"), "collection problem"),
        (core(all="<auto-delete-queues>false</auto-delete-queues>"), "dead letters problem"),
        (
            core(all="<auto-delete-queues>0</auto-delete-queues><dead-letter-address>D</dead-letter-address>"),
            "dead letters problem",
        ),
        (every_address("<auto-delete-created-queues>true</auto-delete-created-queues>"), "collection problem"),
        (every_address("<address-full-policy>DROP</address-full-policy>"), "dropping problem"),
        (every_address("<page-full-policy>DROP</page-full-policy>"), "dropping problem"),
        (every_address("<disk-full-policy>DROP</disk-full-policy>"), "dropping problem"),
        (every_address("<default-max-consumers>10</default-max-consumers>"), "consumers warning"),
        (core(declared('<queue name="orders"><filter string="a = 1"/></queue>')), "dropping warning"),
        (
            core('<queues><queue name="a"><address>b</address><durable>false</durable></queue></queues>'),
            "dropping warning",
        ),
        (every_address("<default-ring-size>0</default-ring-size>"), "dropping problem"),
        (every_address("<default-non-destructive>true</default-non-destructive>"), "dropping problem"),
        (every_address("<default-purge-on-no-consumers>true</default-purge-on-no-consumers>"), "dropping problem"),
        (every_address("<expiry-delay>1000</expiry-delay>"), "expiry warning"),
        (
            every_address(
                "<slow-consumer-policy>KILL</slow-consumer-policy><slow-consumer-threshold>1</slow-consumer-threshold>"
            ),
            "consumers warning",
        ),
        (core(declared('<queue name="orders" last-value-key="k"/>')), "dropping warning"),
        (core(declared('<queue name="orders"><durable>false</durable></queue>')), "dropping warning"),
        (core('<cluster-connection name="c"/>'), "network warning"),
        (core("<divert><address>#</address><exclusive>true</exclusive></divert>"), "network problem"),
        (core('<broker-plugins><broker-plugin class-name="com.acme.P"/></broker-plugins>'), "plug-ins unknown"),
    ],
    ids=lambda each: each if len(each) < 25 else "",
)
def test_a_setting_that_bears_on_the_guarantee_is_named(review, text, finding):
    assert review(text) == [finding]


@pytest.mark.parametrize(
    "text",
    [
        shipped("activemq.xml").read_text(),
        shipped("artemis.xml").read_text(),
        broker(f"<!-- {policies(COLLECT)} -->", PURGING),
        broker(policies(f'queue=">" {COLLECT}')),
        broker(policies(f'topic=">" {COLLECT}'), PURGING),
        broker(policies(f'queue=">" {COLLECT} inactiveTimoutBeforeGC="0"'), PURGING),
        broker(
            '<plugins><forcePersistencyModeBrokerPlugin persistenceFlag="true"/><jaasAuthenticationPlugin/></plugins>'
        ),
        broker('<plugins><timeStampingBrokerPlugin ttlCeiling="9"/><statisticsBrokerPlugin/></plugins>'),
        broker('<transportConnector uri="mqtt://a:1?allowLinkStealing=true"/><transportConnector uri="${uri}"/>'),
        f'<beans>{broker().partition("?>")[2]}<import resource="jetty.xml"/></beans>',
        policy('<deadLetterStrategy><individualDeadLetterStrategy processExpired="false"/></deadLetterStrategy>'),
        bridge(listed("excluded", "a,pyxams.>")),
        bridge(listed("dynamicallyIncluded", "orders.>")),
        bridge(listed("staticallyIncluded", "orders"), 'staticBridge="true"'),
        every_address(
            "<address-full-policy>BLOCK</address-full-policy><slow-consumer-policy>KILL</slow-consumer-policy>"
        ),
        every_address("<expiry-delay>-1</expiry-delay><default-ring-size>-1</default-ring-size>"),
        core(all="<auto-create-queues>false</auto-create-queues><max-delivery-attempts>-1</max-delivery-attempts>"),
        core('<cluster-connection name="c"><address>!pyxams</address></cluster-connection>'),
    ],
    ids=lambda _: "",
)
def test_a_sound_file_raises_no_alarm(review, text):
    assert review(text) == []


def test_a_finding_has_the_line_the_setting_and_xml_that_cures_it(review):
    review(broker(policies('topic=">"', f'queue=">" {COLLECT} inactiveTimoutBeforeGC="600000"'), PURGING))
    [result] = review.results
    assert re.match("line 5: gcInactiveDestinations is true.*inactiveTimoutBeforeGC: 600 s", result["finding"])
    assert ElementTree.fromstring(result["remedy"]).attrib == {"queue": ">", "gcInactiveDestinations": "false"}
    assert review(broker(policies(result["remedy"]), PURGING)) == []


@pytest.mark.parametrize(
    ("queue", "alarm"),
    [("orders.new", False), ("orders.tmp.1", True), ("orders.tmp.kept", False), ("other", True), ("a.x.b", False)],
)
def test_the_most_specific_entry_decides_for_a_named_queue(review, queue, alarm):
    entries = [f'queue=">" {COLLECT}', 'queue="orders.>,a.*.b"', f'queue="orders.tmp.*" {COLLECT}']
    entries.append('queue="orders.tmp.kept"')
    for order in (entries, entries[::-1]):
        assert review(broker(policies(*order), PURGING), "--queue", queue) == ["collection problem"] * alarm


def test_artemis_merges_its_matches_and_never_deletes_a_declared_queue(review):
    drop, page = (f"<address-full-policy>{each}</address-full-policy>" for each in ("DROP", "PAGE"))
    text = core(
        all=SOUND_ADDRESS + drop, orders=page, pyxams=page, ActiveMQ=page, slow="<redelivery-delay>1</redelivery-delay>"
    )
    assert review(text, "--queue", "orders.new") == []
    assert review(text, "--queue", "slow.one") == ["dropping problem"]
    text = core(declared('<queue name="orders"/>'), all="<max-delivery-attempts>-1</max-delivery-attempts>")
    assert (review(text, "--queue", "orders"), review(text, "--queue", "b")) == ([], ["collection problem"])
    syntax = "<wildcard-addresses><delimiter>/</delimiter></wildcard-addresses>"
    text = core(syntax, orders=drop).replace("orders.#", "orders/#")
    assert (review(text, "--queue", "orders/a"), review(text, "--queue", "orders.a")) == (["dropping problem"], [])


def test_a_named_queue_is_followed_to_wherever_its_messages_go(review):
    composite = '<compositeQueue name="orders"><forwardTo><queue physicalName="behind"/></forwardTo></compositeQueue>'
    text = broker(composite + policies(f'queue="behind" {COLLECT}'), PURGING)
    assert (review(text, "--queue", "orders"), review(text, "--queue", "b")) == (["collection problem"], [])
    divert = (
        "<divert><address>a</address><forwarding-address>b</forwarding-address><exclusive>true</exclusive></divert>"
    )
    assert (review(core(divert), "--queue", "a"), review(core(divert), "--queue", "c")) == (["dropping warning"], [])
    text = core(declared('<queue name="new" purge-on-no-consumers="true"/><queue name="old"/>'))
    assert (review(text, "--queue", "new"), review(text, "--queue", "old")) == (["dropping problem"], [])
    text = core(ActiveMQ="<address-full-policy>DROP</address-full-policy>")
    assert review(text, "--queue", "orders") == ["dropping warning"]


def test_a_reference_to_a_bean_is_followed(review):
    bean = '<bean id="e" class="a.PolicyEntry"><property name="gcInactiveDestinations" value="true"/></bean>'
    circle = '<bean id="f" class="a.B" other="#f"/>'
    text = f'<beans>{bean}{circle}<broker {PURGING}><policyMap defaultEntry="#e"/></broker></beans>'
    assert review(text) == ["collection problem"]


@pytest.mark.parametrize(
    ("value", "findings"),
    [("${gc}", ["unknown"]), ("${gc:false}", ["unknown"]), ("${gc:true}", ["problem"]), ("#{a.b}", ["unknown"])],
)
def test_a_placeholder_is_never_taken_for_sound(review, value, findings, monkeypatch):
    monkeypatch.setenv("gc", "false")
    text = broker(policies(f'queue=">" gcInactiveDestinations="{value}"'), PURGING)
    assert review(text) == [f"collection {level}" for level in findings]
    assert review(text.replace(PURGING, "")) == []


def test_a_placeholder_in_a_pattern_may_match_a_named_queue(review):
    text = broker(policies(f'queue="${{team}}.>" {COLLECT}'), PURGING)
    assert review(text, "--queue", "orders.new") == ["collection unknown"]


def test_prefixes_beans_and_encodings_change_nothing(review):
    prefixed = """<beans xmlns:amq="http://activemq.apache.org/schema/core"><!-- é -->
        <amq:broker schedulePeriodForDestinationPurge="1" destinationPolicy="#policy"/>
        <bean id="policy" class="org.apache.activemq.broker.region.policy.PolicyMap">
          <property name="policyEntries"><list>
          <bean class="org.apache.activemq.broker.region.policy.PolicyEntry"><property name="queue" value="&gt;"/>
            <property name="gcInactiveDestinations"><value>true</value></property></bean>
        </list></property></bean></beans>"""
    for data in (
        prefixed.replace("\n", "\r\n").encode("utf-8-sig"),
        prefixed.encode("utf-16"),
        b'<?xml version="1.0" encoding="windows-1252"?>' + prefixed.encode("cp1252"),
    ):
        assert review(data) == ["collection problem"]


def test_another_file_is_never_opened_and_nothing_is_then_called_sound(review, cli, tmp_path):
    # Opening it would block.
    os.mkfifo(tmp_path / "other")
    for text in (
        f'<!DOCTYPE broker [<!ENTITY more SYSTEM "{tmp_path}/other">]><broker>&more;</broker>',
        f'<!DOCTYPE broker SYSTEM "{tmp_path}/other"><broker>&more;</broker>',
        f'<configuration><core><xi:include xmlns:xi="x" href="{tmp_path}/other"/></core></configuration>',
    ):
        review(text)
        assert {each["level"] for each in cli("doctor", "--broker-config", "b.xml", "--json").json} == {"unknown"}


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<broker password="hunter2">\n<plugins>\n</broker>', "b.xml, line 3: mismatched tag"),
        ("", "b.xml, line 1: no element found"),
        ("<broker>\n\0</broker>", "line 2"),
        ('<?xml version="1.0" encoding="nonsense"?><broker/>', "line 1"),
        (f'<!DOCTYPE broker [<!ENTITY e0 "ha">{LAUGHS}]><broker>&e10;</broker>', "made of other entities"),
        ("<a>" * 5000, "nested too deeply"),
        ("<project/>", "give activemq.xml or broker.xml"),
        (None, "cannot read b.xml"),
    ],
    ids=lambda each: "" if each is None or each.startswith("<") else each,
)
def test_a_broken_file_is_a_wrong_usage(cli, tmp_path, text, words):
    if text is not None:
        (tmp_path / "b.xml").write_text(text)
    ran = cli("doctor", "--broker-config", "b.xml", status=2)
    assert (words in ran.err, "hunter2" in ran.err, ran.out) == (True, False, "")


@pytest.mark.parametrize(
    ("text", "options", "findings"),
    [
        (broker(), [], ["cache problem"]),
        (broker(policies('queue=">" useCache="true"')), [], ["cache problem"]),
        (broker(policies('queue=">" useCache="${cache}"')), [], ["cache unknown"]),
        (broker(policies('queue=">" useCache="false"', 'queue="shop.>"')), [], ["cache warning"]),
        (broker(policies('queue=">" useCache="false"', 'queue="shop.>"')), ["--queue", "shop.a"], ["cache problem"]),
        (broker(policies('queue="shop.>" useCache="false"')), ["--queue", "shop.a"], []),
        (broker('<defaultEntry><policyEntry useCache="false"/></defaultEntry>'), [], []),
        (shipped("activemq.xml").read_text(), [], []),
    ],
    ids=lambda each: "",
)
def test_the_cursors_cache_is_named_unless_it_is_off_for_the_queue(review, text, options, findings):
    assert review(text, *options, cache=True) == findings


def test_the_files_text_stays_text_in_a_terminal(cli, tmp_path):
    (tmp_path / "b.xml").write_text(broker(policies(f'queue="a&#x9b;2J&#10;ok" {COLLECT}'), PURGING))
    out = cli("doctor", "--broker-config", "b.xml", status=3).out
    assert "2J" in out and "\x9b" not in out and "\nok are" not in out


def test_without_the_file_its_settings_are_said_to_be_unchecked(cli, classic6, artemis):
    for url, setting, file in (
        (classic6.url, "gcInactive", "activemq.xml"),
        (artemis.url, "auto-delete", "artemis.xml"),
    ):
        other = shipped("artemis.xml" if file == "activemq.xml" else "activemq.xml")
        for options, levels in (([], ["unknown"]), ([other], ["unknown"]), ([shipped(file)], [])):
            results = cli("doctor", url, *(["--broker-config", *options] if options else []), "--json").json
            assert [each["level"] for each in results if setting in each["finding"]] == levels


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    st.lists(st.sampled_from("ab*#"), min_size=1, max_size=5), st.lists(st.sampled_from("ab"), min_size=1, max_size=5)
)
def test_wildcards_agree_with_a_regular_expression(pattern, name):
    expression = "".join({"*": r"\w\.", "#": r"(\w\.)*"}.get(part, rf"{part}\.") for part in pattern)
    wildcards = Wildcards(many="#")
    assert wildcards.matches(".".join(pattern), ".".join(name)) == bool(re.fullmatch(expression, ".".join(name) + "."))
    assert wildcards.matches(".".join(pattern), wildcards.example(".".join(pattern)))
