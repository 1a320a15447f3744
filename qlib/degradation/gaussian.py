"""The second-order limit: a Gaussian around a stable root of (16)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from qlib.core import checks
from qlib.core.errors import InputError, warn
from qlib.degradation import fluid, law
from qlib.degradation.network import Network
from qlib.degradation.ridge import Ridge
from qlib.degradation.window import MAX_CELLS, Window

#: The discrete forms reach this many standard deviations above the mean.
_REACH = 9


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Gaussian(law.Moments):
    """The Gaussian (26) in counts: `mean_jobs` is Tκ, and `covariance` is TK of (25)."""

    def density(self, *counts: Any) -> Any:
        """The joint density (26) at real counts, one number or array for each phase.

        A phase that no job visits is left out of the density.
        """
        points = counts_array(counts, self.mean_jobs.size)
        return np.exp(self._log_density(points))[()]

    def total_density(self, total: Any) -> Any:
        """The density (27) of the total."""
        return np.exp(self._log_total_density(counts_array([total], 1)[0]))[()]

    @cached_property
    def total_pmf(self) -> np.ndarray:
        """The discrete form (28) of the total's law, from 0."""
        size = int(self.mean_total_jobs + _REACH * np.sqrt(self.total_variance)) + 2
        if size > MAX_CELLS:
            limit = f"total_pmf's limit is {MAX_CELLS:,}"
            raise Window((size,), size).too_large(limit, "total_density()")
        return _discrete(self._log_total_density(np.arange(size)))

    @cached_property
    def joint_pmf(self) -> np.ndarray | None:
        """The discrete form (28) of the joint law, indexed by the counts, or None if too large."""
        sides = self.mean_jobs + _REACH * np.sqrt(np.diag(self.covariance)) + 1
        shape = [int(side) + bool(mean) for side, mean in zip(sides, self.mean_jobs, strict=True)]
        if np.log(np.array(shape, float)).sum() > np.log(MAX_CELLS / len(shape)):
            return None
        return _discrete(self._log_density(np.indices(shape)))

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        used = self.mean_jobs > 0
        root = np.linalg.cholesky(self.covariance[np.ix_(used, used)])
        gaps = np.moveaxis(points[used], 0, -1) - self.mean_jobs[used]
        squares = ((gaps @ np.linalg.inv(root).T) ** 2).sum(axis=-1)
        return -squares / 2 - np.log(np.sqrt(2 * np.pi) * np.diag(root)).sum()

    def _log_total_density(self, totals: np.ndarray) -> np.ndarray:
        squares = (totals - self.mean_total_jobs) ** 2 / self.total_variance
        return -(squares + np.log(2 * np.pi * self.total_variance)) / 2


def counts_array(counts: Any, phases: int) -> np.ndarray:
    """One number or array for each phase, broadcast into one array."""
    try:
        points = np.array(np.broadcast_arrays(*counts), dtype=float)
    except (TypeError, ValueError, OverflowError):
        points = np.empty(0)
    if len(points) != phases or not (abs(points) <= checks.SCALE).all():
        checks.refuse("counts", counts, f"{phases} finite numbers, or arrays of one shape")
    return points


def _discrete(logs: np.ndarray) -> np.ndarray:
    pmf = np.exp(logs - logs.max())
    pmf /= pmf.sum()
    pmf.flags.writeable = False
    return pmf


def covariance(network: Network, root: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The solution K of the Lyapunov equation a K + K aᵀ = b, which (25) spells out."""
    switches = network.flows[:, None] * network.routing
    noise = 2 * np.diag(network.flows) - switches - switches.T
    scale, unit = np.sqrt(root), (network.flows / root).max()  # so that all entries are near 1
    restoring = a * scale / scale[:, None] / unit
    scales = np.outer(scale, scale)
    return solve_continuous_lyapunov(restoring, noise / scales / unit) * scales


def gaussian(network: Network, ridge: Ridge, roots: tuple[fluid.Equilibrium, ...]) -> Gaussian:
    """The Gaussian at the stable root where the law is highest."""
    stable = [root.jobs[network.visited] for root in roots if root.stable]
    if not stable:
        raise InputError(
            "with this degradation (16) has no stable root, so there is nothing for a Gaussian to "
            "centre on. Use exact() or simulate()"
        )
    totals, gaps, heights = ridge.profile
    root = max(stable, key=lambda point: np.interp(point.sum(), totals, heights))
    spread = covariance(network, root, fluid.restoring(network, root))
    found = Gaussian(method="Gaussian approximation (26)", **law.moments(network, root, spread))
    mean, deviation = found.mean_total_jobs, np.sqrt(found.total_variance)
    rough_mean = np.average(totals, weights=gaps * np.exp(heights))
    if len(stable) > 1:
        sums = ", ".join(f"{point.sum():.4g}" for point in stable[:6]) + ", …" * (len(stable) > 6)
        warn(
            f"(16) has {len(stable)} stable roots, at totals of {sums} jobs, so the law can have "
            f"several humps. The Gaussian describes only the one at {mean:.4g}. Use exact()."
        )
    elif mean < 1.5 * deviation or abs(rough_mean - mean) > max(0.15 * deviation, 0.005 * mean):
        warn(
            f"The Gaussian has mean {mean:.3g} and standard deviation {deviation:.3g}, "
            "but the law is skewed: the node is nearly empty, or near a knee or its capacity. "
            "Use exact()."
        )
    elif not _is_smooth(network, root, spread):
        warn(
            "The degradation has steps or a kink near the root, so its slope there gives the "
            "Gaussian a wrong variance. Use exact(), or a smooth function."
        )
    return found


def _is_smooth(network: Network, root: np.ndarray, spread: np.ndarray) -> bool:
    """Whether slopes taken across a standard deviation give about the same variances."""
    variances = np.diag(spread)
    wide = fluid.restoring(network, root, np.log1p(np.sqrt(variances) / root))
    if not np.isfinite(wide).all():
        return True  # a function need not be defined that close to an empty phase
    return np.allclose(np.diag(covariance(network, root, wide)), variances, rtol=0.2, atol=0.1)
