"""Commits Django's ORM writes and messages together, with Django's own connection as the last resource.

`manage.py check` names:

- `pyxams.E001`: a wrong key of `PYXAMS`, `AUTOCOMMIT` off, or a database that pyxams cannot use.
- `pyxams.W001`: `ATOMIC_REQUESTS`.
- `pyxams.W002`: an SQLite `journal_mode` with which a crash leaves half a commit.
- `pyxams.W003`: models whose writes go to another alias, as by `DATABASE_ROUTERS`.
- `pyxams.W004`: a Celery broker whose tasks cannot join `atomic`.
- `pyxams.W005`: with `--database`, a PostgreSQL that has `fsync` off.

The migrations make pyxams's tables, so the application needs no right to create any. They have no models, and `flush`
and `dumpdata` leave them alone. The manager's own connections ask your backend for their login each time, so one that
makes its own password works.

As round a request, `pyxams_consume` clears the query log, closes the caches, and closes each alias's connection if that
is broken or older than `CONN_MAX_AGE`. The request signals are not sent, and `close_old_connections()` leaves the
connection of `atomic` alone. Its `redelivery` policy goes in the broker's entry of `RESOURCES`.
"""

from pyxams.contrib.django._atomic import atomic
from pyxams.contrib.django._settings import manager

__all__ = ["atomic", "manager"]
