"""Which transaction is current. It belongs to the code that began it: one holder, in one context.

The context keeps it from the next job of a pool's thread. The holder keeps it from a new task or thread, which may
start with a copy of the context.
"""

import weakref
from collections.abc import Iterable
from contextvars import ContextVar

from pyxams.errors import TransactionStateError
from pyxams.manager.commit.site import Site
from pyxams.manager.resources.holders import is_called_back, this_holder
from pyxams.manager.transactions.managed import Binding, ManagedTransaction

# The latest comes first. One manager has several only where a superior has started several branches on a thread.
_bindings: ContextVar[tuple[Binding, ...]] = ContextVar("pyxams_transactions", default=())
# An event loop's callbacks get a new context each, and so do a C or Java thread's. Their thread keeps the bindings.
_of_callbacks: weakref.WeakKeyDictionary[object, tuple[Binding, ...]] = weakref.WeakKeyDictionary()


def of(site: Site) -> ManagedTransaction | None:
    holder = this_holder()
    return _find(_bindings.get(), site, holder) or _find(_of_callbacks.get(holder, ()), site, holder)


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
    managed.bindings = [*map(weakref.ref, bindings_of(managed)), weakref.ref(binding)]
    _bindings.set(bindings := (binding, *[each for each in _here() if each.managed and each.holder is binding.holder]))
    if is_called_back(binding.holder):
        _of_callbacks[binding.holder] = bindings
    return binding


def unbind(managed: ManagedTransaction) -> None:
    """Everywhere, and from any thread."""
    for binding in bindings_of(managed):
        binding.managed = None


def holders(managed: ManagedTransaction) -> list[object]:
    return [binding.holder for binding in bindings_of(managed)]


def bindings_of(managed: ManagedTransaction) -> list[Binding]:
    return [binding for each in managed.bindings if (binding := each()) and binding.managed]


def _find(bindings: tuple[Binding, ...], site: Site, holder: object) -> ManagedTransaction | None:
    for binding in bindings:
        if (managed := binding.managed) is not None and managed.site is site and binding.holder is holder:
            return managed
    return None


def _here() -> Iterable[Binding]:
    return dict.fromkeys(_bindings.get() + _of_callbacks.get(this_holder(), ()))
