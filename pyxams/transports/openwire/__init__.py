"""OpenWire, with the broker's own XA.

`values`, `commands`, `frames`, `bodies`, `properties` and `messages` are the codec, and do no I/O. It speaks version
12 in the loose encoding, with no cache and no stack traces, so that every frame can be read by itself.

A branch reaches the broker at `prepare`, and the vote is yes only if the broker took every acknowledgement and send. On
Classic each phase is one write. On Artemis `prepare` takes three round trips if the branch sends, and two if not, for
two faults of that broker. While it pages, it files a PREPARE wrongly if that overtakes the write of a page, so we wait
until the outputs are stored. And a rollback from another connection can take work out of the branch that a session is
preparing, so each branch is first moved to an idle session. There a refused send in a transaction that received also
ends the link.

`pyxams.store` holds a random id, which tells a Classic store from a wiped or different one; Artemis has its node id.
`pyxams.outcomes` holds forced outcomes until `forget`. On Classic a temporary topic lets us hear of failed sends
without a sync for each; where that is forbidden, transactions are slower and as safe.
"""
