import pytest

from tests.manager.conftest import make_shop  # noqa: F401
from tests.support.brokers import Target


@pytest.fixture
def brisk(monkeypatch):
    """Epochs of a fifth of a second."""
    monkeypatch.setattr("pyxams.manager.inbox.keeper.PERIOD", 0.2)
    monkeypatch.setattr("pyxams.manager.inbox.settler._TICK", 0.02)


@pytest.fixture
def shop_on(make_shop):  # noqa: F811
    """A shop on a broker of any kind."""

    def make(target, db="sqlite"):
        shop = make_shop(db, broker=target.broker)
        shop.target, shop.resources["mq"] = target, target.url
        return shop

    return make


@pytest.fixture
def pair(request, shared_brokers):
    return Target(request.param, shared_brokers.running(request.param.split("-")[0]))
