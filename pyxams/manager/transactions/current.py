"""Which transaction is current in each thread and asyncio task. A new thread or task inherits none."""

import sys
import threading
import weakref
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyxams.manager.transactions.managed import Unit

# Not a WeakSet, which fails if one thread adds while another iterates.
_every_manager: "set[weakref.ref[Holders]]" = set()


def this_holder() -> object:
    # `current_task` raises outside a loop, which would cost more than all else here. The module may be half loaded.
    running = getattr(asyncio := sys.modules.get("asyncio"), "_get_running_loop", None)
    if running is not None and asyncio is not None and (loop := running()) is not None:
        return asyncio.current_task(loop) or threading.current_thread()
    return threading.current_thread()


def has_ended(holder: Any) -> bool:
    return not holder.is_alive() if isinstance(holder, threading.Thread) else bool(holder.done())


def current_units() -> "list[Unit]":
    """What is current here under any manager of the process, for code that was not handed a manager."""
    every = filter(None, (each() for each in list(_every_manager)))
    return [unit for holders in every if (unit := holders.current() or holders.cut_short())]


class Holders:
    def __init__(self) -> None:
        # More than one only where a superior has started several branches on a thread. The latest is current.
        self._stacks: dict[object, tuple[Unit, ...]] = {}
        self._lock = threading.Lock()
        # Each `with tm.transaction()` that is running, and where.
        self.blocks: dict[object, tuple[object, Unit]] = {}
        _every_manager.add(weakref.ref(self, _every_manager.discard))

    def current(self) -> "Unit | None":
        stack = self._stacks.get(this_holder())
        return stack[-1] if stack else None

    def cut_short(self) -> "Unit | None":
        """A transaction that the closing of the manager ended, while its block here runs on unaware."""
        blocks = list(self.blocks.values())
        return next((unit for holder, unit in blocks if unit.runtime.closed and holder is this_holder()), None)

    def bind(self, unit: "Unit") -> object:
        holder = this_holder()
        with self._lock:
            self._stacks[holder] = (*self._stacks.get(holder, ()), unit)
            unit.holders.append(holder)
        return holder

    def unbind(self, unit: "Unit", holder: object = None) -> None:
        """With no `holder`, from all of them."""
        with self._lock:
            for each in list(unit.holders) if holder is None else [holder] * (holder in unit.holders):
                unit.holders.remove(each)
                stack = list(self._stacks.pop(each))
                stack.remove(unit)
                if stack:
                    self._stacks[each] = tuple(stack)
