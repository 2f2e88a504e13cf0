"""Pinned jars: downloaded once, and checked against their SHA-256 at every use."""

import hashlib
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from pyxams.errors import Error
from pyxams.testing.files import cache

_COPY_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy"
_MAVEN_SECONDS = 900


class DownloadError(Error):
    """A pinned jar cannot be had."""


@dataclass(frozen=True)
class PinnedJar:
    group: str
    artifact: str
    version: str
    sha256: str

    @property
    def filename(self) -> str:
        return f"{self.artifact}-{self.version}.jar"

    def matches(self, file: Path) -> bool:
        return file.is_file() and hashlib.sha256(file.read_bytes()).hexdigest() == self.sha256


def read_pins(listing: Path) -> list[PinnedJar]:
    pins = []
    for line in listing.read_text(encoding="utf-8").splitlines():
        if line.strip() and not line.startswith("#"):
            coordinates, sha256 = line.split()
            group, artifact, version = coordinates.split(":")
            pins.append(PinnedJar(group, artifact, version, sha256))
    return pins


def fetch(*listings: Path) -> list[Path]:
    """The verified jars that the listings name. Those missing from the cache, or damaged there, are downloaded."""
    folder = cache("jars")
    pins = [pin for listing in listings for pin in read_pins(listing)]
    if missing := [pin for pin in pins if not pin.matches(folder / pin.filename)]:
        _download(missing, folder)
    return [folder / pin.filename for pin in pins]


def _download(pins: Sequence[PinnedJar], folder: Path) -> None:
    maven = shutil.which("mvn")
    _report(f"downloading {len(pins)} jars with {'mvn' if maven else 'jgo'} into {folder}")
    with tempfile.TemporaryDirectory(dir=folder, prefix="partial-") as name:
        staging = Path(name)
        downloads = _with_maven(maven, pins, staging) if maven else _with_jgo(pins, staging)
        for number, (pin, file) in enumerate(downloads, 1):
            if not pin.matches(file):
                raise DownloadError(f"{pin.filename} does not have its pinned SHA-256, {pin.sha256}; it was not kept")
            file.replace(folder / pin.filename)
            _report(f"[{number}/{len(pins)}] {pin.filename}")


def _report(text: str) -> None:
    print(f"pyxams: {text}", file=sys.stderr, flush=True)


def _with_maven(maven: str, pins: Sequence[PinnedJar], staging: Path) -> Iterator[tuple[PinnedJar, Path]]:
    """Maven comes first because it knows the user's mirrors, proxies and credentials."""
    items = "".join(
        f"<artifactItem><groupId>{pin.group}</groupId><artifactId>{pin.artifact}</artifactId>"
        f"<version>{pin.version}</version></artifactItem>"
        for pin in pins
    )
    (staging / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion><groupId>pyxams</groupId><artifactId>jars</artifactId>"
        "<version>1</version><build><plugins><plugin><artifactId>maven-dependency-plugin</artifactId><configuration>"
        f"<outputDirectory>jars</outputDirectory><artifactItems>{items}</artifactItems>"
        "</configuration></plugin></plugins></build></project>"
    )
    log = staging / "maven.log"
    # Maven's own repository is not safe for two writers, and parallel test workers all begin with a download.
    with closing(_lock(staging.parent / "maven.lock")), log.open("wb") as output:
        command = [maven, "--batch-mode", _COPY_GOAL]
        process = subprocess.Popen(command, cwd=staging, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        try:
            _follow(process, log)
        finally:
            process.kill()
            process.wait()
    if process.returncode:
        lines = log.read_text(errors="replace").splitlines() or [f"exit status {process.returncode}"]
        raise DownloadError(f"mvn failed: {next((line for line in lines if 'ERROR' in line), lines[-1])}")
    return ((pin, staging / "jars" / pin.filename) for pin in pins)


def _follow(process: subprocess.Popen[bytes], log: Path) -> None:
    started = time.monotonic()
    while (elapsed := time.monotonic() - started) < _MAVEN_SECONDS:
        try:
            process.wait(3)
        except subprocess.TimeoutExpired:
            fetched = log.read_bytes().count(b"Downloaded from")
            _report(f"mvn {f'has fetched {fetched} files' if fetched else 'is starting'} ({elapsed + 3:.0f} s)")
        else:
            return
    raise DownloadError(f"mvn did not finish in {_MAVEN_SECONDS} s")


def _lock(file: Path) -> sqlite3.Connection:
    """A lock between processes that works on every platform and ends with its holder."""
    connection = sqlite3.connect(file, timeout=_MAVEN_SECONDS, isolation_level=None)
    try:
        connection.execute("begin exclusive")
    except sqlite3.Error as error:
        connection.close()
        raise DownloadError(f"cannot lock {file}: {error}") from error
    return connection


def _with_jgo(pins: Sequence[PinnedJar], staging: Path) -> Iterator[tuple[PinnedJar, Path]]:
    try:
        from jgo.maven import MavenContext
    except ImportError:
        raise DownloadError("there is neither mvn on PATH nor the Python package jgo to download with") from None
    context = MavenContext(repo_cache=staging)
    for pin in pins:
        try:
            file = context.project(pin.group, pin.artifact).at_version(pin.version).artifact().resolve()
        except (OSError, RuntimeError) as error:
            raise DownloadError(f"jgo could not fetch {pin.filename}: {error}") from error
        yield pin, file
