"""The short ways of encoding give what the long way does, and hide no fault."""

from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pyxams
from pyxams.transports.deferred import output_of
from pyxams.transports.interface import Output
from pyxams.transports.openwire import messages
from pyxams.transports.stomp.translation import to_parcel

names = st.builds(str.__mul__, st.sampled_from(["a", ":", "\\", "é", "\U0001f600"]), st.sampled_from([1, 1000]))
letters = st.sampled_from(["x", "\0", "é", "\ud800", b"\0"])
bodies = st.builds(lambda letter, count: letter * count, letters, st.sampled_from([0, 1, 4000, 9000]))
headers = st.sampled_from(
    [{}, {}, {}, {"priority": 9}, {"persistent": False}, {"type": "t" * 70_000}, {"properties": {"\ud800": 1}}]
)
sends = st.builds(
    lambda more, **fields: pyxams.Message(**fields, **more),
    headers,
    body=bodies | st.sampled_from([None, {"a": object()}, [[]]]),
    destination=st.builds(pyxams.Queue, names, temporary=st.booleans()) | st.builds(pyxams.Topic, names),
    timestamp=st.floats(1, 2e9),
)
SMALL = pyxams.Message(body="x" * 1000, destination=pyxams.Queue("a"), timestamp=1.5)


def over_openwire(message, artemis):
    return Output(message, encoded := messages.encode(message, artemis=artemis), encoded.size)


def over_stomp(message, artemis):
    return Output(message, parcel := to_parcel(message, artemis=artemis), len(parcel.head) + len(parcel.body))


@settings(derandomize=True, max_examples=500, deadline=None)
@given(sends, st.sampled_from([over_openwire, over_stomp]), st.booleans())
@example(SMALL, over_stomp, False)
def test_a_fault_is_found_at_once_and_no_size_is_understated(message, encode, artemis):
    transport = SimpleNamespace(encode=lambda each: encode(each, artemis), max_frame=2**30)
    try:
        expected = transport.encode(message)
    except pyxams.Error as error:
        with pytest.raises(type(error)):
            output_of(transport, message)
    else:
        output = output_of(transport, message)
        assert output.encoded == expected.encoded and output.size >= expected.size


@pytest.mark.parametrize(("max_frame", "at_once"), [(2**30, False), (2000, True)])
def test_a_small_message_waits_unless_the_broker_may_refuse_its_size(max_frame, at_once):
    output_of(transport := mock.Mock(max_frame=max_frame), SMALL)
    assert transport.encode.called == at_once


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.none() | st.text() | st.binary(), st.floats(1, 2e9))
def test_a_bare_message_has_the_same_bytes_either_way(body, timestamp):
    message = pyxams.Message(body=body, destination=pyxams.Queue("a"), timestamp=timestamp)
    with mock.patch.object(messages, "is_bare", return_value=False):
        expected = messages.encode(message)
    assert messages.is_bare(message) and messages.encode(message) == expected
