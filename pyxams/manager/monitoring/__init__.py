"""Health and metrics of running workers."""
