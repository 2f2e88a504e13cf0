"""The real manager on servers in memory, under a seeded scheduler. Start with `history.py`.

A seed chooses every delay, thread switch and fault of one run, or history, so it replays exactly. Two workers commit in
each of the four ways, also with overlapping steps, with a second process, and under an outer manager. Both recover, and
in some histories two `recover` commands run beside them.

At any request a process may die, with its sockets closed or left open, or pause past its lease. A link may be cut, and
a server may refuse or restart. The request may be lost, arrive late, or lose its answer. Afterwards no transaction may
be split, every outcome that anyone was told must be true, and nothing may have called for a person. No branch or
decision may outlast the last fault by 70 simulated seconds.
"""
