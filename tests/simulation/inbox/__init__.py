"""Histories of workers that commit by an inbox."""
