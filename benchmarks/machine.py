"""What the machine is, and what a sync and a round trip cost on it."""

import os
import platform
import re
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import psutil  # type: ignore[import-untyped]

from pyxams.testing import java
from pyxams.testing.ports import HOST

_ECHO = """
import socket, sys
link = socket.socket(fileno=int(sys.argv[1]))
while data := link.recv(4096):
    link.sendall(data)
"""


def describe(folder: Path) -> dict[str, str]:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.resolve().is_relative_to(mount.mountpoint)]
    runtime = subprocess.run([java.find_java(), "--version"], capture_output=True, text=True, timeout=60).stdout
    return {
        "processor": f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}",
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "system": platform.system(),
        "file system": max(reversed(mounts), key=lambda mount: len(mount.mountpoint)).fstype,
        "Python": platform.python_version(),
        "Java": runtime.split()[1],
    }


def stolen_seconds() -> float:
    """A counter of the time for which a virtual machine's cores had work and the host ran something else."""
    return float(getattr(psutil.cpu_times(), "steal", 0))


def sync_seconds(folder: Path) -> float:
    """The cheapest durable write: 2 KiB into a file that already has its blocks."""
    sync = getattr(os, "fdatasync", os.fsync)
    with (folder / "probe").open("wb", buffering=0) as file:
        for _ in range(200):
            file.write(bytes(2048))
        os.fsync(file.fileno())
        file.seek(0)
        return _median(lambda: (file.write(b"x" * 2048), sync(file.fileno())))


def round_trip_seconds() -> float:
    """1 KiB to another process and back, over loopback."""
    with socket.create_server((HOST, 0)) as listener, socket.create_connection(listener.getsockname(), 30) as near:
        with listener.accept()[0] as far:
            far.setblocking(True)
            echo = subprocess.Popen([sys.executable, "-c", _ECHO, str(far.fileno())], pass_fds=[far.fileno()])
        seconds = _median(lambda: (near.send(bytes(1024)), near.recv(4096)))
    echo.wait(30)
    return seconds


def _median(step: Callable[[], object]) -> float:
    times = []
    for _ in range(200):
        started = time.perf_counter()
        step()
        times.append(time.perf_counter() - started)
    return statistics.median(times)
