"""The decision log and its fencing: who may decide, and what they have decided."""
