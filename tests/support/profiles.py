"""The configurations under `broker/`, which are as people run them, and Artemis with further settings."""

import xml.etree.ElementTree as ET

from pyxams.testing import Broker, java
from pyxams.testing.files import shipped
from pyxams.testing.ports import HOST

PROFILES = ("classic-managed", "classic-jdbc", "artemis-created")
PASSWORD = "not-secret"


class Profile(Broker):
    """Its URLs have the application's login.

    - idle: milliseconds after which classic-managed collects a queue
    - cache: False turns Classic's cursor cache off, as doctor advises
    - database: the store of classic-jdbc
    - artemis: XML to merge into the <core> of artemis-created, where the user "shop" has the role "shop"
    """

    def __init__(self, profile, folder, *, idle=None, cache=True, database=None, artemis=None):
        self.kind, self.config = profile.partition("-")[0], shipped(f"{profile}.xml")
        self.user = {"classic-managed": "shop", "artemis-created": "admin"}.get(profile)
        if self.user:
            self.admin = ("admin", PASSWORD)
        # The machine's disk may be more than 90% full.
        properties = {"password": PASSWORD, "disk": 100}
        if database:
            properties["jdbc"] = f"jdbc:postgresql://{HOST}:{database.server.port}/{database.name}?user=postgres"
        options = [f"-Dpyxams.{name}={value}" for name, value in properties.items()]
        if self.kind == "artemis":
            options.append(f"-Djava.security.auth.login.config={_write_logins(folder)}")
        if idle and profile == "classic-managed":
            text = self.config.read_text().replace('GC="600000"', f'GC="{idle}"')
            self.config = folder / self.config.name
            self.config.write_text(text.replace('Purge="10000"', f'Purge="{idle // 10}"'))
        if not cache:
            self.config = _without_cache(self.config, folder / "uncached.xml")
        if artemis:
            self.config = _merge(self.config, artemis, folder / "broker.xml")
        super().__init__(kind=self.kind, config=self.config, java_options=[*java.QUICK_START, *options])

    @property
    def stomp_url(self):
        return self._with_login(super().stomp_url)

    @property
    def openwire_url(self):
        return self._with_login(super().openwire_url)

    def _with_login(self, url):
        return url.replace("//", f"//{self.user}:{PASSWORD}@") if self.user else url


def _without_cache(original, path):
    text, entry = original.read_text(), '<policyEntry queue=">"'
    if entry not in text:
        policy = f'<policyMap><policyEntries>{entry} maxBrowsePageSize="2147483647"/></policyEntries></policyMap>'
        text = text.replace(
            "<persistenceAdapter>", f"<destinationPolicy>{policy}</destinationPolicy><persistenceAdapter>"
        )
    path.write_text(text.replace(entry, f'{entry} useCache="false"'))
    return path


def _write_logins(folder):
    (folder / "users.properties").write_text(f"admin={PASSWORD}\nshop={PASSWORD}\n")
    (folder / "roles.properties").write_text("amq=admin\nshop=shop\n")
    (folder / "login.config").write_text(
        """activemq { org.apache.activemq.artemis.spi.core.security.jaas.PropertiesLoginModule required
            org.apache.activemq.jaas.properties.user="users.properties"
            org.apache.activemq.jaas.properties.role="roles.properties"; };"""
    )
    return folder / "login.config"


def _merge(original, additions, path):
    ET.register_namespace("", "urn:activemq:core")
    tree = ET.parse(original)
    core = tree.getroot()[0]
    for addition in ET.fromstring(f'<core xmlns="urn:activemq:core">{additions}</core>'):
        if (section := core.find(addition.tag)) is None:
            core.append(addition)
        else:
            section.extend(addition)
    tree.write(path)
    return path
