"""STOMP 1.1, with a prepare built from a holding queue, a record and a local journal.

STOMP has no prepare, and an open transaction is no substitute: when the process dies the broker aborts it, and another
consumer takes the input. So the prepared state is a message on the broker.

Each connection is the holder of one slot. Its client id is `pyxams.<name>.<slot>`, so the broker admits one holder a
slot, and the queue of that name is its holding queue. A connection finds a free slot by itself. A `client_id` of the
user's goes to the broker unchanged and, in hexadecimal, is the slot. Each step is one broker transaction:

- prepare: consumes the inputs, and sends a record (xid, outputs, copies of the inputs) to the holding queue.
- commit: consumes the record, and sends the outputs. In a worker it rides with the next prepare if it can, and is made
  alone if the broker refuses that.
- rollback: consumes the record, and sends the inputs back.
- an operator's commit or rollback: the same, and sends a heuristic record that stays until `forget`.

A one-phase or local commit has no record and no journal. Classic commits what is left of a transaction after refusing a
frame, so COMMIT leaves only when every earlier frame is known to be accepted (`barrier.py`).

Before the vote the broker has accepted the outputs in a second transaction that stays open, and a trial send to each
input's queue that is aborted. So a missing right fails the prepare, and not the commit or the rollback. That second
transaction is aborted too, and the commit sends afresh, if an output's queue cannot be pinned or 100 are open: the
broker frees a dead holder's slot only after rolling back each with a sync.

To finish another holder's branch, a caller takes its slot, which the broker grants only after the old connection's last
frame. If the holder lives, the caller puts a request on its holding queue, and is answered on a temporary queue or else
its own holding queue. A browse can miss messages, so `recover` and XAER_NOTA need the word of every slot: its holder's
answer, or its queue read to the end. The slots are listed in one message on `pyxams.roster`, with the store's random
identity.

Whoever finishes a branch that is in another machine's journal leaves a note on the holding queue, which that journal
collects.
"""
