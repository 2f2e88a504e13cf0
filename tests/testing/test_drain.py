import pytest

import pyxams
from pyxams.testing import drain
from tests.support import outside


@pytest.fixture
def tm(target, name, tmp_path):
    return pyxams.TransactionManager(name, {"mq": target.url}, log=tmp_path / "log")


def test_it_runs_handlers_that_feed_each_other_until_all_are_dry(tm, target, queue):
    paid = []
    pay = tm.handler("mq", f"{queue}_invoices", batch_size=20, as_list=True)(lambda each: paid.extend(each))
    bill = tm.handler("mq", queue)(lambda order: tm.session("mq").send(f"{queue}_invoices", order.body))
    assert drain(tm) == 0
    outside.put(target.broker, queue, map(str, range(250)))
    assert (drain(tm, pay), drain(tm, bill), paid) == (0, 250, [])
    outside.put(target.broker, queue, ["250"])
    assert (drain(tm), [int(each.body) for each in paid]) == (252, list(range(251)))


@pytest.mark.targets("classic6-stomp", "artemis-openwire")
@pytest.mark.parametrize("error", [KeyError("total"), pyxams.Reject("no"), pyxams.Retry(after=60)], ids=repr)
def test_it_raises_the_handlers_own_error_and_leaves_its_message(tm, target, queue, error):
    @tm.handler("mq", queue, batch_size=5, redelivery=pyxams.RedeliveryPolicy(max_redeliveries=0))
    def bill(order):
        tm.session("mq").send(f"{queue}_invoices", order.body)
        if order.body == "bad":
            raise error

    outside.put(target.broker, queue, ["good", "bad"])
    with tm:
        session = tm.session("mq")
        with pytest.raises(type(error)) as raised:
            drain(tm, bill)
        assert raised.value is error and tm.session("mq") is session
    assert (outside.bodies(target.broker, queue), outside.bodies(target.broker, f"{queue}_invoices")) == (
        ["bad"],
        ["good"],
    )


@pytest.mark.targets("classic6-openwire")
def test_it_gives_up_on_a_queue_that_never_empties_and_refuses_a_stranger(tm, target, queue):
    tm.handler("mq", queue)(lambda order: tm.session("mq").send(queue, order.body))
    outside.put(target.broker, queue, ["again"])
    with pytest.raises(TimeoutError, match="still not empty"):
        drain(tm, timeout=0.5)
    with pytest.raises(pyxams.UsageError):
        drain(tm, print)
