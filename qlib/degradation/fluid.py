"""The first-order limit: the drift of the counts, and the roots of (16) with their stability."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qlib.core.errors import warn
from qlib.core.results import Result, measure
from qlib.degradation.network import Network
from qlib.degradation.ridge import Ridge, log_excess, settle

MAX_ROOTS = 250
_NUDGE = 1e-5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Equilibrium(Result):
    """A root of (16), where the drift vanishes.

    Attributes:
        jobs: Tκ, the count in each phase.
        stable: Whether the drift leads back to it after a small push.
        eigenvalues: Those of the drift's Jacobian, per time unit, for the phases that jobs visit.
    """

    jobs: np.ndarray = measure("jobs in each phase")
    stable: bool = measure()
    eigenvalues: np.ndarray


def drift(network: Network, points: np.ndarray) -> np.ndarray:
    """The rate of change of the counts: minus the left side of (16)."""
    completions = network.service_rates[:, None] * network.speeds(points)
    arrivals = network.arrival_rate * network.entry[:, None]
    return arrivals + network.routing.T @ completions - completions


def elasticities(network: Network, point: np.ndarray, reach: Any = _NUDGE) -> np.ndarray:
    """The slopes of log(x_n f_n) against log x_m, taken over `reach` to either side."""
    nudges = reach * np.eye(network.phases)
    logs = np.log(point)[:, None] + np.hstack([nudges, -nudges])
    up, down = np.hsplit(log_excess(network, logs, whole_job=False), 2)
    return (up - down) / (2 * reach)


def restoring(network: Network, root: np.ndarray, reach: Any = _NUDGE) -> np.ndarray:
    """The matrix a of (22), over T: minus the drift's Jacobian at a root."""
    slopes = network.flows[:, None] * elasticities(network, root, reach) / root
    return slopes - network.routing.T @ slopes


def equilibria(network: Network, ridge: Ridge) -> tuple[Equilibrium, ...]:
    """The roots, by rising total: from the ridge, and then along the axes through each root."""
    headroom = np.nan_to_num(ridge.log_headroom, posinf=1e9)
    crossing = headroom[:, :-1] * headroom[:, 1:] <= 0
    near = np.pad(crossing, ((0, 0), (1, 0))) | np.pad(crossing, ((0, 0), (0, 1)))
    size = abs(headroom)  # two roots can hide between levels, where the headroom grazes 1
    grazing = (size[:, 1:-1] < np.minimum(size[:, :-2], size[:, 2:]) - 1e-6) & (size[:, 1:-1] < 0.1)
    near[:, :-2] |= grazing
    near[:, 2:] |= grazing
    starts = np.hstack([ridge.points[:, near], network.loads[:, None]])

    roots: list[np.ndarray] = []
    while starts.size and len(roots) < MAX_ROOTS:
        points, excess, _ = settle(network, starts)
        known = len(roots)
        for point in points.T[abs(excess).max(axis=0) < 1e-8]:
            if len(roots) < MAX_ROOTS and _is_new(network, point, roots):
                roots.append(point)
        lines = [_crossings(network, root, ridge.levels) for root in roots[known:]]
        starts = np.hstack(lines)[:, : 8 * MAX_ROOTS] if lines else np.empty(0)
    if len(roots) == MAX_ROOTS:
        warn(f"The search for roots of (16) stopped at its limit of {MAX_ROOTS}.")
    return tuple(_describe(network, root) for root in sorted(roots, key=lambda x: (x.sum(), *x)))


def _is_new(network: Network, point: np.ndarray, roots: list[np.ndarray]) -> bool:
    """Whether a root is not yet known, and is a point and not part of a flat stretch."""
    if roots and abs(np.array(roots) / point - 1).max(axis=1).min() < 1e-5:
        return False
    slopes = elasticities(network, point)
    return bool(np.isfinite(slopes).all() and np.linalg.svd(slopes, compute_uv=False)[-1] > 1e-7)


def _crossings(network: Network, root: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The other places where phase n's own equation holds, as x_n alone moves from a root."""
    phases = range(network.phases)
    lines = np.tile(root[:, None, None], (1, network.phases, levels.size))
    lines[phases, phases] = levels
    excess = log_excess(network, np.log(lines).reshape(network.phases, -1), whole_job=False)
    own = excess.reshape(lines.shape)[phases, phases]
    elsewhere = (root[:, None] < levels[:-1]) | (root[:, None] > levels[1:])
    return np.sqrt(lines[:, :, :-1] * lines[:, :, 1:])[
        :, (own[:, :-1] * own[:, 1:] < 0) & elsewhere
    ]


def _describe(network: Network, root: np.ndarray) -> Equilibrium:
    eigenvalues = np.sort(np.linalg.eigvals(-restoring(network, root)))
    return Equilibrium(
        method="Root of the drift equations (16)",
        jobs=network.spread(root),
        stable=eigenvalues.real.max() < 0,
        eigenvalues=eigenvalues,
    )
