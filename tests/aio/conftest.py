"""Runs `async def` tests. Each also shows that pyxams.aio waits for no server on the loop, and leaks no thread."""

import asyncio
import inspect
import sys
import threading
import traceback

import pytest

from pyxams.client.dialer import Dialer
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.libpq import Line
from pyxams.databases.mysql import MysqlLink
from pyxams.databases.pool import Pool
from pyxams.databases.sqlite import SqliteLink
from pyxams.databases.standstill import running_loop
from pyxams.transports.link import Link
from tests.manager.conftest import log, make_shop  # noqa: F401
from tests.support.waiting import wait_for

WAITS = {
    Link: ("write", "wait"),
    Dialer: ("_redial",),
    Line: ("exchange",),
    MysqlLink: ("execute",),
    SqliteLink: ("_run",),
    Pool: ("take",),
    DatabaseBranch: ("work",),
}


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    complaints = []

    async def main():
        asyncio.get_running_loop().set_exception_handler(lambda _, context: complaints.append(context))
        async with asyncio.timeout(120):
            await pyfuncitem.obj(**{name: pyfuncitem.funcargs[name] for name in pyfuncitem._fixtureinfo.argnames})

    asyncio.run(main())
    assert complaints == []
    return True


def _is_called_by_aio():
    """The innermost caller that is not the blocking core."""
    frame = sys._getframe(2)
    while frame and not frame.f_globals["__name__"].startswith(("tests.", "pyxams.aio", "sqlalchemy")):
        frame = frame.f_back
    return frame is not None and not frame.f_globals["__name__"].startswith("tests.")


@pytest.fixture(autouse=True)
def blockages(monkeypatch):
    found = []

    def watched(original):
        def call(*arguments, **options):
            if running_loop() and _is_called_by_aio():
                found.append("".join(traceback.format_stack(limit=12)))
            return original(*arguments, **options)

        return call

    for owner, names in WAITS.items():
        for name in names:
            monkeypatch.setattr(owner, name, watched(getattr(owner, name)))
    yield found
    assert found == []
    wait_for(lambda: not any(each.name == "pyxams aio" for each in threading.enumerate()))
