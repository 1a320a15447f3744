"""What the notebooks share: set-up, parameters, figures, sliders, text and the table of claims."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qlib.notebook.claims import Claim, Correction, below, claims_table
    from qlib.notebook.diagrams import arrow, box, canvas
    from qlib.notebook.figures import show
    from qlib.notebook.kernel import read_parameters, setup
    from qlib.notebook.outputs import (
        answer,
        equations,
        note,
        quietly,
        record,
        say,
        table,
        unless_refused,
    )
    from qlib.notebook.sliders import explore, slider, switch
    from qlib.notebook.style import COLOR, SERIES, error_bars

WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"

__all__ = [
    "COLOR",
    "SERIES",
    "Claim",
    "Correction",
    "answer",
    "arrow",
    "below",
    "box",
    "canvas",
    "claims_table",
    "equations",
    "error_bars",
    "explore",
    "note",
    "quietly",
    "read_parameters",
    "record",
    "say",
    "setup",
    "show",
    "slider",
    "switch",
    "table",
    "unless_refused",
]


def __getattr__(name: str) -> Any:
    # Names load on first use, so that batch runs can read parameters without matplotlib.
    if name in __all__:
        for home in ("kernel", "outputs", "style", "figures", "diagrams", "sliders", "claims"):
            module = import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
