"""The slider helper: controls above a picture that a function redraws.

The picture is an `Image` widget, because `Output` widgets, and so `interact`, can stall papermill.
"""

import gc
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from types import FunctionType
from typing import Any

import ipywidgets as widgets
from PIL import Image, ImageDraw, ImageFont

from qlib.core.errors import InputError, ModelWarning
from qlib.core.results import as_text
from qlib.notebook import WIDGET_VIEW
from qlib.notebook.figures import publish
from qlib.notebook.kernel import is_headless
from qlib.notebook.outputs import note_html
from qlib.notebook.stage import Stage

#: The explorers on display, by name.
explorers: dict[str, "Explorer"] = {}


def slider(label: str, low: float, high: float, step: float, value: float) -> widgets.ValueWidget:
    """A slider, of whole numbers if `step` is one. Its range stretches to hold `value`."""
    span = {"min": min(low, value), "max": max(high, value), "step": step, "value": value}
    if isinstance(step, int):
        return widgets.IntSlider(description=label, **span)
    decimals = len(f"{step:f}".rstrip("0").partition(".")[2])
    return widgets.FloatSlider(description=label, readout_format=f".{decimals}f", **span)


def switch(label: str, options: Sequence[Any], value: Any) -> widgets.ValueWidget:
    """A choice of words as a menu, or of numbers as a slider whose stops include `value`."""
    if isinstance(value, str):
        return widgets.Dropdown(description=label, options=options, value=value)
    stops = [(as_text(option), option) for option in sorted({*options, value})]
    return widgets.SelectionSlider(description=label, options=stops, value=value)


def explore(
    draw: Callable[..., object], name: str, *, panels: int = 2, **controls: widgets.ValueWidget
) -> None:
    """Show controls and the picture that `draw(*axes, **values)` makes from them.

    `draw` uses ordinary matplotlib calls on `panels` axes, and its labels form one legend. It sees
    the notebook's names as they are now, whatever later cells rebind. An error shows in place of
    the picture; with nobody watching, one that is not an `InputError` also stops the run.
    """
    explorer = explorers[name] = Explorer(_with_frozen_names(draw), panels, controls)
    picture = explorer.redraw()
    view = {"version_major": 2, "version_minor": 0, "model_id": explorer.widget.model_id}
    live = {} if is_headless() else {WIDGET_VIEW: view}
    publish(_with_footer(picture), name, picture.width, **live)
    if live:
        _spare_moves_the_collector()


class Explorer:
    """Controls, the picture that they drive, and the notes that go with it."""

    def __init__(
        self, draw: Callable[..., object], panels: int, controls: dict[str, widgets.ValueWidget]
    ) -> None:
        self.draw, self.controls, self.stage = draw, controls, Stage(panels)
        self.error: Exception | None = None
        self._strict = is_headless()
        self.image = widgets.Image(format="png", layout={"max_width": "100%", "margin": "0"})
        self.notes = widgets.HTML()
        for control in controls.values():
            control.style.description_width = "130px"
            control.layout.width = "400px"
            control.observe(lambda _: self.redraw(), "value")
        panel = widgets.HBox(list(controls.values()), layout={"flex_flow": "row wrap"})
        parts = [panel, self.image, self.notes]
        self.widget = widgets.VBox(parts, layout={"align_items": "flex-start"})

    def redraw(self) -> Image.Image:
        """Draw the picture for the controls' values, and send it to the page."""
        values = {name: control.value for name, control in self.controls.items()}
        self.error = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ModelWarning)
            try:
                picture = self.stage.paint(partial(self.draw, **values))
            except InputError as error:
                self.error, picture = error, self.stage.message(str(error))
            except Exception as error:
                if self._strict:
                    raise
                self.error = error
                picture = self.stage.message(f"{type(error).__name__}: {error}")
        notes = [str(one.message) for one in caught if issubclass(one.category, ModelWarning)]
        if self.error and not isinstance(self.error, InputError):
            notes.append(f"Drawing failed with {type(self.error).__name__}.")
        self.notes.value = "".join(map(note_html, dict.fromkeys(notes)))
        buffer = io.BytesIO()
        picture.save(buffer, "png", compress_level=1)
        self.image.value = buffer.getvalue()
        return picture


def _spare_moves_the_collector() -> None:
    """A full garbage collection costs several moves. Do one now, and exempt what survives it.

    Thawing first frees what an earlier call exempted, so that running a notebook again is no leak.
    """
    gc.unfreeze()
    gc.collect()
    gc.freeze()


def _with_footer(picture: Image.Image) -> Image.Image:
    """The picture for someone who is only reading, with a line that says what they miss."""
    still = Image.new("RGB", (picture.width, picture.height + 22), "white")
    still.paste(picture)
    words = "A still picture. Run the notebook in JupyterLab to get its sliders."
    middle = (picture.width // 2, picture.height + 10)
    ImageDraw.Draw(still).text(middle, words, "#666666", ImageFont.load_default(13), anchor="mm")
    return still


def _with_frozen_names(function: Callable[..., object]) -> Callable[..., object]:
    """A copy of a function that reads a snapshot of its globals, as do the helpers it calls."""
    live = getattr(function, "__globals__", None)
    snapshot = dict(live or {})

    def rebound(old: Any) -> Any:
        if not isinstance(old, FunctionType) or old.__globals__ is not live:
            return old
        new = FunctionType(old.__code__, snapshot, old.__name__, old.__defaults__, old.__closure__)
        new.__kwdefaults__ = old.__kwdefaults__
        return new

    snapshot.update({name: rebound(value) for name, value in snapshot.items()})
    return rebound(function)
