"""Histories of workers that commit by an inbox.

Everything from `tm.consume` down to a transport is the real code, on SQLite's SQL. A broker that dismisses a slow
consumer is not simulated.
"""
