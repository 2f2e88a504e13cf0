"""What is public stays as it is, says what it does, and loads little."""

import inspect
import subprocess
import sys

from tests import surface


def test_the_public_signatures_and_the_command_line_are_the_pinned_ones():
    assert surface.lines() == surface.PINNED.read_text().splitlines()


def test_every_public_class_and_function_has_a_docstring():
    explainable = (inspect.isclass, inspect.isroutine, lambda value: isinstance(value, property))
    bare = [
        path
        for path, value in surface.public_objects()
        if any(kind(value) for kind in explainable) and not inspect.getdoc(value)
    ]
    assert bare == []


def run(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60, check=True).stdout


def test_importing_the_package_loads_no_driver_framework_or_protocol():
    loaded = {name.partition(".")[0] for name in run("import pyxams, sys; print(*sys.modules)").split()}
    heavy = {"stomp", "sqlite3", "ssl", "psycopg", "pymysql", "kombu", "celery", "django", "sqlalchemy", "jpype"}
    assert not loaded & (heavy | {"asyncio", "transaction", "opentelemetry", "docker", "jgo"})


def test_asyncio_is_loaded_by_the_first_use_of_pyxams_aio_and_not_by_a_blocking_manager():
    script = "import pyxams, sys; pyxams.TransactionManager; a = 'asyncio' in sys.modules; pyxams.aio.connect"
    assert run(f"{script}; print(a, 'asyncio' in sys.modules)") == "False True\n"


WITHOUT_LINUX = """
import importlib, os, pkgutil, platformdirs, select, selectors, signal, socket, subprocess, sys
for module in ("fcntl", "pwd", "grp", "resource", "termios"):
    sys.modules[module] = None
for owner, names in (
    (os, ("fdatasync", "register_at_fork", "fork", "geteuid", "getuid")),
    (socket, ("TCP_QUICKACK",)),
    (select, ("poll", "epoll")),
    (selectors, ("PollSelector", "EpollSelector")),
    (signal, ("SIGKILL", "SIGSTOP", "SIGPIPE")),
):
    for name in names:
        delattr(owner, name)
import pyxams
for layer in ("client", "transports", "manager", "aio", "cli"):
    package = importlib.import_module("pyxams." + layer)
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        print(importlib.import_module(module.name).__name__)
"""


def test_the_core_imports_without_what_only_linux_has():
    assert "pyxams.transports.stomp.journal" in run(WITHOUT_LINUX).split()
