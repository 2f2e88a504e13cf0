from django.apps import AppConfig
from django.core import checks

from pyxams.contrib.django import _checks


class PyxamsConfig(AppConfig):  # type: ignore[misc]
    name = "pyxams.contrib.django"
    label = "pyxams"
    verbose_name = "pyxams"

    def ready(self) -> None:
        checks.register(_checks.check)
