import os

INSTALLED_APPS = ["pyxams.contrib.django", "shop"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "django_shop.db"}}
if "PGDATABASE" in os.environ:  # libpq reads PGHOST, PGUSER and the rest by itself
    DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}}

PYXAMS = {
    "NAME": os.environ.get("SHOP_NAME", "django_shop"),
    "RESOURCES": {"mq": os.environ.get("SHOP_BROKER", "tcp://localhost:61616")},
}
INVOICES_QUEUE = os.environ.get("SHOP_INVOICES", "invoices")

CELERY_BROKER_URL = PYXAMS["RESOURCES"]["mq"]
CELERY_BROKER_TRANSPORT = "pyxams.contrib.kombu:Transport"
CELERY_TASK_DEFAULT_QUEUE = PYXAMS["NAME"]
