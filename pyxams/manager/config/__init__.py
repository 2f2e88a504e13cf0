"""A manager's arguments and `pyxams.toml`, checked before anything connects."""
