"""The brokers under test, and the pairs of broker and transport."""

import contextlib
import functools
import hashlib
import os
import shutil
import signal
from dataclasses import dataclass

import pytest

from pyxams.errors import Error
from pyxams.testing import Broker, java
from pyxams.testing.files import cache, shipped
from pyxams.testing.installation import DEBIAN_HOME, is_installed
from tests.support import outside

TARGETS = ("classic6-stomp", "classic5-stomp", "classic6-openwire", "classic5-openwire", "artemis-openwire")


@dataclass(frozen=True)
class Target:
    id: str
    broker: Broker

    @property
    def flavour(self):
        return self.id.split("-")[0]

    @property
    def transport(self):
        return self.id.split("-")[1]

    @property
    def kind(self):
        return self.broker.kind

    @property
    def url(self):
        return self.broker.stomp_url if self.transport == "stomp" else self.broker.openwire_url


def options_for(flavour):
    """The `Broker` options that select "classic6", "classic5" or "artemis"."""
    if flavour == "classic5" and not is_installed(DEBIAN_HOME):
        pytest.skip("needs Debian's ActiveMQ 5: apt install activemq")
    return {"classic6": {}, "classic5": {"home": DEBIAN_HOME}, "artemis": {"kind": "artemis"}}[flavour]


@functools.cache
def quick_options_for(flavour):
    """`options_for`, with an archive of the broker's loaded classes that nearly halves each restart.

    A JVM ignores an archive that no longer fits its jars.
    """
    options = options_for(flavour)
    makings = [java.find_java().encode(), *(file.read_bytes() for file in sorted(shipped(".").iterdir()))]
    archive = cache("built") / f"{flavour}-{hashlib.sha256(b''.join(makings)).hexdigest()[:16]}.jsa"
    if not archive.exists():
        partial = archive.with_suffix(f".{os.getpid()}")
        # Not every runtime can write one.
        with contextlib.suppress(Error, FileNotFoundError):
            with Broker(**options, java_options=[*java.QUICK_START, f"-XX:ArchiveClassesAtExit={partial}"]) as broker:
                outside.put(broker, "rehearsal", ["message"])
                outside.drain(broker, "rehearsal")
                broker.stop()
            partial.replace(archive)
    return (
        {**options, "java_options": [*java.QUICK_START, f"-XX:SharedArchiveFile={archive}"]}
        if archive.exists()
        else options
    )


def start_as(flavour, broker):
    broker.start()
    # After a failed download the fall-back would pass ActiveMQ 5 off as 6.
    expected = {"classic6": "6.", "classic5": "5.", "artemis": "2."}[flavour]
    assert broker.version.startswith(expected), f"{flavour} turned out to be version {broker.version}"
    return broker


class SharedBrokers:
    """One broker of each flavour, started when first asked for."""

    def __init__(self):
        self._brokers = {}

    def running(self, flavour):
        if flavour not in self._brokers:
            self._brokers[flavour] = Broker(**quick_options_for(flavour))
        broker = self._brokers[flavour]
        if broker.pid:
            # An earlier test may have left it paused, or have sent it a SIGKILL that has yet to land.
            os.kill(broker.pid, signal.SIGCONT)
            if not _answers(broker):
                broker.kill()
        return start_as(flavour, broker)

    def close(self):
        for broker in self._brokers.values():
            broker.close()


def _ask(broker, request):
    broker._process.request(request)
    return broker._process.answer(60)


def _answers(broker):
    try:
        return _ask(broker, "ping") == "ping"
    except Error:
        return False


def heap_used(broker):
    """Bytes of the broker's heap in use after a full collection."""
    return int(_ask(broker, "heap"))


def queue_names(broker):
    """The sorted names of the broker's queues."""
    return sorted(filter(None, _ask(broker, "queues").split("\t")))


def has_index(broker):
    return (broker.data / "kahadb").exists()


def rebuild_index(broker):
    """Restart Classic without KahaDB's index, so that it reads its whole journal again."""
    broker.kill()
    (broker.data / "kahadb" / "db.data").unlink()
    (broker.data / "kahadb" / "db.redo").unlink(missing_ok=True)
    broker.start()


def wipe(broker):
    """Restart the broker on the same ports with an empty store."""
    broker.kill()
    for entry in broker.data.iterdir():
        if entry.is_dir():
            shutil.rmtree(entry)
    broker.start()
