"""A Python contender's process: reads a job, says when it is ready, waits for the word, and prints its timings."""

import json
import sys

from benchmarks import awaited, bare, ours, patterns, plain_stomp, undefended
from benchmarks.meter import Job, Meter

DRIVERS = {
    "xa": ours.xa,
    "undefended": undefended.xa,
    "local": ours.local,
    "consume": ours.consume,
    "aio": awaited.consume,
    "stomp.py": plain_stomp.relay,
    "bare": bare.relay,
    "unsafe": patterns.unsafe,
    "outbox": patterns.outbox,
}

if __name__ == "__main__":
    job = Job(**json.loads(sys.stdin.readline()))
    meter = Meter(job)
    DRIVERS[job.driver](job, meter)
    print(json.dumps(meter.result()), flush=True)
