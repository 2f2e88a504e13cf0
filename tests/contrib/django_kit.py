"""Django in this process, on a shop's database and broker."""

import contextlib

import django
import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import connections, models

from pyxams.contrib.django import _settings, manager

if not settings.configured:
    settings.configure(INSTALLED_APPS=["pyxams.contrib.django"], LOGGING_CONFIG=None, TIME_ZONE=None, USE_TZ=False)
    django.setup()

NOTHING = {"orders": [], "rows": [], "invoices": []}
on_both = pytest.mark.parametrize("shop", ["sqlite", "postgresql_stock"], indirect=True)
on_postgresql = pytest.mark.parametrize("shop", ["postgresql_stock"], indirect=True)


class Invoice(models.Model):
    body = models.TextField(primary_key=True)

    class Meta:
        app_label = "shop"
        db_table = "invoices"


def use_database(given, alias="default"):
    connections.close_all()
    with contextlib.suppress(AttributeError):
        del connections[alias]
    connections.settings[alias] = connections.configure_settings({"default": given})["default"]


def database_settings(db):
    if db.url.startswith("sqlite"):
        return {"ENGINE": "django.db.backends.sqlite3", "NAME": db.path}
    place = {"HOST": "127.0.0.1", "PORT": db.server.port, "USER": db.server.user}
    return {"ENGINE": "django.db.backends.postgresql", "NAME": db.name, **place}


@pytest.fixture
def shop(request, make_shop):
    shop = make_shop(getattr(request, "param", "sqlite"))
    shop.db.query("create unique index one_each on invoices (body)")
    use_database(database_settings(shop.db))
    settings.PYXAMS = {"NAME": shop.name, "RESOURCES": {"mq": shop.target.url}}
    settings.INVOICES = shop.invoices
    call_command("migrate", verbosity=0)
    yield shop
    _settings._close()
    connections.close_all()
    connections.settings.pop("other", None)


def bill(body):
    Invoice.objects.create(body=body)
    manager().session("mq").send(settings.INVOICES, body)


def both(*bodies):
    return {"orders": [], "rows": sorted(bodies), "invoices": sorted(bodies)}


def example_project(shop, programs):
    programs.environment |= {"SHOP_NAME": shop.name, "SHOP_BROKER": shop.target.url, "SHOP_INVOICES": shop.invoices}
    programs.environment.pop("PGDATABASE", None)
    if shop.db.url.startswith("sqlite"):
        shop.db.path = programs.folder / "django_shop.db"
    else:
        server = shop.db.server
        place = {"PGHOST": "127.0.0.1", "PGPORT": str(server.port), "PGUSER": server.user}
        programs.environment |= {**place, "PGDATABASE": shop.db.name}
    programs.example("django_shop/manage.py", "migrate")
    shop.rows = lambda: [body for (body,) in shop.db.query("select body from shop_invoice")]
