"""Chooses the jars that make up a broker: the pinned ones, or those of an installed ActiveMQ."""

import os
import sys
from pathlib import Path

from pyxams.errors import Error, UsageError
from pyxams.testing.files import shipped
from pyxams.testing.jars import DownloadError, fetch

DEBIAN_HOME = Path("/usr/share/activemq")
_DEBIAN_LOGGER = Path("/usr/share/java/slf4j-simple.jar")
_HOW_TO_DOWNLOAD = "Check the network, and install Maven or pyxams with its 'broker' extra"


def artemis_jars() -> list[Path]:
    try:
        return fetch(shipped("artemis.jars"))
    except DownloadError as error:
        raise Error(f"cannot download Artemis: {error}. {_HOW_TO_DOWNLOAD}.") from error


def classic_jars(home: Path | None, *, reads_xml: bool, on_jdbc: bool = False) -> list[Path]:
    if home is not None:
        return _installed(home)
    if named := os.environ.get("ACTIVEMQ_HOME"):
        return _installed(Path(named).absolute(), "ACTIVEMQ_HOME=")
    try:
        return fetch(*map(shipped, ["classic.jars", *["spring.jars"] * reads_xml, *["jdbc.jars"] * on_jdbc]))
    except DownloadError as error:
        if not is_installed(DEBIAN_HOME):
            raise Error(
                f"cannot download ActiveMQ: {error}. {_HOW_TO_DOWNLOAD}; or install ActiveMQ itself "
                "(apt install activemq, or unpack a release and set ACTIVEMQ_HOME)."
            ) from error
        print(f"pyxams: {error}; using the ActiveMQ in {DEBIAN_HOME} instead", file=sys.stderr)
        return _installed(DEBIAN_HOME)


def is_installed(home: Path) -> bool:
    return any(home.glob("lib/activemq-broker*.jar"))


def _installed(home: Path, named_by: str = "") -> list[Path]:
    if not is_installed(home):
        raise UsageError(
            f"{named_by}{home} is not an ActiveMQ Classic installation: it has no lib/activemq-broker*.jar"
        )
    jars = [*sorted(home.glob("lib/*.jar")), *sorted(home.glob("lib/optional/*.jar"))]
    if home.resolve() == DEBIAN_HOME:
        # Debian's own logger says nothing without a configuration file.
        jars = [_DEBIAN_LOGGER, *(jar for jar in jars if not jar.name.startswith("slf4j-log4j"))]
    return [jar for jar in jars if jar.exists()]
