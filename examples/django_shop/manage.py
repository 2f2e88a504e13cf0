"""A Django project whose worker turns each order into a row and an invoice, exactly once.

pip install '.[django]'
python examples/django_shop/manage.py migrate
python examples/django_shop/manage.py pyxams_consume orders shop.billing.invoice

With the `celery` extra, from this folder:

celery -A shop.tasks worker
python manage.py shell -c "from shop.tasks import place; place('order-1')"
"""

import os
import sys

from django.core.management import execute_from_command_line

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "shop.settings")
execute_from_command_line(sys.argv)
