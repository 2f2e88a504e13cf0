"""Brokers, databases and the application's own objects, as participants in the protocol."""
