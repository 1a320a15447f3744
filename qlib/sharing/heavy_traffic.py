"""The paper's approximation: (6), (7), (8) and the mean response time."""

from dataclasses import dataclass

import numpy as np

from qlib.core.errors import warn
from qlib.core.results import Result, measure
from qlib.sharing.system import System

#: Below this load, (7) is more than a fifth too low for Poisson arrivals.
LEAST_LOAD = 0.8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HeavyTraffic(Result):
    """The heavy-traffic approximation.

    Attributes:
        mean_jobs: E(Z_k), by (8).
        response_time_by_class: E(Z_k)/α_k.
        mean_response_time: E(R), over all jobs.
        mean_workload: E(W), by (7).
        variance: Σ, by (6).
        jobs_per_work: Δ_k.
    """

    mean_jobs: np.ndarray = measure("jobs, by class")
    response_time_by_class: np.ndarray = measure("time units")
    mean_response_time: float = measure("time units")
    mean_workload: float = measure("time units")
    variance: float
    jobs_per_work: np.ndarray


def heavy_traffic(system: System) -> HeavyTraffic:
    """The formulas as the paper prints them, with a warning where they do not apply."""
    load, unit = system.load, system.mean_service
    workload = system.variance / 2 * load / (1 - load)
    if not system.proportional and system.loads.size > 1:
        warn(
            "The per-class values of heavy_traffic() do not hold under GPS: they are the limit for "
            "discipline='proportional'. Its workload and overall response time are limits of both. "
            "Use exact() or simulate() for the classes."
        )
    if load < LEAST_LOAD - 1e-12:
        warn(
            f"Load {load:.3g} is not heavy traffic: below {LEAST_LOAD}, heavy_traffic() can be "
            "more than 20% off. Use exact() or simulate()."
        )
    elif workload < load:
        warn(
            "With such regular times the queues are too short for heavy_traffic(): it gives a "
            "response time below mean_service, which is impossible. Use simulate()."
        )
    shares = system.loads / system.weights
    shares /= shares.sum()
    return HeavyTraffic(
        method="Heavy-traffic approximation, (7) and (8)",
        mean_jobs=workload * shares,
        response_time_by_class=unit * workload * shares / system.loads,
        mean_response_time=unit * workload / load,
        mean_workload=unit * workload,
        variance=unit * system.variance,
        jobs_per_work=shares / unit,
    )
