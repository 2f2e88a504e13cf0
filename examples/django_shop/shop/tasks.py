import os

from celery import Celery
from django.apps import apps
from django.conf import settings

from pyxams.contrib.celery import ExactlyOnceTask
from pyxams.contrib.django import atomic, manager

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "shop.settings")
app = Celery("shop")
app.config_from_object("django.conf:settings", namespace="CELERY")


@app.task(base=ExactlyOnceTask)
def invoice(order):
    """It runs inside atomic, and takes effect once however often it is delivered."""
    apps.get_model("shop.Invoice").objects.create(body=order)
    manager().session("mq").send(settings.INVOICES_QUEUE, f"invoice for {order}")


@atomic
def place(order):
    """The task is sent if and only if this commits."""
    invoice.delay_on_commit(order)
