"""Simulating the processor: its warm-up, its replications and their estimates."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qlib.core import checks, histogram
from qlib.core.errors import warn
from qlib.core.estimate import Estimate
from qlib.core.replications import Run, Totals, advice, replicate
from qlib.core.results import Simulated, measure
from qlib.sharing import kernels
from qlib.sharing.engine import Processor, Source, check_classes
from qlib.sharing.system import System


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Simulation(Simulated):
    """Simulated measures, each an `Estimate`.

    Attributes:
        mean_jobs: E(Z_k), as an average over time.
        response_time_by_class: From each job's own clock, and so not by Little's law.
        mean_response_time: E(R), over all jobs.
        mean_workload: E(W), as an average over time.
    """

    mean_jobs: Estimate = measure("jobs, by class")
    response_time_by_class: Estimate = measure("time units")
    mean_response_time: Estimate = measure("time units")
    mean_workload: Estimate = measure("time units")
    _run: Run = field(compare=False)
    _mean_service: float
    _enough: float

    def response_time_quantile(self, q: float, *, by_class: bool = False) -> Estimate:
        """The time within which the fraction `q` of all jobs complete, or of each class's jobs.

        It is read from bins up to 1.6% wide. Where many jobs take the very same time, the interval
        is that bin.
        """
        name = "histograms" if checks.flag("by_class", by_class) else "histogram"
        # Slow jobs come together, in the few long busy periods, so a far quantile needs many.
        needed = self._enough / 20 / (1 - checks.fraction("q", q))
        if self.jobs < needed:
            warn(
                f"jobs={self.jobs:,} is too short a run for an honest interval on the quantile "
                f"q={q}. {advice(needed * 1.001)}"
            )
        return self._run.quantile(name, q, self._mean_service)


class _Replica:
    """A source that feeds a processor, a block of jobs at a time."""

    def __init__(self, system: System, seed: np.random.SeedSequence) -> None:
        self.source = Source(system, seed)
        self.processor = Processor(system.weights, system.proportional)
        self.coming = self.source.draw()

    def advance(self, jobs: int) -> Totals:
        size = self.source.loads.size
        areas, waited = np.zeros(size + 2), np.zeros(size)
        counts = np.zeros((size, histogram.BINS), np.int64)
        while jobs:
            arrived, finished, responses = self.processor.serve(self.coming, jobs, areas)
            kernels.tally(finished, responses, waited, counts)
            jobs -= finished.size
            gaps, classes, sizes = (column[arrived:] for column in self.coming)
            self.coming = (gaps, classes, sizes) if gaps.size else self.source.draw()
        sums = {"area": areas[:size], "work": areas[size], "time": areas[-1], "waited": waited}
        return sums | {"done": counts.sum(1), "histograms": counts, "histogram": counts.sum(0)}


def run_replications(
    system: System,
    jobs: int,
    seed: int | None,
    workers: int | None = None,
    executor: Executor | None = None,
    enough: float = 0.0,
) -> Run:
    """Replicate a processor that starts empty. Fewer than `enough` jobs give a warning."""
    check_classes(system)
    rarest = system.loads.min() / system.load
    if checks.integer("jobs", jobs, checks.MIN_JOBS, checks.MAX_JOBS) * rarest < 10:
        allowed = f"at least {10 / rarest:.3g}, to observe the rarest class of arrival_rates"
        checks.refuse("jobs", jobs, allowed)
    return replicate(
        partial(_Replica, system),
        jobs=jobs,
        warmup=run_lengths(system)[0],
        enough=enough,
        stride=10**7 // (12 + system.loads.size),
        seed=seed,
        workers=workers,
        executor=executor,
    )


def simulate(
    system: System,
    jobs: int,
    seed: int | None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Simulation:
    """The measures of a run, with their intervals."""
    unit, enough = system.mean_service, run_lengths(system)[1]
    run = run_replications(system, jobs, seed, workers, executor, enough)
    if jobs >= enough:
        _warn_if_delays_are_rare(system, run)
    return Simulation(
        method=f"Simulation of {system.title}; 95% intervals",
        mean_jobs=run.ratio("area", "time"),
        response_time_by_class=run.ratio("waited", "done", unit),
        mean_response_time=run.estimate(lambda s: unit * s["waited"].sum() / s["done"].sum()),
        mean_workload=run.ratio("work", "time", unit),
        _run=run,
        _mean_service=unit,
        _enough=enough,
        **run.about,
    )


def run_lengths(system: System) -> tuple[float, float]:
    """The jobs that a replication discards, and the fewest that give honest intervals."""
    load, shares = system.load, system.loads / system.load
    # The workload forgets its past in about 4 × memory jobs, as a reflected Brownian motion does.
    memory = system.variance / 2 / (1 - load) ** 2
    # A rare class, or one that comes in bursts, needs many jobs of the others for each of its own.
    bursts = np.max(system.arrival_scvs / shares)
    rarity = np.max((1 + system.arrival_scvs + system.service_scv) / shares)
    # The few longest jobs make most of the workload: this is E(v⁴)/E(v²)², roughly.
    spread = 1 + system.service_scv
    tail = spread**4 if system.service_distribution == "lognormal" else 6 * spread
    return 16 * memory + 5 * bursts + 100, max(
        2000 * memory, 400 * rarity / (1 - load), 1000 * tail
    )


def _warn_if_delays_are_rare(system: System, run: Run) -> None:
    """With fixed service times, all the noise comes from the jobs that are held up."""
    counts = run.totals["histograms"].sum(axis=0)
    delayed = counts[:, histogram.bin_of(1.0) + 1 :].sum(axis=1)
    clockwork = system.loads.size == 1 and system.variance == 0
    if delayed.min() < 100 and not clockwork:
        warn(
            "Fewer than 100 measured jobs of some class took longer than mean_service, too few "
            "for an honest interval on its response time. Use more jobs."
        )
