"""Mixed messages from Classic to Artemis, through kills of the command. `make migration` runs the full size."""

import os
import random
import subprocess
import time
from collections import Counter

import pyxams
from pyxams.manager.log import xids
from tests.cli.conftest import COMMAND
from tests.support import outside
from tests.support.clients import take
from tests.support.proxy import Proxy

MESSAGES, KILLS = (10_000, 60) if os.environ.get("PYXAMS_MIGRATION") == "full" else (400, 3)


def mixed(number, serialised):
    bodies = [
        f"text {number} 😀",
        number.to_bytes(4) + bytes(range(256)),
        {"number": number, "share": 0.5, "paid": True, "note": "é", "raw": b"\0"},
        [number, "two", 3.0, False],
        serialised,
        "",
        None,
    ]
    properties = {"number": number, "share": number / 4, "odd": number % 2 == 1, "note": f"a:b\n{number}"}
    return {"body": bodies[number % 7], "properties": properties, "correlation_id": f"c{number}", "type": "order"}


def passing(count):
    """True of the chunk in which that many messages have gone by. Each has the same type."""
    seen = []
    return lambda chunk: seen.append(chunk.count(b"order")) or sum(seen) >= count


def test_each_message_arrives_once_and_intact(classic6, artemis, java_peer, connect, queue, name):
    seed = int(os.environ.get("SEED", random.randrange(10**6)))
    print(f"SEED={seed}")
    chance = random.Random(seed)
    session = connect(classic6.openwire_url).session()
    java_peer.send(classic6.openwire_url, f"{queue}.object", "an object", kind="object")
    with session.transaction():
        [sample] = take(session.consumer(f"{queue}.object"))
    assert isinstance(sample.body, pyxams.SerializedObject)
    sent = [mixed(number, sample.body) for number in range(MESSAGES)]
    with session.transaction():
        for fields in sent:
            session.send(queue, **fields)

    with Proxy(artemis.openwire_port) as proxy:
        urls = [classic6.openwire_url, queue, proxy.url_for(artemis.url), queue]
        command = [*COMMAND, "move", *urls, "--name", name, "--batch-size", "10", "--wait", "0.5"]
        caught_in_doubt = 0
        for _ in range(KILLS):
            # Timed from a message on its way to the target, so that the kills are spread over the work.
            rule = proxy.on(passing(chance.randint(1, MESSAGES // (KILLS + 3))), "forwarded", lambda: None)
            with subprocess.Popen(command) as process:
                try:
                    rule.wait()
                    time.sleep(chance.uniform(0, 0.03))
                    assert process.poll() is None
                finally:
                    process.kill()
            caught_in_doubt += bool(in_doubt(connect, name, classic6.openwire_url, artemis.url))
        subprocess.run(command, check=True, timeout=240)

    print(f"{MESSAGES} messages, {KILLS} kills, of which {caught_in_doubt} left a branch in doubt")
    assert in_doubt(connect, name, classic6.openwire_url, artemis.url) == []
    assert outside.bodies(classic6, queue) == []
    with connect(artemis.url).session() as session, session.transaction():
        arrived = take(session.consumer(queue), MESSAGES)
    assert outside.bodies(artemis, queue) == []
    assert Counter(message.properties["number"] for message in arrived) == Counter(range(MESSAGES))
    for message in arrived:
        fields = sent[message.properties["number"]]
        assert {field: getattr(message, field) for field in fields} == fields


def in_doubt(connect, name, *urls):
    listed = []
    for url in urls:
        with connect(url) as connection:
            listed += connection.xa_session().xa_resource.recover()
    return [xid for xid in listed if xids.is_named(xid, xids.digest(name))]
