"""What the benchmark scripts share. Each script has `rows()`, which yields `Row`s."""

import time
import tracemalloc
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """Our cost and a peer's for the same work, in one `unit`, and the ratio that we aim for."""

    task: str
    ours: float
    peer_name: str
    peer: float
    unit: str
    at_least: float | None = None

    @property
    def ratio(self):
        return self.peer / self.ours


def seconds(function, repeats=3, clock=time.process_time):
    """The least CPU time of a few calls, after one that compiles and fills caches."""
    function()
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def peak_bytes(function):
    """The most memory that one call holds at once."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
