"""Who is running this code: an asyncio task, a greenlet or a thread."""

import sys
import threading
from typing import Any

from pyxams.databases.standstill import running_loop

# Quicker than asking `threading`, which each transaction would do many times.
_local = threading.local()


def this_thread() -> object:
    """A greenlet counts as a thread, except for the first of each real one."""
    getcurrent = "greenlet" in sys.modules and getattr(sys.modules["greenlet"], "getcurrent", None)
    if getcurrent and getcurrent().parent is not None:
        return getcurrent()
    try:
        return _local.thread
    except AttributeError:
        _local.thread = threading.current_thread()
        return _local.thread


def this_holder() -> object:
    return ((loop := running_loop()) and sys.modules["asyncio"].current_task(loop)) or this_thread()


def is_called_back(holder: object) -> bool:
    """Whether it is a thread that Python did not start, or an event loop's outside any task."""
    return isinstance(holder, threading.Thread) and (type(holder).__name__ == "_DummyThread" or bool(running_loop()))


def has_ended(holder: Any) -> bool:
    if isinstance(holder, threading.Thread):
        return not holder.is_alive()
    return bool(holder.dead if hasattr(holder, "dead") else holder.done())
