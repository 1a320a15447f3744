"""The largest arrival rate that the node sustains: what it completes when it is very full."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from qlib.core import markov
from qlib.degradation import chain
from qlib.degradation.network import Network
from qlib.degradation.ridge import STALLED, Ridge

_MOST_SIDE_STATES = 3000


def capacity(network: Network, ridge: Ridge) -> tuple[float, Ridge]:
    """The largest rate, which can be 0 or infinite, and the ridge brought into line with it."""
    rough = _on_ridge(network, ridge)
    point, headroom = ridge.worst[:, -1], ridge.log_headroom
    if rough == np.inf or not ridge.complete:
        return rough, ridge
    rate = _with_fluctuations(network, point, rough or network.arrival_rate)
    if rate is None:
        return rough, ridge
    if rough:
        return rate, replace(ridge, log_headroom=headroom + np.log(rate / rough))
    # The ridge dwindles, but the clogged phase may still work while the others happen to be empty.
    growth = rate / (_with_fluctuations(network, point / 100, rate) or np.inf)
    if growth < 0.99:
        return 0.0, ridge
    falling = np.arange(ridge.levels.size) >= headroom.min(axis=0).argmax()
    floor = np.where(falling, np.log(rate / network.arrival_rate), -np.inf)
    lifted = replace(ridge, log_headroom=np.maximum(headroom, floor))
    return np.inf if growth > 1.01 else rate, lifted


def _on_ridge(network: Network, ridge: Ridge) -> float:
    """λ times the limit of the headroom."""
    stalled = np.log(network.loads.min() / network.loads.max()) + 1 - STALLED
    last = [branch[np.isfinite(branch)][-1:] for branch in ridge.log_headroom]
    if min(np.concatenate(last)) < stalled:
        return 0.0
    spacing = ridge.per_decade if ridge.complete else max(1, ridge.per_decade // 12)
    curve = ridge.log_headroom.min(axis=0)[::-spacing][:6][::-1]
    with np.errstate(over="ignore"):
        return float(network.arrival_rate * np.exp(_limit(curve, spacing / ridge.per_decade)))


def _limit(curve: np.ndarray, decades: float) -> float:
    """Where a curve is heading, from its last few values, which lie `decades` apart."""
    if curve.size < 3:
        return curve[-1]
    changes = np.diff(curve)
    # A function such as 1/2 - atan(x)/pi loses digits far out, so stop where the curve is calmest.
    calm = 1 + int(np.argmin(abs(changes[1:])))
    flat = abs(changes[calm]) < 1e-4 * decades and np.ptp(curve[calm:]) < 0.02
    end = calm if flat else changes.size - 1
    ratio = changes[end] / changes[end - 1] if changes[end - 1] else np.inf
    if 0 < ratio < 0.85**decades:  # the changes shrink like a geometric series
        return curve[end + 1] + changes[end] * ratio / (1 - ratio)
    return curve[end + 1] if flat else np.copysign(np.inf, changes[end])


def _with_fluctuations(network: Network, point: np.ndarray, rate: float) -> float | None:
    """The largest rate if one phase clogs, at a speed that depends on the few jobs elsewhere.

    Those counts fluctuate, so the speed must be averaged over their own Markov chain. The search
    starts from `rate`, and gives None for a node that does not clog in this way.
    """
    clogged, others = int(point.argmax()), network.phases - 1
    side = int(_MOST_SIDE_STATES ** (1 / max(others, 1)))
    if not others or side < 4 or np.delete(point, clogged).max() > side / 2:
        return None
    shape = tuple(1 if n == clogged else side for n in range(network.phases))
    states = np.indices(shape).reshape(network.phases, -1)
    full = states.astype(float)
    full[clogged] = point[clogged].round()
    speeds = np.array([network.factor(n, full) for n in range(network.phases)])
    speeds = np.where(full > 0, speeds, 0.0) * full
    working = np.delete((speeds > 0) | (full == 0), clogged, axis=0)
    usable = np.isfinite(speeds).all() and speeds.min() >= 0 and working.all()
    if not usable or np.ptp(speeds[clogged]) <= 1e-5 * speeds[clogged].max():
        return None

    def law(arrival_rate: float) -> np.ndarray:
        changed = replace(network, arrival_rate=arrival_rate)
        return markov.stationary(chain.generator(changed, shape, states, speeds, frozen=clogged))

    def surplus(multiple: float) -> float:
        load = network.loads[clogged] * (multiple * rate / network.arrival_rate)
        return law(multiple * rate) @ speeds[clogged] / load - 1

    low, high = 0.9, 1.1
    try:
        while surplus(low) < 0 and low > 1e-12:
            low, high = low / 4, low
        while surplus(high) > 0 and high < 1e12:
            low, high = high, high * 4
        found = rate * brentq(surplus, low, high, xtol=1e-30, rtol=1e-10)
    except ValueError:  # the surplus keeps its sign, or the small chain cannot be solved
        return None
    return found if law(found) @ (states == side - 1).any(axis=0) < 1e-3 else None
