"""Exactly once with one broker, one database and no XA.

The first row for an input fixes its outcome, and one local transaction of the broker carries the row out:

- decide (`transaction.py`): the handler's own transaction inserts the input's row, with its outputs in full.
- settle (`settler.py`): the broker consumes a group of inputs and sends their rows' outputs.
- stamp and sweep (`keeper.py`): the row gets the current epoch, and is deleted when that is two epochs old.

A worker whose link has died unseen may hold an input that a rival has settled and swept. So it inserts a row only
while the counter is less than two ahead of its own epoch, which it read before a round trip on that link.

A refusal counts for nothing, and no clock is trusted. The counter is raised every five seconds while there are rows to
sweep. A call that keeps the GIL for longer can get its run refused; the counter is then held for twice as long as that
run took, up to ten minutes, so that the next try commits.

A dead letter, an expiry and a handler that wrote nothing each have a row too. A group is settled when no further
message is ready, when it is half of the prefetch, or after 50 ms. Stamps are written at most ten times a second, and in
SQLite when the write lock is free.

The first output to each destination on a connection, and each that is the largest so far, is tried in a transaction
that rolls back, so that a missing right or a size limit fails the message before anything commits. An output for a
temporary destination that is gone is dropped. A read-only transaction stays open while a second connection inserts the
row, so that no NOTIFY of it leaves early.
"""
