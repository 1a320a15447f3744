"""The window of states that holds nearly all of the law, and growing it until it does."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlib.core.errors import InputError
from qlib.degradation import law
from qlib.degradation.network import Network
from qlib.degradation.ridge import Ridge

#: The most entries in an array over a window.
MAX_CELLS = 10**7
_LEAST_SIDE = 4


@dataclass(frozen=True)
class Window:
    """The states with fewer than `shape[n]` jobs in each phase n, and at most `top` in all."""

    shape: tuple[int, ...]
    top: int

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    def states(self) -> np.ndarray:
        totals: Any = sum(np.indices(self.shape, dtype=np.int32, sparse=True))
        return np.array(np.nonzero(totals <= self.top))

    def too_large(self, limit: str, instead: str) -> InputError:
        sides = " × ".join(f"{side:,}" for side in self.shape)
        return InputError(
            f"at this arrival_rate and degradation the law spreads over {sides} states, and "
            f"{limit}. Lower arrival_rate, or use {instead}"
        )


@dataclass(frozen=True)
class Solved:
    """A law on a window. `margins` are the laws of each phase's count and, last, of the total."""

    mean: np.ndarray
    covariance: np.ndarray
    margins: list[np.ndarray]
    joint: np.ndarray | None = None
    states: int | None = None


def summarise(window: Window, states: np.ndarray, chances: np.ndarray) -> Solved:
    """The summary of a law that is known state by state."""
    mean, joint = states @ chances, np.zeros(window.shape)
    centred = states - mean[:, None]
    joint[tuple(states)] = chances
    margins = [np.bincount(row, chances) for row in (*states, states.sum(axis=0))]
    return Solved(mean, (centred * chances) @ centred.T, margins, joint, chances.size)


def guess(network: Network, ridge: Ridge, tolerance: float, caution: float) -> Window:
    """A window that reaches past the last hump that matters, however deep the valley before it.

    The ridge's heights are rough, so a hump gets credit for `caution` times its rise on top.
    """
    depth = 2 - np.log(tolerance)
    totals, gaps, heights = ridge.profile
    rises = np.maximum(np.diff(heights, prepend=heights[0]), 0)
    credit = caution * np.cumsum(rises * (totals > totals[heights.argmax()]))
    matters = (rises > 0) & (heights + credit + np.log(gaps + totals) > -depth)
    peak = max(int(heights.argmax()), int(np.flatnonzero(matters).max(initial=0)))
    budget = depth + np.minimum(heights - heights[peak], 0) * (totals > totals[peak])
    end = min(peak + int(np.argmin(np.append(budget[peak:], -1) > 0)), totals.size - 1)

    some = np.unique(np.linspace(peak, end, 12).astype(int))
    reached = (ridge.levels <= totals[end]) & np.isfinite(ridge.log_headroom)
    # Other branches count too, each phase by the point that holds the most in it.
    farthest = [np.where(reached, row, 0).argmax() for row in ridge.points]
    points = np.hstack(
        [ridge.at(totals[some]), ridge.points.reshape(network.phases, -1)[:, farthest]]
    )
    budgets = np.append(budget[some], np.interp(points[:, some.size :].sum(axis=0), totals, budget))
    top = max(_LEAST_SIDE - 1, int(totals[end] + np.sqrt(totals[end] - totals[peak]) / 2) + 1)
    sides = (_reach(network, n, points, budgets, top) for n in range(network.phases))
    return _window([max(_LEAST_SIDE, side + 2) for side in sides], top)


def _reach(network: Network, phase: int, points: np.ndarray, budgets: np.ndarray, top: int) -> int:
    """How far one count can rise from any of the points before the law falls by their budgets."""
    steps = np.unique(np.geomspace(1, top, 160).round())
    lines = np.repeat(points[:, :, None], steps.size, axis=2)
    lines[phase] += steps
    speeds = network.factor(phase, lines.reshape(network.phases, -1)).reshape(-1, steps.size)
    with np.errstate(all="ignore"):
        falls = np.nan_to_num(np.log(speeds * lines[phase] / network.loads[phase]), nan=700)
        fallen = np.cumsum(np.clip(falls, -700, 700) * np.diff(steps, prepend=0), axis=1)
    out = fallen >= budgets[:, None]
    out[:, -1] = True
    return int(min(top, (points[phase] + steps[out.argmax(axis=1)]).max()))


def _window(sides: list[int], top: int) -> Window:
    return Window(tuple(min(side, top + 1) for side in sides), min(top, sum(sides) - len(sides)))


def grow(
    network: Network,
    window: Window,
    tolerance: float,
    solve: Callable[[Window], Solved],
    method: str,
) -> law.Law:
    """Solve on larger and larger windows, until less than `tolerance` lies on and past the edge."""
    while True:
        solved = solve(window)
        tails, extras = zip(
            *(_tail(margin, tolerance / len(solved.margins)) for margin in solved.margins),
            strict=True,
        )
        if sum(tails) < tolerance:
            break
        sides = [side + extra for side, extra in zip(window.shape, extras, strict=False)]
        if window.top == sum(sides) - len(sides):  # the total can grow only with the sides
            sides = [side + 1 + side // 4 for side in sides]
        window = _window(sides, window.top + max(extras))
    return law.Law(
        method=f"{method}; neglected mass below {tolerance:g}",
        **law.moments(network, solved.mean, solved.covariance),
        total_pmf=solved.margins[-1],
        joint_pmf=None if solved.joint is None else law.with_all_axes(network, solved.joint),
        neglected=sum(tails),
        states=solved.states,
    )


def _tail(margin: np.ndarray, allowed: float) -> tuple[float, int]:
    """The mass from a margin's last entry on, and the entries to add to make that `allowed`."""
    # The edge itself distorts the chain, so the decay is measured a little way inside.
    inner = margin.size - 2 - margin.size // 50
    span = 1 + margin.size // 50
    if margin[-1] < 1e-250:
        return 0.0, 0
    with np.errstate(divide="ignore", invalid="ignore"):
        decay = np.log(margin[inner - span] / margin[inner]) / span
    if not decay > 0:  # on the way up to a hump, which is too low to matter or has been missed
        return (margin[-1], 0) if margin[-1] < allowed**2 else (1.0, margin.size // 2)
    tail = margin[-1] / -np.expm1(-decay)
    extra = min(margin.size, 1.2 * np.log(tail / allowed) / decay + 2)
    return float(tail), int(extra) if tail >= allowed else 0
