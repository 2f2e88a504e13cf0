"""The real manager on servers in memory, under a seeded scheduler. Start with `history.py`."""
