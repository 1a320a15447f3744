"""The fixed point of the mean-field equations, (15)-(19) in the paper.

Shooting on one unknown, as the paper does, subtracts nearly equal tails and misses for large d
and M. Here the unknowns are the logarithms of the states' masses, every equation balances sums of
positive flows, and Newton's method follows the solution from d = 1, where it has a closed form.
"""

from functools import lru_cache

import numpy as np

from qlib.core.errors import InputError
from qlib.dispatch.states import log_attraction, states

#: The largest relative imbalance of any flow that a returned fixed point may have.
TOLERANCE = 1e-12
#: The working tail is listed until it falls below this fraction of the load.
NEGLIGIBLE = 1e-17
_RAREST_WAKEUP = 1e-120
_MOST_STEPS = 2000


@lru_cache(maxsize=256)
def solve(load: float, choices: int, threshold: int) -> tuple[np.ndarray, float]:
    """The masses of the states, and the residual. For d = 1 the last state is "more than M"."""
    log_masses, residual = _one_choice(load, threshold), 0.0
    if threshold > 1:
        log_masses = _follow(log_masses, load, choices, threshold)
        residual = float(np.abs(_balance(log_masses, load, choices, threshold)[0]).max())
        if not residual <= TOLERANCE:
            raise _out_of_reach(load, choices, threshold, f"its residual stays at {residual:.1e}")

    # From M tasks up no server is dormant, and u_{k+1} = ρ u_k^d.
    log_tail = [log_masses[-1]]
    while len(log_tail) < 2 or (choices > 1 and log_tail[-1] > np.log(NEGLIGIBLE * load)):
        log_tail.append(np.log(load) + choices * log_tail[-1])
    upper = np.exp(log_tail) * np.append(-np.expm1(np.diff(log_tail)), 1.0)
    masses = np.maximum(np.concatenate([np.exp(log_masses[:-1]), upper]), 1e-300)
    masses.flags.writeable = False
    return masses, residual


def _one_choice(load: float, threshold: int) -> np.ndarray:
    """Log masses up to "at least M" for d = 1: each server is an M/M/1 queue under N-policy."""
    working = -np.expm1(np.arange(1, threshold + 1) * np.log(load)) * load / threshold
    working[-1] /= 1 - load
    return np.log(np.concatenate([np.full(threshold, (1 - load) / threshold), working]))


def _balance(
    log_masses: np.ndarray, load: float, choices: float, threshold: int
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each balance equation's two sides' ratio, and the Jacobian."""
    m, tasks = threshold, states(threshold, threshold).tasks
    unit = np.eye(2 * m)
    log_w, by_mass = log_attraction(log_masses, tasks, choices)
    arrivals = np.log(load) + log_w[tasks[:-1]] + log_masses[:-1]
    by_arrivals = by_mass[tasks[:-1]] + unit[:-1]

    def log_sum(chosen: np.ndarray) -> tuple[float, np.ndarray]:
        total = np.logaddexp.reduce(log_masses[chosen])
        return total, np.exp(np.where(chosen, log_masses - total, -np.inf))

    # Servers pass each dormant state as often as they fall asleep, which is the mass of state m.
    asleep = arrivals[:m] - log_masses[m], by_arrivals[:m] - unit[m]
    # Working servers come down from k+1 tasks as often as they go up from k, or wake.
    up = np.logaddexp(arrivals[m:-1], log_masses[m])
    part = np.exp(arrivals[m:-1] - up)[:, None]
    by_up = part * by_arrivals[m:-1] + (1 - part) * unit[m]
    working = up - log_masses[m + 1 : -1], by_up - unit[m + 1 : -1]
    # u_M = ρ (u_{M-1} + v_{M-1})^d.
    tail, by_tail = log_sum(tasks >= m - 1)
    top = np.log(load) + choices * tail - log_masses[-1], choices * by_tail - unit[-1]
    # The masses sum to 1. Stated through v_0/u_1 = (1-ρ)/ρ, that keeps its digits as ρ nears 1.
    dormant = np.arange(2 * m) < m
    (v, by_v), (u, by_u), (s, by_s) = map(log_sum, (dormant, ~dormant, tasks >= 0))
    whole = v - u - s - np.log((1 - load) / load), by_v - by_u - by_s
    values, rows = zip(asleep, working, top, whole, strict=True)
    return np.hstack(values), np.vstack(rows)


def _newton(
    guess: np.ndarray, load: float, choices: float, threshold: int, final: bool
) -> np.ndarray | None:
    """The solution near a guess, or None as soon as the iteration looks unpromising."""
    previous = np.inf
    for iteration in range(14):
        values, jacobian = _balance(guess, load, choices, threshold)
        try:
            step = np.linalg.solve(jacobian, values)
        except np.linalg.LinAlgError:
            return None
        size = np.abs(step).max()
        if not size < (previous if iteration > 2 else 30.0):
            return None
        guess, previous = guess - step / max(1.0, size / 2), size
        if size < (1e-9 if final else 1e-2):
            return guess
    return None


def _follow(log_masses: np.ndarray, load: float, choices: int, threshold: int) -> np.ndarray:
    """Raise d from 1 in steps that shrink when Newton's method fails and grow when it does not."""
    reached, step, slope = 1.0, 1.0, np.zeros_like(log_masses)
    for _ in range(_MOST_STEPS):
        if reached == choices:
            return log_masses
        target = min(reached + step, choices)
        step = target - reached
        found = _newton(log_masses + step * slope, load, target, threshold, target == choices)
        if found is None:
            step /= 3
            if step < 1e-9:
                break
            continue
        slope, log_masses, reached, step = (found - log_masses) / step, found, target, 2 * step
        if log_masses[threshold] < np.log(_RAREST_WAKEUP):
            why = f"its wake-up rate is below {_RAREST_WAKEUP:g} of the service rate"
            raise _out_of_reach(load, choices, threshold, why)
    raise _out_of_reach(load, choices, threshold, "Newton's method did not converge")


def _out_of_reach(load: float, choices: int, threshold: int, why: str) -> InputError:
    return InputError(
        f"the fixed point for load {load}, choices={choices} and threshold={threshold} is out of "
        f"reach: {why}. Lower choices or threshold, or use simulate()"
    )
