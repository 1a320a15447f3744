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
    if not (ridge.complete and 0 < rough < np.inf):
        return rough, ridge
    rate = _with_fluctuations(network, ridge.worst[:, -1], rough)
    return rate, replace(ridge, log_headroom=ridge.log_headroom + np.log(rate / rough))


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


def _with_fluctuations(network: Network, point: np.ndarray, rate: float) -> float:
    """Correct the rate where one phase clogs, at a speed that depends on the few jobs elsewhere.

    Those counts fluctuate, so the speed must be averaged over their own Markov chain.
    """
    clogged, others = int(point.argmax()), network.phases - 1
    side = int(_MOST_SIDE_STATES ** (1 / max(others, 1)))
    if not others or side < 4 or np.delete(point, clogged).max() > side / 2:
        return rate
    shape = tuple(1 if n == clogged else side for n in range(network.phases))
    states = np.indices(shape).reshape(network.phases, -1)
    full = states.astype(float)
    full[clogged] = point[clogged].round()
    speeds = np.array([network.factor(n, full) for n in range(network.phases)])
    speeds = np.where(full > 0, speeds, 0.0) * full
    usable = np.isfinite(speeds).all() and (speeds >= 0).all()
    if not usable or np.ptp(speeds[clogged]) <= 1e-5 * speeds[clogged].max():
        return rate

    def law(arrival_rate: float) -> np.ndarray:
        changed = replace(network, arrival_rate=arrival_rate)
        return markov.stationary(chain.generator(changed, shape, states, speeds, frozen=clogged))

    def surplus(multiple: float) -> float:
        load = network.loads[clogged] * (multiple * rate / network.arrival_rate)
        return law(multiple * rate) @ speeds[clogged] / load - 1

    low, high = 0.9, 1.1
    while surplus(low) < 0 and low > 1e-9:
        low, high = low / 3, low
    while surplus(high) > 0 and high < 1e9:
        low, high = high, high * 3
    if surplus(low) * surplus(high) > 0:
        return rate
    found = rate * brentq(surplus, low, high, xtol=1e-20, rtol=1e-10)
    return found if law(found) @ (states == side - 1).any(axis=0) < 1e-3 else rate
