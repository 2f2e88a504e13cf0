"""Which transaction is current. It belongs to the code that began it: one holder, in one context.

The context keeps it from the next job of a pool's thread. The holder keeps it from a new task or thread, which may
start with a copy of the context.
"""

import weakref
from contextvars import ContextVar

from pyxams.errors import TransactionStateError
from pyxams.manager.commit.site import Site
from pyxams.manager.resources.holders import is_called_back, this_holder
from pyxams.manager.transactions.managed import Binding, ManagedTransaction

# The latest comes first. One manager has several only where a superior has started several branches on a thread.
_bindings: ContextVar[tuple[Binding, ...]] = ContextVar("pyxams_transactions", default=())
# An event loop's callbacks get a new context each, and so do a C or Java thread's. Their thread keeps the bindings.
_KEPT = "pyxams_bindings"


def of(site: Site) -> ManagedTransaction | None:
    holder = this_holder()
    for binding in _bindings.get():
        if (managed := binding.managed) is not None and managed.site is site and binding.holder is holder:
            return managed
    kept: tuple[Binding, ...] = getattr(holder, _KEPT, ())
    return next((each.managed for each in kept if each.managed and each.managed.site is site), None) if kept else None


def of_any_manager() -> list[ManagedTransaction]:
    """For code that was not handed a manager."""
    sites = {managed.site for binding in _here(this_holder()) if (managed := binding.managed)}
    return list(filter(None, map(of, sites)))


def required(site: Site, what: str) -> ManagedTransaction:
    site.check_process()
    if (managed := of(site)) is None:
        raise TransactionStateError(f"cannot use {what} outside a transaction; use 'with tm.transaction():'")
    return managed


def bind(managed: ManagedTransaction) -> Binding:
    binding = Binding(holder := this_holder(), managed)
    earlier = map(weakref.ref, bindings_of(managed)) if managed.bindings else ()
    managed.bindings = [*earlier, weakref.ref(binding)]
    _bindings.set(bindings := (binding, *[each for each in _here(holder) if each.managed and each.holder is holder]))
    if hasattr(holder, _KEPT) or is_called_back(holder):
        setattr(holder, _KEPT, bindings)
    return binding


def keep_on_thread() -> None:
    """From now on this thread's transactions are current in whichever context it runs."""
    holder = this_holder()
    setattr(holder, _KEPT, tuple(each for each in _here(holder) if each.managed and each.holder is holder))


def unbind(managed: ManagedTransaction) -> None:
    """Everywhere, and from any thread."""
    for each in managed.bindings:
        if binding := each():
            binding.managed = None


def holders(managed: ManagedTransaction) -> list[object]:
    return [binding.holder for each in managed.bindings if (binding := each()) and binding.managed]


def bindings_of(managed: ManagedTransaction) -> list[Binding]:
    return [binding for each in managed.bindings if (binding := each()) and binding.managed]


def _here(holder: object) -> tuple[Binding, ...]:
    kept: tuple[Binding, ...] = getattr(holder, _KEPT, ())
    return tuple(dict.fromkeys(_bindings.get() + kept)) if kept else _bindings.get()
