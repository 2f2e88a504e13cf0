"""The brokers and the database that contenders share, loaded and checked without pyxams' client."""

import contextlib
import random
import string
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from benchmarks import machine
from benchmarks.delay import DelayLine
from benchmarks.table import DELAY
from pyxams.testing import Broker
from pyxams.testing.ports import HOST
from tests.support import outside
from tests.support.postgresql import PostgreSQL
from tests.support.redis import Redis

SINK = "bench.out"
_FILLER = "".join(random.Random(0).choices(string.ascii_letters, k=1014))
_LANE = 10**8
_TABLES = """
create table invoices (id bigint primary key, body text not null);
create table outbox (id bigserial primary key, body text not null)
"""


class WrongOutputError(Exception):
    """A run did not do the work that it was timed for."""


def body(number: int) -> str:
    return f"{number:010}{_FILLER}"


def bodies(lane: int, start: int, stop: int) -> Iterator[str]:
    return (body(lane * _LANE + number) for number in range(start, stop))


def source(lane: int) -> str:
    return f"bench.in.{lane}"


def compare(what: str, found: Iterable[object], expected: Iterable[object]) -> None:
    difference = Counter(found)
    difference.subtract(expected)
    if any(difference.values()):
        raise WrongOutputError(f"{what}: {(-difference).total()} missing, {(+difference).total()} repeated or unknown")


class Stage(contextlib.ExitStack):
    def __init__(self, broker_options: Sequence[str] = ("-Xms1g", "-Xmx4g")) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="pyxams-bench-")))
        self._options = broker_options
        self.broker = self._classic = self.enter_context(Broker(java_options=broker_options))
        self._lines: dict[int, DelayLine] = {}

    @cached_property
    def _artemis(self) -> Broker:
        return self.enter_context(Broker(kind="artemis", java_options=self._options))

    def choose(self, *, artemis: bool) -> None:
        self.broker = self._artemis if artemis else self._classic

    @cached_property
    def database(self) -> Any:
        server = PostgreSQL(max_prepared_transactions=100)
        self.callback(server.close)
        server.start()
        database = self.enter_context(server.database("bench"))
        for setting in ("fsync", "synchronous_commit", "full_page_writes"):
            if database.query(f"show {setting}") != [("on",)]:
                raise RuntimeError(f"PostgreSQL has {setting} off")
        database.query(_TABLES)
        return database

    @cached_property
    def redis(self) -> Any:
        """It syncs each write before it answers, as the broker does."""
        server = Redis(appendonly="yes", appendfsync="always")
        self.callback(server.close)
        server.start()
        return server

    def describe(self) -> dict[str, str]:
        facts = {**machine.describe(self.folder), "ActiveMQ": str(self._classic.version)}
        if "database" in vars(self):
            facts["PostgreSQL"] = self.database.query("show server_version")[0][0].split()[0]
        if "redis" in vars(self):
            with self.redis.client() as client:
                facts["Redis"] = client.info()["redis_version"]
        return facts

    def url(self, transport: str, *, delayed: bool = False) -> str:
        scheme, port = ("stomp", self.broker.stomp_port) if transport == "stomp" else ("tcp", self.broker.openwire_port)
        return f"{scheme}://{HOST}:{self._far(port) if delayed else port}"

    def database_url(self, *, delayed: bool) -> str:
        port = self.database.server.port
        return str(self.database.url.replace(f":{port}/", f":{self._far(port) if delayed else port}/"))

    def _far(self, port: int) -> int:
        if port not in self._lines:
            self._lines[port] = self.enter_context(contextlib.closing(DelayLine(port, DELAY)))
        return self._lines[port].port

    def load(self, lanes: int, count: int, *, database: bool) -> None:
        if database:
            self.database.query("truncate invoices, outbox")
        for lane in range(lanes):
            for start in range(0, count, 50_000):
                outside.put(self.broker, source(lane), bodies(lane, start, min(count, start + 50_000)))

    def check(self, loaded: int, handled: Sequence[int], *, database: bool) -> None:
        """Each input is still queued, or else has one persistent output and one row. This empties the queues."""
        outputs = outside.drain(self.broker, SINK)
        left = [text for lane in range(len(handled)) for text in outside.bodies(self.broker, source(lane))]
        sent = [frame.body for frame in outputs]
        everything = [text for lane in range(len(handled)) for text in bodies(lane, 0, loaded)]
        compare("outputs and the inputs left", sent + left, everything)
        if len(sent) != sum(handled):
            raise WrongOutputError(f"{sum(handled)} messages were timed as handled, and {len(sent)} came out")
        if any(frame.headers.get("persistent") != "true" for frame in outputs):
            raise WrongOutputError("an output is not persistent")
        if database:
            rows = self.database.query("select id, body from invoices")
            compare("rows", rows, [(int(text[:10]), text) for text in sent])
            compare("branches in doubt", self.database.prepared(), [])
