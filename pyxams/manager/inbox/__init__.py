"""Exactly once with one broker, one database and no XA.

The first row for an input fixes its outcome, and one local transaction of the broker carries the row out:

- decide (`transaction.py`): the handler's own transaction inserts the input's row, with its outputs in full.
- settle (`settler.py`): the broker consumes a group of inputs and sends their rows' outputs.
- stamp and sweep (`keeper.py`): the row gets the current epoch, and is deleted when that is two epochs old.

A worker whose link has died unseen may hold an input that a rival has settled and swept. So it inserts a row only
while the counter is less than two ahead of its own epoch, which it read before a round trip on that link.
"""
