"""The node as arrays: its traffic, its moves, and its degradation where that is needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from qlib.core.errors import InputError
from qlib.degradation.functions import Function, attempt, values

#: Stands for the world outside the node, as the source or target of a move.
OUTSIDE = -1
#: Probabilities that add up to 1 within this margin add up to 1.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Network:
    """The phases that jobs visit. `visited` marks them among all of the model's phases."""

    arrival_rate: float
    entry: np.ndarray
    service_rates: np.ndarray
    routing: np.ndarray
    functions: tuple[Function, ...]
    visited: np.ndarray

    @property
    def phases(self) -> int:
        return self.entry.size

    @cached_property
    def flows(self) -> np.ndarray:
        """Jobs through each phase per time unit, from the traffic equations."""
        return self.arrival_rate * np.linalg.solve(np.eye(self.phases) - self.routing.T, self.entry)

    @cached_property
    def loads(self) -> np.ndarray:
        """ρ_n: the mean number in each phase if nothing slowed down."""
        return self.flows / self.service_rates

    @cached_property
    def moves(self) -> list[tuple[int, int, float]]:
        """(source, target, rate). A rate out of phase n is still to be multiplied by i_n f_n."""
        exits = 1 - self.routing.sum(axis=1)
        found = [(OUTSIDE, n, self.arrival_rate * share) for n, share in enumerate(self.entry)]
        for n, rate in enumerate(self.service_rates):
            found += [(n, m, rate * share) for m, share in enumerate(self.routing[n]) if m != n]
            found.append((n, OUTSIDE, rate * exits[n] * (exits[n] > ROUNDING)))
        return [move for move in found if move[2] > 0]

    def spread(self, array: np.ndarray, axes: int = 1) -> np.ndarray:
        """An array over all of the model's phases, with zeros for those never visited."""
        if self.visited.all():
            return array
        wide = np.zeros((self.visited.size,) * axes + array.shape[axes:], array.dtype)
        wide[np.ix_(*[self.visited] * axes)] = array
        return wide

    def factor(self, phase: int, points: np.ndarray) -> np.ndarray:
        """f_n at any points, unchecked."""
        return values(self.functions[phase], self.spread(points))

    def speed(self, phase: int, states: np.ndarray) -> np.ndarray:
        """i_n f_n at states that the node needs. In an empty phase, f_n is not needed."""
        speeds, busy = states[phase].astype(float), np.flatnonzero(states[phase])
        factors = self.factor(phase, states[:, busy])
        with np.errstate(over="ignore"):
            speeds[busy] *= factors
            bad = busy[~((factors > 0) & np.isfinite(speeds[busy] * self.service_rates[phase]))]
        if bad.size:
            self.refuse(phase, states[:, bad[np.argmin(states[:, bad].sum(axis=0))]])
        return speeds

    def speeds(self, states: np.ndarray) -> np.ndarray:
        """`speed` for every phase."""
        return np.array([self.speed(phase, states) for phase in range(self.phases)])

    def check_far_out(self, horizon: float) -> None:
        """Refuse a function that fails on the way out along an axis or the diagonal.

        The node gets there in the end. Failures of floating point alone are let through.
        """
        counts = np.unique(np.geomspace(1, horizon, 60).round())
        for phase in range(self.phases):
            rays = np.vstack([np.roll(np.eye(self.phases), phase, axis=1), np.ones(self.phases)])
            points = rays.T[:, :, None] * counts
            points[phase] = np.maximum(points[phase], 1)
            factors = self.factor(phase, points.reshape(self.phases, -1)).reshape(len(rays), -1)
            good = (factors > 0) & np.isfinite(factors)
            for ray in np.flatnonzero(~good.all(axis=1)):
                first = int(np.argmin(good[ray]))
                if first == 0:
                    self.refuse(phase, points[:, ray, 0])
                before, after = points[:, ray, first - 1], points[:, ray, first]
                self._check_edge(phase, before, after, factors[ray, 0])

    def _check_edge(self, phase: int, good: np.ndarray, bad: np.ndarray, usual: float) -> None:
        while (bad - good).max() > max(1, 1e-15 * bad.max()):
            middle = (good + bad) // 2
            works = 0 < self.factor(phase, middle[:, None])[0] < np.inf
            good, bad = (middle, bad) if works else (good, middle)
        with np.errstate(all="ignore", over="raise"):
            error = attempt(self.functions[phase], self.spread(bad).tolist())[1]
        faded = self.factor(phase, good[:, None])[0] < 1e-13 * usual
        if not faded and not isinstance(error, OverflowError | FloatingPointError):
            self.refuse(phase, bad)

    def refuse(self, phase: int, state: np.ndarray) -> NoReturn:
        """Raise the error for a function that fails at a state."""
        with np.errstate(all="ignore"):
            value, error = attempt(self.functions[phase], self.spread(1.0 * state).tolist())
        outcome = f"raised {type(error).__name__}: {error}" if error else f"is {value:g}"
        raise InputError(
            f"degradation[{np.flatnonzero(self.visited)[phase]}] must be positive and finite "
            f"wherever its phase holds a job; at {self.name(state)} it {outcome}"
        ) from error

    def name(self, state: np.ndarray) -> str:
        """A state in words."""
        counts = ", ".join(f"i{n + 1}={count:.0f}" for n, count in enumerate(self.spread(state)))
        return f"the state ({counts})"
