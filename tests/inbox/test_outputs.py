"""A row gives back exactly the message that was sent."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxams
from pyxams.manager.inbox import outputs
from pyxams.transports.openwire import messages
from pyxams.transports.openwire.bodies import BLOB, RawBody
from pyxams.transports.openwire.properties import ByteArray
from pyxams.transports.openwire.values import Byte, Char, Float, Long, Short, Unpaired

texts = st.text(max_size=8)
scalars = st.one_of(
    *(st.none(), st.booleans(), st.integers(-(2**63), 2**63 - 1), st.floats(), texts, st.binary(max_size=8)),
    *(st.integers(-128, 127).map(kind) for kind in (Byte, Short, Long)),
    *(st.floats(width=32).map(Float), st.just(Char("é")), st.just(Unpaired("\ud800x")), st.just(ByteArray(b"\0"))),
)
values = st.recursive(scalars, lambda each: st.lists(each, max_size=3) | st.dictionaries(texts, each, max_size=3))
bodies = st.one_of(
    *(st.none(), texts, st.binary(), st.lists(scalars), st.dictionaries(texts | st.just("map"), values)),
    *(st.binary().map(pyxams.SerializedObject), st.just(RawBody.of(BLOB, b"x", True, b"end"))),
)
names = st.from_regex(r"[a-z/é.]{1,5}", fullmatch=True)
places = st.builds(pyxams.Queue, names, temporary=st.booleans()) | st.builds(pyxams.Topic, names)
times = st.floats(1, 2e9)
plain = st.fixed_dictionaries(
    {"body": bodies, "destination": places, "timestamp": times},
    optional={
        "properties": st.dictionaries(names, scalars, max_size=4),
        **dict.fromkeys(("correlation_id", "type", "group_id"), texts),
        "reply_to": places,
        "priority": st.integers(0, 9),
        "persistent": st.booleans(),
        "expires": times,
        "_delay": st.floats(0, 1e6),
    },
)
copied = st.just({}) | st.fixed_dictionaries({"id": names, "_lasting": st.booleans(), "_origin": st.none() | places})


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.tuples(plain, copied), max_size=2))
def test_it_is_the_same_on_the_wire(fields):
    sent = [pyxams.Message(**each, **more) for each, more in fields]
    text = outputs.join([outputs.dump(each) for each in sent])
    assert text.isascii() and "\0" not in text and json.loads(text, parse_constant=pytest.fail) is not None
    assert [repr(messages.encode(each)) for each in outputs.load(text)] == [
        repr(messages.encode(each)) for each in sent
    ]


@pytest.mark.parametrize(
    "text", ["", "{}x", "[1]", "[{}]", '[{"to":"q","body":{"new":1}}]', '[{"to":"q","body":{"bytes":"!"}}]']
)
def test_damage_is_an_error_of_ours(text):
    with pytest.raises(pyxams.StorageError, match="damaged"):
        outputs.load(text)
