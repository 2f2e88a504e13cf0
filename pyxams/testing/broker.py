"""A real broker in a child process."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Literal, Self

from pyxams.errors import Error, UsageError
from pyxams.testing import java
from pyxams.testing.files import shipped
from pyxams.testing.installation import artemis_jars, classic_jars
from pyxams.testing.ports import HOST, Reservation, check_free, check_number
from pyxams.testing.process import BrokerProcess

_START_SECONDS = 120
_STOP_SECONDS = 30


class Broker:
    """ActiveMQ Classic or Artemis, persistent and bound to loopback. It never outlives this process.

    `home` is an installed ActiveMQ Classic to run in place of the pinned one. `data` is a folder to keep the store
    in; without it the store is temporary. A port that is not given is a free one. `config` is the broker's own XML,
    which must use `${pyxams.data}`, `${pyxams.stomp.port}` and `${pyxams.openwire.port}`. `java_options` replace the
    JVM options that favour a quick start.

    `home` defaults to `ACTIVEMQ_HOME`, and must be 5.17 or later. Start a `config` from `broker/activemq.xml` or
    `broker/artemis.xml`. The pinned jars hold the core broker, KahaDB, STOMP, simple logins and a JDBC store on
    PostgreSQL; for more, such as the web console, give `home` too. Pass `java_options=[]` to measure speed.

    It has the attributes `kind`, `version` (None before the first start), `stomp_port`, `openwire_port`, and the paths
    `data` and `log`. Its ports are kept from other brokers while it is down.
    """

    def __init__(
        self,
        *,
        kind: Literal["classic", "artemis"] = "classic",
        home: str | os.PathLike[str] | None = None,
        data: str | os.PathLike[str] | None = None,
        stomp_port: int | None = None,
        openwire_port: int | None = None,
        config: str | os.PathLike[str] | None = None,
        java_options: Sequence[str] | None = None,
    ) -> None:
        if kind not in ("classic", "artemis"):
            raise UsageError(f"kind must be 'classic' or 'artemis', not {kind!r}")
        if kind == "artemis" and home is not None:
            raise UsageError("home names an installed ActiveMQ Classic, and does not go with Artemis")
        if config is not None and not os.path.isfile(config):
            raise UsageError(f"the configuration {os.fspath(config)} is not a file")
        if data is not None and os.path.exists(data) and not os.path.isdir(data):
            raise UsageError(f"data must be a folder, and {os.fspath(data)} is not")
        if isinstance(java_options, str):
            raise UsageError("java_options must be a list of options, not one string")
        check_number("stomp_port", stomp_port)
        check_number("openwire_port", openwire_port)
        if stomp_port and stomp_port == openwire_port:
            raise UsageError(f"STOMP and OpenWire cannot share port {stomp_port}")

        self._home = None if home is None else Path(home).absolute()
        self._config = None if config is None else Path(config).absolute()
        self._java_options = java.QUICK_START if java_options is None else tuple(java_options)
        self._command: list[str] = []
        self._process: BrokerProcess | None = None
        self._held = ExitStack()
        self._scratch = Path(tempfile.mkdtemp(prefix="pyxams-broker-"))
        self._held.callback(shutil.rmtree, self._scratch, ignore_errors=True)
        self._release = weakref.finalize(self, _release, os.getpid(), self._held)
        self._keeps_data = data is not None

        self.kind = kind
        self.data = self._scratch if data is None else Path(data).absolute()
        self.log = self.data / "broker.log"
        self.stomp_port = stomp_port or self._reserve()
        self.openwire_port = openwire_port or self._reserve()
        self.version: str | None = None

    @property
    def stomp_url(self) -> str:
        """The `stomp://` URL."""
        return f"stomp://{HOST}:{self.stomp_port}"

    @property
    def openwire_url(self) -> str:
        """The `tcp://` URL."""
        return f"tcp://{HOST}:{self.openwire_port}"

    @property
    def url(self) -> str:
        """STOMP on Classic. OpenWire on Artemis, whose STOMP cannot receive in a transaction."""
        return self.stomp_url if self.kind == "classic" else self.openwire_url

    @property
    def pid(self) -> int | None:
        """The id of the broker's process, or None while it is not running."""
        return self._process.pid if self._process and self._process.running else None

    def start(self) -> None:
        """Start the broker unless it is running, and return once it accepts connections."""
        if self.pid is None:
            self._spawn()
            self._await_start()

    def stop(self) -> None:
        """Shut the broker down in good order. Its data and ports stay for the next `start`."""
        if process := self._process:
            process.stop(_STOP_SECONDS)
            self._process = None

    def kill(self) -> None:
        """End the broker with SIGKILL. Its data and ports stay for the next `start`."""
        if process := self._process:
            process.kill()
            self._process = None

    def restart(self) -> None:
        """Kill the broker if it is running, and start it on the same data and ports."""
        self.kill()
        self.start()

    def close(self) -> None:
        """End the broker for good, and delete its data if that was temporary."""
        if self._keeps_data:
            self.stop()
        else:
            self.kill()
        self._release()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Broker {self.kind} {self.url} pid={self.pid}>"

    def _reserve(self) -> int:
        reservation = Reservation()
        self._held.callback(reservation.release)
        return reservation.port

    def _spawn(self) -> None:
        if not self._release.alive:
            raise UsageError("this broker is closed; make a new one")
        self.kill()
        check_free(self.stomp_port)
        check_free(self.openwire_port)
        try:
            self._command = self._command or self._make_command()
            self.data.mkdir(parents=True, exist_ok=True)
            self._process = BrokerProcess(self._command, self.log)
            self._held.callback(self._process.kill)
        except OSError as error:
            raise Error(f"cannot start the broker: {error}") from error

    def _await_start(self) -> None:
        assert self._process is not None
        try:
            self.version = self._process.answer(_START_SECONDS)
        except BaseException:
            self.kill()
            raise

    def _make_command(self) -> list[str]:
        runtime = java.find_java()
        if self.kind == "classic":
            launcher, config = "ClassicLauncher", self._config
            on_jdbc = config is not None and b"<jdbcPersistenceAdapter" in config.read_bytes()
            jars = classic_jars(self._home, reads_xml=config is not None, on_jdbc=on_jdbc)
        else:
            launcher, config = "ArtemisLauncher", self._config or shipped("artemis.xml")
            jars = artemis_jars()
        built = java.build(runtime, [shipped(f"{launcher}.java"), shipped("Launcher.java")], jars)
        properties = {
            "pyxams.parent": os.getpid(),
            "pyxams.scratch": self._scratch,
            "pyxams.data": self.data,
            "pyxams.stomp.port": self.stomp_port,
            "pyxams.openwire.port": self.openwire_port,
            "java.net.preferIPv4Stack": "true",
            "org.slf4j.simpleLogger.showDateTime": "true",
            # Artemis would log every send and acknowledgement.
            "org.slf4j.simpleLogger.log.org.apache.activemq.audit": "warn",
            "org.slf4j.simpleLogger.dateTimeFormat": "HH:mm:ss.SSS",
        }
        if config is not None:
            # Classic takes a URL with two slashes for a remote file, and refuses it.
            properties["pyxams.config"] = config.as_uri().replace("file:///", "file:/", 1)
        definitions = [f"-D{name}={value}" for name, value in properties.items()]
        return [runtime, *definitions, *self._java_options, "-cp", java.classpath([built, *jars]), launcher]


def _release(owner: int, held: ExitStack) -> None:
    # A fork that exits must leave its parent's broker alone.
    if os.getpid() == owner:
        held.close()
