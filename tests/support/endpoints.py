"""Reading a worker's health and metrics as a probe and Prometheus would."""

import httpx
from prometheus_client.parser import text_string_to_metric_families


def get(port, path):
    """None while nothing listens."""
    try:
        return httpx.get(f"http://127.0.0.1:{port}{path}", timeout=20, trust_env=False)
    except httpx.ConnectError:
        return None


def status(port, path):
    return getattr(get(port, path), "status_code", None)


def metrics(port):
    """By name and then the labels' values, in the order of the labels' names."""
    families = text_string_to_metric_families(get(port, "/metrics").text)
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in families
        for sample in family.samples
    }
