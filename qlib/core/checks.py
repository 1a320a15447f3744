"""Input checks. Each returns the value in a plain type, or names the argument in its error."""

import math
import reprlib
from collections.abc import Callable, Collection, Sequence
from numbers import Real
from typing import Any, NoReturn, TypeVar

import numpy as np

from qlib.core.errors import InputError

T = TypeVar("T")

#: Rates and times lie between 1/SCALE and SCALE, so that their squares and ratios stay finite.
SCALE = 1e50
MAX_TIMES = 100_000
MIN_JOBS, MAX_JOBS = 100, 10**12


def refuse(name: str, value: object, allowed: str) -> NoReturn:
    """Raise an `InputError` that names the argument, its value and what is allowed."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 1000:
        shown = "an integer of hundreds of digits"
    else:
        shown = reprlib.repr(value)
    raise InputError(f"{name} must be {allowed}; got {shown}")


def _as_float(value: Any) -> float:
    """The value as a float, or NaN, which fails every range, if it is not a number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def number(name: str, value: Any, low: float = 0.0, high: float = SCALE) -> float:
    """A number from `low` to `high`, both included."""
    if not low <= _as_float(value) <= high:
        refuse(name, value, f"a number from {low:g} to {high:g}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A positive number, such as a rate or a time."""
    if not 1 / SCALE <= _as_float(value) <= SCALE:
        refuse(name, value, f"a positive number (from {1 / SCALE:g} to {SCALE:g})")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """A number strictly between 0 and 1, such as the level of a quantile."""
    if not 0 < _as_float(value) < 1:
        refuse(name, value, "a number strictly between 0 and 1")
    return float(value)


def integer(name: str, value: Any, low: int, high: int) -> int:
    """A whole number from `low` to `high`. A whole float such as 1e6 counts."""
    if not (_as_float(value).is_integer() and low <= value <= high):
        refuse(name, value, f"a whole number from {low:,} to {high:,}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that is merely truthy, as the text "false" is."""
    if not isinstance(value, bool | np.bool_):
        refuse(name, value, "True or False")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of a few lower-case words, given in any case."""
    if not isinstance(value, str) or value.lower() not in options:
        refuse(name, value, "one of " + ", ".join(map(repr, options)))
    return value.lower()


def sequence(
    name: str, values: Any, check: Callable[[str, Any], T], *, most: int, length: int | None = None
) -> tuple[T, ...]:
    """A list of 1 to `most` entries, or of exactly `length`, each of which passes `check`."""
    is_array = hasattr(values, "__array__") and np.ndim(values) > 0
    if not is_array and (isinstance(values, str | bytes) or not isinstance(values, Sequence)):
        refuse(name, values, "a list")
    if length is not None and len(values) != length:
        refuse(name, values, f"a list of length {length}, not {len(values):,}")
    if not 1 <= len(values) <= most:
        refuse(name, values, f"a list of 1 to {most:,} entries, not {len(values):,}")
    return tuple(check(f"{name}[{index}]", value) for index, value in enumerate(values))


def times(values: Any) -> np.ndarray:
    """A list of times from 0 on, as an array."""
    return np.array(sequence("times", values, number, most=MAX_TIMES))


def seed(value: Any) -> int:
    """A seed. None draws a fresh one."""
    if value is None:
        return int(np.random.SeedSequence().generate_state(1)[0])
    return integer("seed", value, 0, 2**64 - 1)


def store(model: object, **checked: object) -> None:
    """Put checked values back into a frozen dataclass, from its `__post_init__`."""
    for name, value in checked.items():
        object.__setattr__(model, name, value)
