"""Which transaction is current. It belongs to the code that began it: one holder, in one context.

The context keeps it from the next job of a pool's thread. The holder keeps it from a new task or thread, which may
start with a copy of the context.
"""

import weakref
from contextvars import ContextVar

from pyxams.errors import TransactionStateError
from pyxams.manager.commit.site import Site
from pyxams.manager.resources.holders import this_holder
from pyxams.manager.transactions.managed import Binding, ManagedTransaction

# The latest comes first. One manager has several only where a superior has started several branches on a thread.
_bindings: ContextVar[tuple[Binding, ...]] = ContextVar("pyxams_transactions", default=())
# A thread that C or Java started gets a new context at each call into Python, so it keeps its own.
_of_foreign_threads: weakref.WeakKeyDictionary[object, tuple[Binding, ...]] = weakref.WeakKeyDictionary()


def of(site: Site) -> ManagedTransaction | None:
    for binding in _here():
        if (managed := binding.managed) is not None and managed.site is site and binding.holder is this_holder():
            return managed
    return None


def of_any_manager() -> list[ManagedTransaction]:
    """For code that was not handed a manager."""
    sites = {managed.site for binding in _here() if (managed := binding.managed)}
    return list(filter(None, map(of, sites)))


def required(site: Site, what: str) -> ManagedTransaction:
    site.check_process()
    if (managed := of(site)) is None:
        raise TransactionStateError(f"cannot use {what} outside a transaction; use 'with tm.transaction():'")
    return managed


def bind(managed: ManagedTransaction) -> Binding:
    binding = Binding(this_holder(), managed)
    managed.bindings = [*map(weakref.ref, _live(managed)), weakref.ref(binding)]
    _bindings.set(bindings := (binding, *[each for each in _here() if each.managed and each.holder is binding.holder]))
    if type(binding.holder).__name__ == "_DummyThread":
        _of_foreign_threads[binding.holder] = bindings
    return binding


def unbind(managed: ManagedTransaction) -> None:
    """Everywhere, and from any thread."""
    for binding in _live(managed):
        binding.managed = None


def holders(managed: ManagedTransaction) -> list[object]:
    return [binding.holder for binding in _live(managed)]


def _here() -> tuple[Binding, ...]:
    return _bindings.get() or _of_foreign_threads.get(this_holder(), ())


def _live(managed: ManagedTransaction) -> list[Binding]:
    return [binding for each in managed.bindings if (binding := each()) and binding.managed]
