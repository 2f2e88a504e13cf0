"""Consuming from a queue, with a transaction for each message."""
