"""Frames, messages and records survive any content and any cut of the stream."""

import contextlib
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxams
from pyxams.message.message import altered
from pyxams.transports.stomp.frames import FrameParser, head_of, pack, read_headers
from pyxams.transports.stomp.record import PREPARED, BranchRecord, Contents, Summary, to_parts
from pyxams.transports.stomp.translation import Parcel, open_parcel, to_message, to_parcel

seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)
texts = st.text(st.sampled_from("ab:\\\n\r\0cn é😀"), max_size=12) | st.text(max_size=12)
values = texts | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.binary(max_size=8) | st.none()
names = texts.filter(bool) | st.sampled_from(["type", "receipt", "content-length", "pyxams-id", "JMSXGroupID"])
messages = st.builds(
    pyxams.Message,
    body=texts | st.binary(max_size=30),
    destination=st.sampled_from([pyxams.Queue("a:b"), pyxams.Topic("t"), pyxams.Queue("ID:1", temporary=True)]),
    properties=st.dictionaries(names, values, max_size=5),
    correlation_id=st.none() | texts,
    type=st.none() | texts,
    group_id=st.none() | texts,
    priority=st.integers(0, 9),
    persistent=st.booleans(),
)


@seeded
@given(st.lists(messages, max_size=4), st.integers(1, 50))
def test_messages_survive_a_stream_cut_anywhere(sent, step):
    stream = b"".join(b"MESSAGE\n" + head + b"\n" + body + b"\0\n" for head, body in map(to_parcel, sent))
    reader = FrameParser()
    frames = [frame for start in range(0, len(stream), step) for frame in reader.feed(stream[start : start + step])]
    assert [to_message(frame.headers, frame.body) for frame in frames] == sent


@seeded
@given(st.lists(st.sampled_from([b"MESSAGE\n", b"\n", b"\0", b"content-length:", b"3", b"-1", b"a:b"]) | st.binary()))
def test_garbage_gives_frames_or_a_broker_error(pieces):
    reader = FrameParser()
    with contextlib.suppress(pyxams.BrokerError):
        for frame in (frame for piece in pieces for frame in reader.feed(piece)):
            assert isinstance(to_message(frame.headers, frame.body), pyxams.Message)


@seeded
@given(st.dictionaries(st.text("ab-", min_size=1), texts))
def test_a_head_is_what_stomp_py_would_write(headers):
    assert f"SEND\n{head_of(headers)}\n\0".encode() == pack("SEND", dict(headers))


@seeded
@given(messages)
def test_a_decoded_message_behaves_as_one_that_was_constructed(message):
    opened = open_parcel(to_parcel(message))
    assert altered(opened, priority=1) == replace(opened, priority=1) == replace(message, priority=1)
    with pytest.raises(AttributeError):
        opened.body = "changed"


def test_an_oversized_frame_is_refused_from_its_header():
    with pytest.raises(pyxams.BrokerError, match="limit"):
        FrameParser().feed(b"MESSAGE\ncontent-length:999999999\n\n")


def test_a_nul_inside_text_from_classic_does_not_end_the_frame():
    reader = FrameParser()
    reader.text_end = b"\0\n"
    assert [frame.body for frame in reader.feed(b"MESSAGE\na:b\n\nx\0y\0\n")] == [b"x\0y"]


def test_a_header_too_long_for_the_broker_is_refused_by_name():
    with pytest.raises(pyxams.LimitError, match="'long'"):
        to_parcel(pyxams.Message(body="", destination=pyxams.Queue("q"), properties={"long": ":" * 5001}))


@seeded
@given(messages)
def test_a_copy_keeps_its_history(message):
    copy = replace(message, id="ID:a:1", redelivered=True, delivery_count=4, _failures=2)
    assert (opened := open_parcel(to_parcel(copy))) == copy
    assert opened._failures == 2


parcels = st.lists(st.builds(Parcel, st.binary(max_size=20), st.binary(max_size=20)), max_size=4)


@seeded
@given(parcels, parcels, st.integers(1, 30))
def test_contents_round_trip_and_notice_truncation(outputs, inputs, cut):
    data = Contents(outputs, inputs).to_bytes()
    assert Contents.from_bytes(data) == (outputs, inputs)
    with pytest.raises(pyxams.StorageError):
        Contents.from_bytes(data[:-cut])


def test_a_record_is_whole_only_with_every_part_intact():
    summary, data = Summary(id="r", xid=pyxams.Xid(1, b"g"), state=PREPARED), bytes(range(256)) * 10_000
    parts = [
        (read_headers(head.decode()) | {"message-id": "m"}, body) for head, body in to_parts("/queue/q", summary, data)
    ]
    record = BranchRecord(parts[0][0])
    for headers, body in reversed(parts):
        with pytest.raises(pyxams.StorageError, match="missing"):
            record.data()
        record.add(headers, body)
    assert (len(parts), record.summary, record.data()) == (3, summary, data)
    record.add(parts[1][0], b"changed")
    with pytest.raises(pyxams.StorageError, match="damaged"):
        record.data()


@seeded
@given(names, st.text(st.sampled_from("a:\\\n😀"), min_size=1, max_size=5), st.integers(1, 6000))
def test_a_copy_keeps_a_property_of_any_length_in_lines_that_the_broker_takes(name, piece, times):
    message = pyxams.Message(body="x", destination=pyxams.Queue("q"), properties={name: piece * times})
    parcel = to_parcel(message, whole=True)
    assert open_parcel(parcel) == message and max(map(len, parcel.head.split(b"\n"))) < 10_000
