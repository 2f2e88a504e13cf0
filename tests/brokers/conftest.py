import pytest

from tests.cli.conftest import _plain_surroundings, cli  # noqa: F401
from tests.crash.conftest import stack  # noqa: F401


@pytest.fixture
def queue(unique):
    """One that the user of a profile may read and write."""
    return f"shop.{unique('queue')}"


@pytest.fixture
def out(queue):
    return f"{queue}_out"


@pytest.fixture
def warnings(caplog):
    """The text of each warning so far that has these words."""
    return lambda words="": [each.message for each in caplog.records if each.levelno >= 30 and words in each.message]
