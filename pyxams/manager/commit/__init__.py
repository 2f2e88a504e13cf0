"""The commit protocol. Start with `protocol.py`."""
