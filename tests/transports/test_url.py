import ssl
import traceback

import pytest

import pyxams
from pyxams.transports.url import parse_url, redact
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("stomp://host", "stomp://host:61613"),
        (" TCP://ann:p%40ss@[::1]:5/ ", "tcp://[::1]:5"),
        ("ssl://host", "ssl://host:61617"),
        ("stomp+nio+ssl://host", "stomp+ssl://host:61614"),
        ("failover:(ssl://a:1, ssl://u:p@b:2)", "failover:(ssl://a:1,ssl://b:2)"),
        ("failover://(tcp://a:1)?randomize=false", "failover:(tcp://a:1)"),
        ("failover:tcp://a:1,tcp://b:2", "failover:(tcp://a:1,tcp://b:2)"),
    ],
)
def test_urls_are_read_as_users_write_them(url, expected):
    assert str(parse_url(url)) == redact(url) == expected


def test_credentials_are_decoded_and_kept_out_of_a_repr():
    url = parse_url("stomp://a%20n:p%40ss@host")
    assert (url.endpoints[0].user, url.endpoints[0].password) == ("a n", "p@ss")
    assert "p@ss" not in repr(url)


def test_failover_options_are_in_milliseconds():
    url = parse_url("failover:(tcp://a)?timeout=3000&maxReconnectDelay=500&maxReconnectAttempts=-1&randomize=False")
    assert (url.timeout, url.max_delay, url.max_attempts, url.randomize) == (3, 0.5, None, False)


@pytest.mark.parametrize("url", ["failover:(tcp://a)?priorityBackup=true", "failover:(tcp://a?priorityBackup=1)"])
def test_an_option_that_is_not_honoured_is_named(url):
    with pytest.warns(UserWarning, match="priorityBackup"):
        parse_url(url)


@pytest.mark.parametrize(
    "url",
    [
        *("", "localhost:61613", "amqp://u:secret@h", "stomp://", "stomp://u:secret/x@h", "stomp://u:secret@h:port"),
        *("stomp://u:1?secret@h", "stomp://u:1#secret@h", "failover:()", "failover:(tcp://u:secret,x@h)"),
        *("failover:(tcp://u:secret@a,stomp://b)", "failover:(tcp://u:secret@a", "failover:(tcp://a)?timeout=soon"),
    ],
)
def test_a_bad_url_is_refused_without_showing_its_password(url):
    with pytest.raises(pyxams.UsageError) as refusal:
        parse_url(url)
    assert "secret" not in "".join(traceback.format_exception(refusal.value)) + redact(url)


@pytest.mark.parametrize(
    "options", [{"name": "a.b"}, {"name": ""}, {"timeout": 0}, {"heartbeat": -1}, {"client_id": ""}, {"password": 5}]
)
def test_bad_options_are_refused_before_any_socket_opens(options):
    with pytest.raises(pyxams.UsageError):
        pyxams.connect("stomp://127.0.0.1:0", **options)


@pytest.mark.parametrize(
    "url",
    [
        *(
            "tcp://a?sslEnabled=true",
            "stomp://a?ssl=true",
            "stomp://a?useSSL",
            "tcp://a?tls=1",
            "ssl://a?sslEnabled=true",
        ),
        *("tcp://a?verifyHost=true;sslEnabled=true", "failover:(tcp://a,tcp://b)?nested.sslEnabled=TRUE"),
        *("failover:(ssl://a?socket.verifyHostName=true)", "tcp://a?ssl-mode=REQUIRED"),
        *("tcp://a?ha=true?sslEnabled=true", "tcp://a?ha=true,sslEnabled=true"),
        "failover:(tcp://a)?verifyHost=true&sslEnabled=true",
    ],
)
@pytest.mark.filterwarnings("ignore:pyxams does not honour")
def test_an_option_that_asks_for_tls_gets_it(url):
    assert all(endpoint.tls for endpoint in parse_url(url).endpoints)


@pytest.mark.parametrize("transport", ["stomp", "tcp"])
def test_no_byte_leaves_in_plain_text_when_an_option_asks_for_tls(classic6, transport):
    with Proxy(classic6.stomp_port if transport == "stomp" else classic6.openwire_port, record=True) as proxy:
        with pytest.raises(pyxams.Error):
            pyxams.connect(f"{transport}://ann:secret@127.0.0.1:{proxy.port}?sslEnabled=true", timeout=1)
        assert wait_for(lambda: proxy.requests).startswith(b"\x16\x03") and b"secret" not in proxy.requests


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("ssl://a?trustStorePath=/x&trustStorePassword=secret", "trustStorePath"),
        ("ssl://a?socket.enabledProtocols=TLSv1.3", "enabledProtocols"),
        ("failover:(ssl://a)?nested.socket.enabledCipherSuites=X", "enabledCipherSuites"),
        ("tcp://a?socket.verifyHostName=true", "verifyHostName"),
        ("ssl://a?ssl=/etc/ca.pem", "'ssl'"),
        ("tcp://a?transport.verifyPeer=true", "verifyPeer"),
        ("failover:tcp://u:123?secret@a:61616", "percent-encode"),
        ("tcp://a?jms.password=secret", "jms.password"),
        ("tcp://u:secret@a:1,tcp://b:2", r"failover:\("),
        ("(tcp://a:1,tcp://b:2)?ha=true", r"failover:\("),
        ("tcp://a:1,b:2", r"failover:\("),
        ("failover:(a:1,b:2)", "each member"),
        ("failover:(tcp://a:1?x=y,b:2)", "each member"),
        ("amqps://u:secret@a", "only STOMP and OpenWire"),
        ("stomps://a", "TLS is spelled"),
        ('"tcp://a"', "quotes"),
    ],
)
def test_a_url_from_another_stack_is_refused_by_its_cause(url, cause):
    with pytest.raises(pyxams.UsageError, match=cause) as refusal:
        parse_url(url)
    assert "secret" not in str(refusal.value)


def test_a_context_may_not_skip_the_check_that_the_url_asks_for():
    with pytest.raises(pyxams.UsageError, match="host name"):
        pyxams.connect("ssl://127.0.0.1:0?verifyHost=true", ssl_context=ssl._create_unverified_context())


@pytest.mark.filterwarnings("ignore:pyxams does not honour")
def test_members_may_end_in_a_comma_have_one_in_an_option_and_share_a_login():
    url = parse_url("failover:(ssl://u:p@a:1?socket.enabledProtocols=TLSv1.2,TLSv1.3, ssl://b:2,ssl://v:q@c:3,)")
    assert [(each.host, each.user, each.password) for each in url.endpoints] == [
        ("a", "u", "p"),
        ("b", "u", "p"),
        ("c", "v", "q"),
    ]
    assert parse_url("tcp://u:a,b@host").endpoints[0].password == "a,b"


def test_a_login_that_was_meant_for_tls_is_not_given_to_a_plain_member():
    assert [each.password for each in parse_url("failover:(ssl://u:p@a,tcp://b,ssl://c)").endpoints] == ["p", None, "p"]


@pytest.mark.parametrize("option", ["jms.trustAllPackages=true", "protocols=OPENWIRE", "socket.verifyHostName=false"])
def test_an_option_that_asks_for_no_security_is_only_named(option):
    with pytest.warns(UserWarning, match="does not honour"):
        parse_url(f"ssl://a?{option}")
