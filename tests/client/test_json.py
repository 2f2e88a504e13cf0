import decimal

import pytest

import pyxams
from tests.support import outside


def message(body):
    return pyxams.Message(body=body, destination=pyxams.Queue("q"))


def test_json_is_sent_as_text_that_any_client_reads(target, connect, queue):
    session = connect(target).session()
    with session.transaction():
        session.send(queue, json={"name": "é\ud800", "items": [1, 2.5]})
        session.producer(queue).send(json=None)
    assert outside.bodies(target.broker, queue) == ['{"name":"\\u00e9\\ud800","items":[1,2.5]}', "null"]


def test_a_request_and_its_reply_can_be_json(classic6, connect, queue):
    server = connect(classic6).session()

    def double(request):
        server.send(request.reply_to, json=2 * request.json(), correlation_id=request.correlation_id)

    server.consumer(queue, listener=double)
    assert connect(classic6).session(transacted=False).request(queue, json=[1], timeout=20).json() == [1, 1]


@pytest.mark.parametrize(
    "arguments", [{}, {"body": "a", "json": 1}, {"json": float("nan")}, {"json": {1}}, {"json": decimal.Decimal(1)}]
)
def test_what_is_not_one_json_value_is_refused_and_dooms_nothing(classic6, connect, queue, arguments):
    session = connect(classic6).session()
    with session.transaction():
        with pytest.raises(pyxams.UsageError):
            session.send(queue, **arguments)
        session.send(queue, "kept")
    assert outside.bodies(classic6, queue) == ["kept"]


@pytest.mark.parametrize("body", ['{"a": 1}', '\ufeff{"a": 1}', b'{"a": 1}', '{"a": 1}'.encode("utf-16")])
def test_text_and_bytes_are_read(body):
    assert message(body).json() == {"a": 1}


def test_money_can_be_read_exactly():
    assert message("0.10").json(parse_float=decimal.Decimal) == decimal.Decimal("0.10")


@pytest.mark.parametrize(
    "body", ["", "{", "NaN", "[-Infinity]", b"\xff\x00\xff", "[" * 200_000, "1" * 5000, None, {"a": 1}], ids=range(9)
)
def test_any_other_body_is_rejected(body):
    with pytest.raises(pyxams.Reject, match="not JSON"):
        message(body).json()
