"""Transactions as the application has them: current, nested, suspended, or under another manager."""
