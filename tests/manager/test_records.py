import json

from hypothesis import given, settings
from hypothesis import strategies as st

import pyxams
from pyxams.manager.log import records, xids

GTRID = bytes(range(24))
entries = st.builds(
    records.Entry,
    st.builds(pyxams.Xid, st.just(xids.FORMAT_ID), st.just(GTRID), st.binary(max_size=20)),
    st.text(),
    st.text(),
    st.text("0123456789"),
)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(entries, max_size=4, unique_by=lambda entry: entry.xid))
def test_a_decision_is_plain_json_and_reads_back_whole(listed):
    record = records.Record(GTRID.hex(), "shop", "", records.COMMIT, {entry.xid: entry for entry in listed})
    assert record.row().body == json.dumps([[entry.xid.bqual.hex(), *entry[1:]] for entry in listed])
    assert records.assemble([record.row()]) == {record.id: record}


def test_stamped_evidence_reads_back_whole_and_is_still_a_number_to_any_reader():
    entry = records.Entry(pyxams.Xid(xids.FORMAT_ID, GTRID, b"b"), "db", "postgresql:1:2", "731@1766")
    record = records.Record(GTRID.hex(), "shop", "", records.COMMIT, {entry.xid: entry})
    assert json.loads(record.row().body) == [["62", "db as of 1766", "postgresql:1:2", "731"]]
    assert records.assemble([record.row()]) == {record.id: record}
