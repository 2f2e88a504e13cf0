"""Celery tasks whose rows, tasks and messages take effect exactly once."""

try:
    import celery  # noqa: F401
except ImportError as error:
    raise ImportError("pyxams.contrib.celery needs Celery; install pyxams with the extra [celery]") from error

import pyxams.contrib.kombu  # noqa: F401
from pyxams.contrib.celery._task import ExactlyOnceTask

__all__ = ["ExactlyOnceTask"]
