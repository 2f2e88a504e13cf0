"""Makes a race happen, by letting another thread act between two lines of a module."""

import contextlib
import sys
from concurrent.futures import ThreadPoolExecutor


@contextlib.contextmanager
def cutting_in(module, step, action):
    """Before this thread's line number `step` in `module`, another runs `action`. Gives a list that then has it."""
    passed, done = 0, []

    def trace(frame, event, _):
        nonlocal passed
        if frame.f_globals is not vars(module):
            return None
        if event == "line" and (passed := passed + 1) == step:
            with ThreadPoolExecutor(1) as other:
                done.append(other.submit(action))
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        yield done
    finally:
        sys.settrace(before)
    for future in done:
        future.result()
