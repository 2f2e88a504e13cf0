import select
import socket
import threading
import time

import pytest

import pyxams
from pyxams.transports.link import Link
from pyxams.transports.polling import poller
from pyxams.transports.settings import ConnectionSettings, Endpoint
from tests.support.waiting import wait_for


@pytest.fixture(params=["poll", "select"])
def _either_call(request, monkeypatch):
    if request.param == "select":
        monkeypatch.delattr(select, "poll")


@pytest.fixture
def pair(_either_call):
    """A link that postpones each byte but "!", the other end of its socket, and the bytes as they are dealt with."""
    handled = []

    def handle(byte):
        if byte == "?":
            raise pyxams.BrokerError("unreadable")
        handled.append(byte)

    def feed(data):
        for byte in data.decode():
            handle(byte) if byte == "!" else link.postponed.append(lambda byte=byte: handle(byte))

    with socket.create_server(("127.0.0.1", 0)) as server:
        link = Link(
            Endpoint(protocol="openwire", host="127.0.0.1", port=server.getsockname()[1]), ConnectionSettings(), feed
        )
        with server.accept()[0] as far:
            # The background thread would catch up by itself.
            link._reads = _Restless()
            yield link, far, handled
            link.fail("the test is over")


class _Restless(int):
    """A count of reads that never looks idle."""

    def __add__(self, other):
        return self

    def __ne__(self, other):
        return True


def test_what_is_postponed_waits_for_the_next_wait_and_keeps_its_order(pair):
    link, far, handled = pair
    far.sendall(b"ab!c")
    link.expect(lambda: "!" in handled, "the answer")
    assert handled == ["!"]
    link.expect(lambda: "c" in handled, "the rest")
    assert handled == ["!", "a", "b", "c"]


def test_an_idle_link_catches_up_by_itself(pair):
    link, far, handled = pair
    far.sendall(b"a!")
    link.expect(lambda: "!" in handled, "the answer")
    link._reads = 0
    wait_for(lambda: handled == ["!", "a"])


def test_a_wait_with_no_time_reads_and_catches_up(pair):
    link, far, handled = pair
    assert not link.has_unread()
    far.sendall(b"a")
    wait_for(link.has_unread)
    assert link.wait(lambda: handled, 0)


def test_a_sleeper_gets_what_the_reader_left_postponed(pair):
    link, far, handled = pair
    reader = threading.Thread(target=link.wait, args=(lambda: "!" in handled, 30))
    reader.start()
    wait_for(lambda: link._reading)
    threading.Thread(target=lambda: (wait_for(lambda: link._sleepers), far.sendall(b"a!"))).start()
    assert link.wait(lambda: "a" in handled, 30)
    reader.join()


def test_a_postponed_failure_ends_the_link(pair):
    link, far, handled = pair
    far.sendall(b"?a")
    with pytest.raises(pyxams.BrokerError, match="unreadable"):
        link.wait(lambda: handled, 30)


def test_reading_ahead_never_waits_and_does_a_few_at_a_time(pair):
    link, far, handled = pair
    link.read_ahead()
    far.sendall(b"abcdefghijkl")
    wait_for(lambda: link.read_ahead() or handled)
    assert "".join(handled) == "abcdefgh"
    link.read_ahead()
    assert "".join(handled) == "abcdefghijkl"


def test_reading_ahead_leaves_a_failure_for_the_next_wait(pair):
    link, far, handled = pair
    far.sendall(b"?a")
    wait_for(lambda: link.read_ahead() or link.error)
    link.read_ahead()
    with pytest.raises(pyxams.BrokerError, match="unreadable"):
        link.wait(lambda: handled, 30)


def test_nothing_is_read_ahead_of_a_long_backlog(pair):
    link, far, _ = pair
    link.backlogs["browser"] = range(1000)
    far.sendall(b"a")
    wait_for(link.has_unread)
    link.read_ahead()
    assert link.has_unread()


@pytest.mark.usefixtures("_either_call")
def test_a_poller_names_the_sockets_that_are_ready_and_waits_in_milliseconds():
    near, far = socket.socketpair()
    with near, far:
        readable, started = poller(read=(near.fileno(), far.fileno())), time.monotonic()
        assert (readable(50), time.monotonic() - started >= 0.045) == ([], True)
        far.send(b"x")
        assert [number for number, _ in readable(30_000)] == [near.fileno()]
        assert [number for number, _ in poller(write=(far.fileno(),))(30_000)] == [far.fileno()]
