"""ActiveMQ Classic with TLS, rights, limits or a shared store. The `new_variant` fixture starts one."""

import ssl
import xml.etree.ElementTree as ET
from xml.sax.saxutils import quoteattr

import trustme
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

from pyxams.testing import Broker
from pyxams.testing.files import shipped
from pyxams.testing.ports import HOST

_CORE = "http://activemq.apache.org/schema/core"
_BEANS = "http://www.springframework.org/schema/beans"
# Any principal serves as a group, and this one needs no further jar.
_GROUP = "com.sun.security.auth.UserPrincipal"
_STORE_PASSWORD = "not-secret"


class Certificates:
    """A new authority, with a server certificate for "localhost" (and not for 127.0.0.1) and a client certificate.

    `ca`, `client_cert` and `client_key` are PEM files.
    """

    def __init__(self, folder):
        authority = trustme.CA()
        client = authority.issue_cert("client.invalid")
        self.ca, self.client_cert, self.client_key = (folder / name for name in ("ca.pem", "client.pem", "client.key"))
        authority.cert_pem.write_to_path(self.ca)
        client.cert_chain_pems[0].write_to_path(self.client_cert)
        client.private_key_pem.write_to_path(self.client_key)
        server = authority.issue_cert("localhost")
        self.key_store = _write_store(folder / "server.p12", server.private_key_pem, server.cert_chain_pems[0])
        # Java trusts the certificate of a key entry, which is simpler to write than its own kind of trusted entry.
        self.trust_store = _write_store(folder / "trusted.p12", authority.private_key_pem, authority.cert_pem)

    def context(self, client_certificate=False):
        context = ssl.create_default_context(cafile=self.ca)
        if client_certificate:
            context.load_cert_chain(self.client_cert, self.client_key)
        return context


def _write_store(file, key, certificate):
    key = serialization.load_pem_private_key(key.bytes(), None)
    certificate = x509.load_pem_x509_certificate(certificate.bytes())
    encryption = serialization.BestAvailableEncryption(_STORE_PASSWORD.encode())
    file.write_bytes(pkcs12.serialize_key_and_certificates(b"key", key, certificate, None, encryption))
    return file


class Variant(Broker):
    """`broker/activemq.xml` with any of these changes. Sizes are in bytes.

    - tls: adds the connectors of `tls_url`, and `certificates`
    - users: {name: password}; nobody else may connect, except `admin`, whom `outside` uses
    - rights: {destination: {"read" | "write" | "admin": [names]}}, where a destination is a queue's name or
      "/topic/name" and may hold wildcards. "admin" is the right to create. Without `rights`, users may do anything
    - memory_limit, store_limit: producers block beyond these. The first is for each queue
    - max_frame_size: for every connector
    - connector_options: more of the plain connectors' query, such as "allowLinkStealing=true"
    - store: a KahaDB folder that another broker may share
    - edit: a function that changes the <broker> element, perhaps with `element`
    """

    def __init__(
        self,
        folder,
        *,
        tls=False,
        users=None,
        rights=None,
        memory_limit=None,
        store_limit=None,
        max_frame_size=None,
        connector_options=None,
        store=None,
        edit=None,
        **options,
    ):
        config = folder / "activemq.xml"
        config.touch()
        super().__init__(config=config, **options)
        beans = ET.parse(shipped("activemq.xml")).getroot()
        broker = beans.find("{*}broker")
        # Queues start with Classic's own defaults, so that an entry which a test adds is the one that applies.
        entries = broker.find(".//{*}policyEntries")
        for entry in entries.findall("*[@queue]"):
            entries.remove(entry)
        frame_limit = max_frame_size and f"wireFormat.maxFrameSize={max_frame_size}"
        for connector in broker.find("{*}transportConnectors"):
            connector.set("uri", _with_query(connector.get("uri"), frame_limit, connector_options))
        if tls:
            self._add_tls(broker, folder, frame_limit)
        if users:
            self.admin = ("outside", "outside-password")
            _add_security(broker, {**users, self.admin[0]: self.admin[1]}, rights, self.admin[0])
        if memory_limit:
            # With the default cursor, messages would move to disk and producers would never block.
            policy = f"""<policyEntry queue=">" memoryLimit="{memory_limit}" producerFlowControl="true">
                <pendingQueuePolicy><vmQueueCursor/></pendingQueuePolicy></policyEntry>"""
            broker.find(".//{*}policyEntries").append(element(policy))
        kahadb = broker.find(".//{*}kahaDB")
        if store_limit:
            broker.find(".//{*}storeUsage/{*}storeUsage").set("limit", str(store_limit))
            # Room comes back only as whole journal files are deleted.
            kahadb.attrib.update(journalMaxFileLength=str(store_limit // 8), cleanupInterval="500")
        if store:
            kahadb.set("directory", str(store))
            kahadb.append(element('<locker><shared-file-locker lockAcquireSleepInterval="100"/></locker>'))
        if edit:
            edit(broker)
        ET.ElementTree(beans).write(config, encoding="UTF-8")

    def tls_url(self, transport, client_certificate=False):
        """The URL of the "stomp" or "openwire" TLS connector that does, or does not, demand a client certificate."""
        return self._tls_urls[transport, client_certificate]

    def _add_tls(self, broker, folder, frame_limit):
        self.certificates = certificates = Certificates(folder)
        context = f"""<sslContext><sslContext
            keyStore="{certificates.key_store}" keyStoreType="PKCS12" keyStorePassword="{_STORE_PASSWORD}"
            trustStore="{certificates.trust_store}" trustStoreType="PKCS12" trustStorePassword="{_STORE_PASSWORD}"
            /></sslContext>"""
        broker.append(element(context))
        self._tls_urls = {}
        for transport, scheme in (("stomp", "stomp+ssl"), ("openwire", "ssl")):
            for demands in (False, True):
                port = self._reserve()
                self._tls_urls[transport, demands] = f"{scheme}://localhost:{port}"
                uri = _with_query(f"{scheme}://{HOST}:{port}", frame_limit, demands and "needClientAuth=true")
                connector = element(f'<transportConnector name="tls-{port}" uri={quoteattr(uri)}/>')
                broker.find("{*}transportConnectors").append(connector)


def element(xml):
    """Parse one element of the broker's schema. The prefix `b:` is Spring's."""
    return ET.fromstring(f'<wrapper xmlns="{_CORE}" xmlns:b="{_BEANS}">{xml}</wrapper>')[0]


def _with_query(uri, *options):
    query = "&".join(filter(None, options))
    return f"{uri}?{query}" if query else uri


def _add_security(broker, users, rights, admin):
    passwords = "".join(f"<b:entry key={quoteattr(name)} value={quoteattr(word)}/>" for name, word in users.items())
    groups = "".join(
        f"""<b:entry key={quoteattr(name)}><b:set>
            <b:bean class="{_GROUP}"><b:constructor-arg value={quoteattr(name)}/></b:bean></b:set></b:entry>"""
        for name in users
    )
    authentication = f"""<b:bean class="org.apache.activemq.security.SimpleAuthenticationPlugin">
        <b:property name="userPasswords"><b:map>{passwords}</b:map></b:property>
        <b:property name="userGroups"><b:map>{groups}</b:map></b:property></b:bean>"""
    authorisation = ""
    if rights is not None:
        only_admin = {"read": [admin], "write": [admin], "admin": [admin]}
        # Every connection creates advisory topics.
        grants = [
            (">", only_admin),
            ("/topic/>", only_admin),
            ("/topic/ActiveMQ.Advisory.>", dict.fromkeys(only_admin, users)),
        ]
        entries = "".join(_entry(destination, grant) for destination, grant in [*grants, *rights.items()])
        authorisation = f"""<authorizationPlugin><map><authorizationMap>
            <authorizationEntries>{entries}</authorizationEntries></authorizationMap></map></authorizationPlugin>"""
    broker.append(element(f"<plugins>{authentication}{authorisation}</plugins>"))


def _entry(destination, grant):
    kind = "topic" if destination.startswith("/topic/") else "queue"
    granted = " ".join(f"{right}={quoteattr(','.join(names))}" for right, names in grant.items() if names)
    name = quoteattr(destination.removeprefix(f"/{kind}/"))
    return f'<authorizationEntry groupClass="{_GROUP}" {kind}={name} {granted}/>'


class SharedStore:
    """Two brokers on one store. `active` serves; `standby` waits for the store's lock, with its ports closed."""

    def __init__(self, active, standby):
        self.active, self.standby = active, standby
        active.start()
        standby._spawn()

    def fail_over(self):
        """Kill the active broker, wait until the other serves, and make the killed one the standby."""
        self.active.kill()
        self.standby._await_start()
        self.active, self.standby = self.standby, self.active
        self.standby._spawn()
