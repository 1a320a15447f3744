"""`SharedProcessor`: checks the input and calls the methods."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from qlib.core import checks
from qlib.core.errors import UnstableError
from qlib.sharing import simulation
from qlib.sharing.exact import Exact, exact
from qlib.sharing.heavy_traffic import HeavyTraffic, heavy_traffic
from qlib.sharing.path import SamplePath, sample_path
from qlib.sharing.system import DISCIPLINES, DISTRIBUTIONS, System
from qlib.sharing.targets import MAX_TARGETS, weights_for

MAX_CLASSES = 100_000
MAX_SCV = 1000.0
MAX_WEIGHT_RATIO = 1e18
#: The load stays at least this far from 0 and from 1.
LOAD_MARGIN = 1e-9


@dataclass(frozen=True, kw_only=True)
class SharedProcessor:
    """One processor, shared by weight among classes of jobs that each have their own queue.

    Only the head of each queue is served, and it keeps its remaining work as its share changes.
    With one class this is the first-come, first-served G/G/1 queue.

    Attributes:
        arrival_rates: α_k, jobs per time unit in each class.
        weights: ω_k. Only their ratios matter. By default they are equal.
        mean_service: m, the mean time that a job would take with the processor to itself.
        arrival_scv: c²_{a,k}, the variance of the time between arrivals over its squared mean.
            One number for all classes, or one for each.
        service_scv: c²_s, the same for service times.
        discipline: "gps" serves each head in proportion to ω_k, as the paper describes.
            "proportional" serves it in proportion to ω_k times its queue's length Z_k, which is
            what the paper's per-class formulas fit.
        arrival_distribution: "gamma", which is exponential at an SCV of 1; "lognormal"; or
            "hyperexponential", with two phases of balanced means and an SCV of 1 or more. An SCV
            of 0 gives fixed times.
        service_distribution: The same for service times.

    >>> cpu = SharedProcessor(
    ...     arrival_rates=[1.5, 1, 2], weights=[4, 3, 5], mean_service=0.211,
    ...     discipline="proportional",
    ... )
    >>> cpu.heavy_traffic().mean_jobs.round(3), cpu.exact().mean_jobs.round(3)
    (array([6.04 , 5.369, 6.443]), array([6.364, 5.498, 6.939]))
    """

    arrival_rates: Sequence[float]
    weights: Sequence[float] | None = None
    mean_service: float = 1.0
    arrival_scv: float | Sequence[float] = 1.0
    service_scv: float = 1.0
    discipline: str = "gps"
    arrival_distribution: str = "gamma"
    service_distribution: str = "gamma"

    def __post_init__(self) -> None:
        listed = partial(checks.sequence, most=MAX_CLASSES)
        rates = listed("arrival_rates", self.arrival_rates, checks.positive)
        per_class = partial(listed, length=len(rates))
        weights = self.weights
        for field in ("arrival_distribution", "service_distribution"):
            checks.store(self, **{field: checks.choice(field, getattr(self, field), DISTRIBUTIONS)})
        arrival_scv = partial(self._scv, "arrival_distribution")
        checks.store(
            self,
            arrival_rates=rates,
            weights=None if weights is None else per_class("weights", weights, checks.positive),
            mean_service=checks.positive("mean_service", self.mean_service),
            arrival_scv=(
                arrival_scv("arrival_scv", self.arrival_scv)
                if isinstance(self.arrival_scv, Real | str | None)
                else per_class("arrival_scv", self.arrival_scv, arrival_scv)
            ),
            service_scv=self._scv("service_distribution", "service_scv", self.service_scv),
            discipline=checks.choice("discipline", self.discipline, DISCIPLINES),
        )
        if self.weights and max(self.weights) > 1.001 * MAX_WEIGHT_RATIO * min(self.weights):
            checks.refuse(
                "weights", weights, f"within a factor of {MAX_WEIGHT_RATIO:g} of each other"
            )
        rate = math.fsum(rates)
        if self.load >= 1 - 1e-15:
            raise UnstableError(
                f"mean_service={self.mean_service:g} times the sum of arrival_rates, {rate:g}, "
                f"must be below 1: at load {self.load:g} the queues grow without end"
            )
        if not min(self.load, 1 - self.load) >= 0.999 * LOAD_MARGIN:
            allowed = f"such that the load is from {LOAD_MARGIN:g} to 1 - {LOAD_MARGIN:g}, with "
            allowed += f"arrival_rates that sum to {rate:g}"
            checks.refuse("mean_service", self.mean_service, allowed)

    def _scv(self, field: str, name: str, value: Any) -> float:
        scv = checks.number(name, value, 0, MAX_SCV)
        if getattr(self, field) == "hyperexponential" and scv < 1:
            checks.refuse(name, value, f"at least 1 with {field}='hyperexponential'")
        return scv

    @property
    def load(self) -> float:
        """ρ = m Σ α_k, the fraction of the time that the processor is busy."""
        return math.fsum(rate * self.mean_service for rate in self.arrival_rates)

    @property
    def _system(self) -> System:
        ones = np.ones(len(self.arrival_rates))
        return System(
            loads=np.array(self.arrival_rates) * self.mean_service,
            weights=ones if self.weights is None else np.array(self.weights) / max(self.weights),
            proportional=self.discipline == "proportional",
            arrival_scvs=ones * self.arrival_scv,
            service_scv=self.service_scv,
            arrival_distribution=self.arrival_distribution,
            service_distribution=self.service_distribution,
            mean_service=self.mean_service,
        )

    def at_load(self, load: float) -> "SharedProcessor":
        """The same processor with all arrival rates scaled to give `load`."""
        if checks.positive("load", load) >= 1:
            raise UnstableError(f"load={load:g} must be below 1, or the queues grow without end")
        scale = checks.number("load", load, LOAD_MARGIN, 1 - LOAD_MARGIN) / self.load
        return replace(self, arrival_rates=[rate * scale for rate in self.arrival_rates])

    def heavy_traffic(self) -> HeavyTraffic:
        """The paper's (7) and (8). It warns under GPS, where (8) does not hold, and at low load."""
        return heavy_traffic(self._system)

    def exact(self, *, tolerance: float = 1e-8) -> Exact:
        """Exact means for Poisson arrivals and exponential service, or any service for one class.

        Under GPS they come from a truncated chain, which misses at most the fraction `tolerance`
        of the jobs. It covers two classes at load 0.95 and three at 0.7, and refuses if too large.

        >>> SharedProcessor(arrival_rates=[0.5], service_scv=4).exact().mean_jobs
        array([1.75])
        """
        return exact(self._system, checks.number("tolerance", tolerance, 1e-12, 1e-2))

    def simulate(
        self,
        *,
        jobs: int = 10**6,
        seed: int | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> simulation.Simulation:
        """Simulate event by event until `jobs` jobs have been measured.

        Classes with fixed times between arrivals get a random phase in each replication.

        Args:
            jobs: Measured completions, over all replications.
            seed: The same seed gives the same result on any workers. It also gives the same jobs
                under other weights or the other discipline, which sharpens comparisons.
            workers: Replications that run at once; by default one per core.
            executor: Any `concurrent.futures.Executor` to run them on.
        """
        return simulation.simulate(self._system, jobs, seed, workers, executor)

    def sample_path(self, times: Any, *, seed: int | None = None) -> SamplePath:
        """One history from an empty start: the queues at `times`, and each job's own times.

        >>> path = SharedProcessor(arrival_rates=[0.5]).sample_path(range(101), seed=1)
        >>> path.jobs.shape, bool((path.departures > path.arrivals).all())
        ((101, 1), True)
        """
        return sample_path(self._system, checks.times(times), checks.seed(seed))

    def meet_targets(
        self, targets: Sequence[float], *, jobs: int = 10**6, seed: int | None = None
    ) -> "SharedProcessor":
        """The same processor with weights that keep each class's mean response time in `targets`.

        A class without a target takes None or infinity.

        The weights sum to 1, and leave about as much room as there is to the class with the least.
        If no weights can meet the targets, an `InputError` says why. Where there are no exact
        means, the search simulates `jobs` jobs a trial, and a fresh run ten times as long checks
        its answer. It warns if that run cannot tell whether the targets are met.

        >>> cpu = SharedProcessor(arrival_rates=[0.4, 0.4], discipline="proportional")
        >>> cpu.meet_targets([4.4, 6.6]).exact().response_time_by_class.round(2)
        array([4., 6.])
        """
        size = len(self.arrival_rates)
        times = checks.sequence("targets", targets, _target, most=MAX_TARGETS, length=size)
        jobs = checks.integer("jobs", jobs, checks.MIN_JOBS, checks.MAX_JOBS // 10)
        weights = weights_for(self._system, np.array(times), jobs, checks.seed(seed))
        return replace(self, weights=(weights / weights.sum()).tolist())


def _target(name: str, value: Any) -> float:
    """A response time to keep within. None or infinity, for no target, becomes the longest time."""
    return checks.SCALE if value is None or value == math.inf else checks.positive(name, value)
