"""Runs in a notebook's kernel after its last cell, and reports what nbval cannot see."""

import io
import json

import numpy as np
from PIL import Image

from qlib.notebook.figures import shown
from qlib.notebook.sliders import explorers


def report(path):
    with open(path, "w") as file:
        json.dump({"curves": curves(), "moves": list(move_every_slider())}, file)


def curves():
    """{figure: [{label: [x, y]} for each axes]}; a line without a label goes by its position."""
    return {name: [_curves(ax) for ax in figure.axes] for name, figure in shown.items()}


def _curves(ax):
    lines = {str(index): line for index, line in enumerate(ax.lines)}
    lines |= {line.get_label(): line for line in ax.lines}
    lines |= {bars.get_label(): bars.lines[0] for bars in ax.containers if hasattr(bars, "lines")}
    found = {label: line.get_xydata().T.tolist() for label, line in lines.items() if line}
    for bars in ax.containers:
        if hasattr(bars, "datavalues"):
            heights = np.asarray(bars.datavalues).tolist()
            found[bars.get_label()] = [[bar.get_center()[0] for bar in bars], heights]
    return found


def ends(control):
    """The values at a control's two ends, or every entry of a menu."""
    if hasattr(control, "min"):
        return [control.min, control.max]
    values = [option[1] if isinstance(option, tuple) else option for option in control.options]
    return values if isinstance(values[0], str) else [values[0], values[-1]]


def move_every_slider():
    """A record for each control. Its `curves` are the first panel's at the upper end."""
    for name, explorer in explorers.items():
        for argument, control in explorer.controls.items():
            start, pictures, refusals = control.value, set(), []
            for value in ends(control):
                control.value = value
                pictures.add(bytes(explorer.image.value))
                assert np.asarray(Image.open(io.BytesIO(explorer.image.value))).std() > 5
                refusals += [str(explorer.error)] * bool(explorer.error)
            found = {"pictures": len(pictures), "curves": _curves(explorer.stage.axes[0])}
            control.value = start
            yield {"slider": f"{name}.{argument}", "refusals": refusals} | found
