"""A disk that can lose its power: an ext4 image on a loop device. It needs root."""

import contextlib
import fcntl
import os
import shutil
import signal
import struct
import subprocess
import tempfile
from pathlib import Path

import psutil

from tests.support.databases import has_ended
from tests.support.waiting import wait_for

_EXT4_IOC_SHUTDOWN = 0x8004587D
# Write out neither data nor the file system's own journal.
_NO_LOG_FLUSH = 2


class Disk:
    def __init__(self, gigabytes=4):
        # Not under pytest's own folder, which PostgreSQL's user could not enter.
        self._home = Path(tempfile.mkdtemp(prefix="pyxams-disk-")).resolve()
        self._home.chmod(0o755)
        self._image, self.folder = self._home / "image", self._home / "mount"
        self.folder.mkdir()
        with self._image.open("wb") as image:
            image.truncate(gigabytes * 2**30)
        subprocess.run(["mkfs.ext4", "-q", self._image], check=True)
        self.mount()

    def mount(self):
        subprocess.run(["mount", "-o", "loop", self._image, self.folder], check=True)

    def sync(self):
        subprocess.run(["sync", "--file-system", self.folder], check=True)

    def lose_power(self):
        """What is not synced is lost, and every later write fails."""
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            # On a folder that is not mounted, the call would take down the machine's own disk.
            device = os.fstat(descriptor).st_dev
            backing = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file")
            assert backing.exists() and backing.read_text().strip() == str(self._image), "not on this disk's image"
            fcntl.ioctl(descriptor, _EXT4_IOC_SHUTDOWN, struct.pack("I", _NO_LOG_FLUSH))
        finally:
            os.close(descriptor)

    def unmount(self):
        """A killed process may hold its files for a moment longer."""
        wait_for(lambda: subprocess.run(["umount", self.folder], capture_output=True).returncode == 0)

    def close(self):
        if self.folder.is_mount():
            self.unmount()
        shutil.rmtree(self._home)


def freeze(pid):
    """Stop a process and its children, so that none sees its disk fail and says so."""
    parent = psutil.Process(pid)
    _stop(parent)
    for child in parent.children(recursive=True):
        _stop(child)


def _stop(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        process.send_signal(signal.SIGSTOP)
        wait_for(lambda: has_ended(process) or process.status() == psutil.STATUS_STOPPED)
