"""A simulated value with its 95% confidence interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Estimate:
    """A simulated `value` and its 95% interval from `low` to `high`.

    The three are floats, or arrays of one shape where the measure is per class or per phase.

    >>> estimate = Estimate(2.0, 1.9, 2.1)
    >>> print(estimate)
    2.00 ± 0.10
    >>> f"{estimate:.1f}"
    '2.0 ± 0.1'
    >>> estimate.covers(2.15), estimate.covers(2.15, widen=2)
    (False, True)
    """

    value: Any
    low: Any
    high: Any

    def __post_init__(self) -> None:
        for name in ("value", "low", "high"):
            array = np.array(getattr(self, name), dtype=float)
            array.flags.writeable = False
            object.__setattr__(self, name, array if array.ndim else float(array))

    @property
    def half_width(self) -> Any:
        """The distance from the value to the farther end of the interval."""
        return np.maximum(self.high - self.value, self.value - self.low)

    def covers(self, truth: Any, widen: float = 1.0) -> bool:
        """Whether every entry's interval, stretched `widen` times, holds `truth`."""
        low = self.value - widen * (self.value - self.low)
        high = self.value + widen * (self.high - self.value)
        return bool(np.all((low <= truth) & (truth <= high)))

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.value[index], self.low[index], self.high[index])

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        if np.ndim(self.value):
            return "[" + ", ".join(format(self[i], spec) for i in range(len(self.value))) + "]"
        return f"{self.value:{spec}} ± {self.half_width:{spec}}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimate) and np.array_equal(
            [self.value, self.low, self.high], [other.value, other.low, other.high]
        )

    def __str__(self) -> str:
        if np.ndim(self.value):
            return "[" + ", ".join(str(self[i]) for i in range(len(self.value))) + "]"
        half = float(self.half_width)
        if not 1e-7 < half < 1e7:
            return f"{self.value:.6g} ± {half:.2g}"
        decimals = max(0, 1 - int(np.floor(np.log10(half))))
        return f"{self.value:.{decimals}f} ± {half:.{decimals}f}"
