"""Exact means for Poisson arrivals: a formula, a linear system or a chain."""

import math
from dataclasses import dataclass

import numpy as np

from qlib.core.errors import InputError
from qlib.core.results import Result, measure
from qlib.sharing import chain
from qlib.sharing.system import System


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Exact(Result):
    """Exact means.

    Attributes:
        mean_jobs: E(Z_k).
        response_time_by_class: E(Z_k)/α_k.
        mean_response_time: E(R), over all jobs.
        mean_workload: E(W), by the Pollaczek–Khinchine formula.
        truncation_error: The jobs that a truncated chain misses, over all classes. Each entry of
            `mean_jobs` is too low by at most this. The overall measures have no such error.
    """

    mean_jobs: np.ndarray = measure("jobs, by class")
    response_time_by_class: np.ndarray = measure("time units")
    mean_response_time: float = measure("time units")
    mean_workload: float = measure("time units")
    truncation_error: float


def exact(system: System, tolerance: float) -> Exact:
    """Choose the method that fits the system, or refuse."""
    load, unit, alone = system.load, system.mean_service, system.loads.size == 1
    if not (system.poisson if alone else system.markov):
        kind, scv, distribution = (
            ("service", system.service_scv, system.service_distribution)
            if system.poisson
            else ("arrival", max(system.arrival_scvs, key=_from_one), system.arrival_distribution)
        )
        cause = f"{kind}_scv={scv:g}" if scv != 1 else f"{kind}_distribution={distribution!r}"
        raise InputError(
            "exact() needs Poisson arrivals and, for several classes, exponential service, "
            f"which {cause} rules out. Use simulate()"
        )
    workload, error = system.variance / 2 / (1 - load), 0.0
    if alone:
        method, jobs = "the Pollaczek–Khinchine formula", system.loads * (1 + workload)
    elif system.proportional:
        method, jobs = "a linear system", proportional_jobs(system.loads, system.weights)
    else:
        jobs, error, states = chain.gps_jobs(system.loads, system.weights, tolerance)
        method = f"a chain of {states:,} states, which misses under {tolerance:g} of the jobs"
    return Exact(
        method=f"Exact for {system.title}, by {method}",
        mean_jobs=jobs,
        response_time_by_class=unit * jobs / system.loads,
        mean_response_time=unit * (1 + workload),
        mean_workload=unit * workload,
        truncation_error=error,
    )


def proportional_jobs(loads: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """E(Z_k) by the linear system of Fayolle, Mitrani and Iasnogorodski.

    With exponential service it does not matter which job of a class is served, so the queue
    lengths are those of discriminatory processor sharing. Its response times T_k solve
    T_k = 1 + Σ_j ρ_j ω_j (T_j + T_k) / (ω_j + ω_k).

    The matrix 1/(ω_j + ω_k) has low rank to within rounding, so the Woodbury identity solves the
    system in time and memory that grow only in step with the number of classes.
    """
    factor, root = _cauchy_factor(weights), np.sqrt(weights)
    # ω_j / (ω_j + ω_k) is entry (k, j) of rows @ factor.T @ diag(root).
    rows, columns = factor / root[:, None], factor.T * (loads * root)
    own = (1 - math.fsum(loads)) + root * (factor @ (factor.T @ (loads / root)))
    rows /= own[:, None]
    core = np.linalg.solve(np.eye(len(columns)) - columns @ rows, columns @ (1 / own))
    return loads * (1 / own + rows @ core)


def _cauchy_factor(weights: np.ndarray) -> np.ndarray:
    """F such that F @ F.T is √(ω_j ω_k) / (ω_j + ω_k): pivoted Cholesky, in closed form."""
    columns, rest = [], np.ones(weights.size)
    while abs(rest).max() > 1e-9 * (weights.min() / weights.max()) ** 0.25:
        pivot = weights[abs(rest).argmax()]
        columns.append(rest * np.sqrt(2 * pivot * weights) / (weights + pivot))
        rest *= (weights - pivot) / (weights + pivot)
    return np.array(columns).T


def _from_one(scv: float) -> float:
    return abs(scv - 1)
