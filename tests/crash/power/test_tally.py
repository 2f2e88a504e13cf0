import pytest

from tests.crash.power.site import tally


@pytest.mark.parametrize(
    ("rows", "invoices", "queued", "told", "wrong"),
    [
        (["1 a"], ["1 a"], [], [("rolled-back", "1 b"), ("unknown", "1 c"), ("committed", "1 a")], []),
        ([], [], ["1"], [], []),
        ([], [], [], [], ["lost"]),
        (["1 a", "1 b"], ["1 b"], [], [], ["repeated"]),
        (["1 a"], ["1 a"], ["1"], [], ["repeated"]),
        (["1 a"], ["1 b"], [], [], ["split"]),
        ([], ["1 a"], [], [("committed", "1 a")], ["split", "told wrongly"]),
        (["1 b"], ["1 b"], [], [("committed", "1 a")], ["told wrongly"]),
        (["1 a"], ["1 a"], [], [("rolled-back", "1 a")], ["told wrongly"]),
    ],
)
def test_the_tally_of_power_cuts_notices_each_wrong_ending(rows, invoices, queued, told, wrong):
    assert [what for what, count in tally(["1"], rows, invoices, queued, told).items() if count] == wrong
