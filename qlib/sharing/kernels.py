"""The compiled simulator, with m = 1: one kernel draws jobs, one serves them, one counts them."""

import math

import numpy as np

from qlib.core.histogram import bin_of
from qlib.core.kernels import inline, kernel

_FIXED, _EXPONENTIAL, _GAMMA, _LOGNORMAL, _TWO_PHASES = range(5)


def law(distribution: str, scv: float) -> tuple[float, float]:
    """A distribution of mean 1 as the kernels take it: its kind, and one number for its shape."""
    if scv < 1e-30:
        return _FIXED, 0.0
    if distribution == "lognormal":
        return _LOGNORMAL, math.sqrt(math.log1p(scv))
    if scv == 1:
        return _EXPONENTIAL, 0.0
    if distribution == "gamma":
        return _GAMMA, 1 / scv
    # The chance of the slow phase, where each of the two phases brings half of the mean.
    return _TWO_PHASES, (1 - math.sqrt((scv - 1) / (scv + 1))) / 2


@inline
def _draw(rng: np.random.Generator, kind: float, shape: float) -> float:
    if kind == _EXPONENTIAL:
        return rng.standard_exponential()
    if kind == _GAMMA:
        return rng.standard_gamma(shape) / shape
    if kind == _LOGNORMAL:
        return math.exp(shape * (rng.standard_normal() - shape / 2))
    if kind == _TWO_PHASES:
        return rng.standard_exponential() / (2 * (shape if rng.random() < shape else 1 - shape))
    return 1.0


@kernel
def draw_jobs(
    rng: np.random.Generator, loads: np.ndarray, laws: np.ndarray, until: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next jobs: each one's time since the arrival before it, its class and its work.

    `laws` has a row for each class's arrivals and a last row for service. `until` holds the time to
    each class's next arrival.
    """
    gaps, classes, sizes = np.empty(count), np.zeros(count, np.int64), np.empty(count)
    if (laws[:-1, 0] == _EXPONENTIAL).all():  # Poisson streams merge into one
        edges = np.cumsum(loads)
        for job in range(count):
            gaps[job], sizes[job] = rng.standard_exponential(), rng.random()
        gaps /= edges[-1]
        for edge in edges[:-1] / edges[-1]:
            for job in range(count):
                classes[job] += sizes[job] >= edge
    else:
        for job in range(count):
            first, gap = 0, until[0]
            for k in range(1, until.size):
                first, gap = (k, until[k]) if until[k] < gap else (first, gap)
            for k in range(until.size):
                until[k] -= gap
            until[first] = _draw(rng, laws[first, 0], laws[first, 1]) / loads[first]
            gaps[job], classes[job] = gap, first
    kind, shape = laws[-1, 0], laws[-1, 1]
    for job in range(count):
        sizes[job] = _draw(rng, kind, shape)
    return gaps, classes, sizes


@kernel
def serve(
    weights: np.ndarray,
    proportional: bool,
    gaps: np.ndarray,
    classes: np.ndarray,
    sizes: np.ndarray,
    queues: np.ndarray,
    left: np.ndarray,
    slots: np.ndarray,
    behind: np.ndarray,
    clock: np.ndarray,
    areas: np.ndarray,
    finished: np.ndarray,
    responses: np.ndarray,
) -> tuple[int, int]:
    """Run event by event, until the given jobs have all arrived or `finished` is full.

    The head of class k is served at the rate pull_k / Σ pull, where pull_k is ω_k under GPS and
    ω_k Z_k under proportional sharing. `left` holds each head's remaining work divided by its pull,
    or infinity. Its entries all fall at one speed, so the least is the next job to finish.

    Each queue is a linked list. A row of `queues` has its length, first slot and last slot; a row
    of `slots` has a job's arrival time and work; `behind` has the next slot. Slot 0 heads the list
    of free slots, which must have room for all the given jobs. `clock` is the time since the
    processor was last idle, and the workload.

    `areas` gains the integrals of each Z_k, of the workload and of 1. Each completion puts its
    class in `finished` and its response time in `responses`. Returns the arrivals and the
    completions, and shortens the gap that is under way.
    """
    size, (now, work), free = weights.size, clock, behind[0]
    pull = weights * (queues[:, 0] if proportional else np.minimum(queues[:, 0], 1))
    arrived = done = 0
    gap, fallen, work_area, elapsed = gaps[0], 0.0, 0.0, 0.0
    first, least, total = np.argmin(left), left.min(), pull.sum()
    while done < finished.size:
        needed = least * total if total else np.inf
        leaves = needed <= gap
        step = needed if leaves else gap
        elapsed += step
        if total:
            fallen = least if leaves else min(step / total, least)
            work_area += step * (work - step / 2)
            now, work = now + step, work - step
        else:
            now = work = 0.0  # restarting the clock keeps its digits at light load
        for k in range(size):
            areas[k] += queues[k, 0] * step
            left[k] -= fallen

        if leaves:
            k, gap = first, gap - step
            length, slot = queues[k, 0] - 1, queues[k, 1]
            finished[done], responses[done] = k, now - slots[slot, 0]
            done += 1
            head, behind[slot], free = behind[slot], free, slot
            queues[k, 0], queues[k, 1] = length, head
            pull[k] = weights[k] * (length if proportional else min(length, 1))
            left[k] = slots[head, 1] / pull[k] if length else np.inf
        else:
            k, slot, free = classes[arrived], free, behind[free]
            slots[slot, 0], slots[slot, 1] = now, sizes[arrived]
            work += sizes[arrived]
            length = queues[k, 0]
            if length:
                behind[queues[k, 2]] = slot
                if proportional:
                    left[k] *= length / (length + 1)
            else:
                queues[k, 1], left[k] = slot, sizes[arrived] / weights[k]
            queues[k, 0], queues[k, 2] = length + 1, slot
            pull[k] = weights[k] * (length + 1 if proportional else 1)
            arrived += 1
            if arrived == gaps.size:
                break
            gap = gaps[arrived]

        first, least, total = 0, left[0], pull[0]
        for k in range(1, size):
            first, least = (k, left[k]) if left[k] < least else (first, least)
            total += pull[k]
    if arrived < gaps.size:
        gaps[arrived] = gap
    clock[0], clock[1], behind[0] = now, work, free
    areas[size] += work_area
    areas[size + 1] += elapsed
    return arrived, done


@kernel
def tally(
    finished: np.ndarray, responses: np.ndarray, waited: np.ndarray, histograms: np.ndarray
) -> None:
    """Add completed jobs to their classes' sums and histograms of response times."""
    for job in range(finished.size):
        waited[finished[job]] += responses[job]
        histograms[finished[job], bin_of(responses[job])] += 1
