"""Solvers and simulators for four queueing models of cloud capacity."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qlib.core.errors import InputError, ModelWarning, UnstableError

if TYPE_CHECKING:
    from qlib.batch import load_sweep
    from qlib.core.estimate import Estimate
    from qlib.degradation import DegradingNode
    from qlib.dispatch import ThresholdCluster
    from qlib.scaling import Costs, ShiftedNPolicy
    from qlib.sharing import SharedProcessor

__all__ = [
    "Costs",
    "DegradingNode",
    "Estimate",
    "InputError",
    "ModelWarning",
    "SharedProcessor",
    "ShiftedNPolicy",
    "ThresholdCluster",
    "UnstableError",
    "load_sweep",
]

# A name loads on first use, so the command line starts without SciPy and Numba.
_HOMES = {
    "Costs": "scaling",
    "DegradingNode": "degradation",
    "Estimate": "core.estimate",
    "SharedProcessor": "sharing",
    "ShiftedNPolicy": "scaling",
    "ThresholdCluster": "dispatch",
    "load_sweep": "batch",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qlib' has no attribute {name!r}")
    return getattr(import_module(f"qlib.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
