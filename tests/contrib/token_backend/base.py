"""A Django backend that makes a password for each connection, as those for a cloud's logins do."""

from django.db.backends.postgresql import base


class DatabaseWrapper(base.DatabaseWrapper):
    def get_connection_params(self):
        return super().get_connection_params() | self.settings_dict["LOGIN"]()
