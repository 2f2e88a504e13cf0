"""Finishing what crashes left, on request and in the background."""
