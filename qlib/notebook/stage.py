"""A figure that redraws fast, by painting the data over cached pictures of its axes."""

import textwrap
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
from matplotlib.transforms import Bbox
from PIL import Image

from qlib.notebook.figures import add_legend, legend_entries

WIDTH, HEIGHT, DPI = 8.4, 3.7, 100
_LEGEND_HEIGHT = 0.5
_MOST_CACHED = 96
_ROUND_LIMITS = np.array([1, 1.5, 2, 3, 4, 6, 8, 10])


class Stage:
    """A row of panels that a function fills with ordinary matplotlib calls.

    Ticks, labels and the legend cost most of a redraw and seldom change, so each is rendered once
    for each look and pasted from then on. Automatic limits snap to round values to keep it so.
    """

    def __init__(self, panels: int) -> None:
        self.figure = Figure((WIDTH, HEIGHT), dpi=DPI)
        self.figure.set_layout_engine("none")
        self._canvas = FigureCanvasAgg(self.figure)
        self._cache: dict[Hashable, Any] = {}
        self._regions: list[Bbox] = []
        self.axes: list[Axes] = []
        width, floor = WIDTH / panels, _LEGEND_HEIGHT
        for left in np.arange(panels) * width:
            self._regions.append(Bbox(DPI * np.array([[left, floor], [left + width, HEIGHT]])))
            inner = np.array([left + 0.8, floor + 0.5, width - 1.05, HEIGHT - floor - 0.85])
            ax = self.figure.add_axes(tuple(inner / [WIDTH, HEIGHT, WIDTH, HEIGHT]))
            # Fixed places spare matplotlib from measuring every tick label to find them.
            ax.xaxis.set_label_coords(0.5, -0.3 / inner[3])
            ax.yaxis.set_label_coords(-0.56 / inner[2], 0.5)
            ax.yaxis.get_offset_text().set(x=-0.02, ha="right")  # a 1e7 keeps clear of the title
            self.axes.append(ax)

    def paint(self, draw: Callable[..., object]) -> Image.Image:
        """The picture that `draw(*axes)` makes on emptied panels."""
        for ax in self.axes:
            _empty(ax)
        draw(*self.axes)
        renderer = self._canvas.get_renderer()
        for ax in self.axes:
            _snap_limits(ax)
        for ax, region in zip(self.axes, self._regions, strict=True):
            self._paste(_look(ax), region, partial(_frame, ax))
        entries = legend_entries(self.figure)
        strip = Bbox.from_extents(0, 0, WIDTH * DPI, _LEGEND_HEIGHT * DPI)
        self._paste(tuple(entries), strip, lambda: self._legend(entries))
        for ax in self.axes:
            for artist in sorted(_data(ax), key=Artist.get_zorder):
                artist.draw(renderer)
            for title in _titles(ax):
                title.draw(renderer)
        return self._picture()

    def message(self, text: str) -> Image.Image:
        """A picture that holds only a message."""
        lines = textwrap.fill(text, 84, max_lines=12, placeholder=" …")
        words = self.figure.text(0.5, 0.5, lines, ha="center", va="center", parse_math=False)
        self._render([words])
        words.remove()
        return self._picture()

    def _legend(self, entries: dict[str, Any]) -> list[Artist]:
        if not entries:
            return []
        legend = add_legend(self.figure, entries, "lower center")
        legend.borderaxespad = 0
        self.figure.legends.clear()
        return [legend]

    def _paste(self, look: Hashable, region: Bbox, artists: Callable[..., list[Artist]]) -> None:
        """Put a region's cached background on the canvas, rendering it first if it is new."""
        if look not in self._cache:
            if len(self._cache) >= _MOST_CACHED:
                del self._cache[next(iter(self._cache))]
            rest = self._canvas.copy_from_bbox(self.figure.bbox)
            self._render(artists())
            self._cache[look] = self._canvas.copy_from_bbox(region)
            self._canvas.restore_region(rest)
        self._canvas.restore_region(self._cache[look])

    def _render(self, artists: list[Artist]) -> None:
        renderer = self._canvas.get_renderer()
        np.asarray(renderer.buffer_rgba())[...] = 255
        for artist in artists:
            artist.draw(renderer)

    def _picture(self) -> Image.Image:
        return Image.fromarray(np.asarray(self._canvas.get_renderer().buffer_rgba())).convert("RGB")


def _data(ax: Axes) -> list[Artist]:
    return [*ax.images, *ax.collections, *ax.patches, *ax.lines, *ax.texts]


def _frame(ax: Axes) -> list[Artist]:
    return [ax.xaxis, ax.yaxis, *ax.spines.values()]


def _titles(ax: Axes) -> list[Artist]:
    """An axes' three titles, which are the text among its children that is not data."""
    return [c for c in ax.get_children() if type(c) is type(ax.title) and c not in ax.texts]


def _empty(ax: Axes) -> None:
    """Remove what was drawn. `Axes.clear` would also rebuild every tick, which is slow."""
    for artist in _data(ax):
        artist.remove()
    ax.containers.clear()
    ax.set_prop_cycle(None)
    ax.relim()
    ax.set_autoscale_on(True)


def _snap_limits(ax: Axes) -> None:
    """Widen automatic limits to round values: zero and a round number, or powers of ten."""
    sides: list[Any] = [
        (ax.xaxis, ax.get_autoscalex_on(), ax.dataLim.intervalx, ax.set_xlim),
        (ax.yaxis, ax.get_autoscaley_on(), ax.dataLim.intervaly, ax.set_ylim),
    ]
    for axis, automatic, (low, high), set_limits in sides:
        locator = axis.get_major_locator()
        if axis.get_scale() == "log":
            axis.set_minor_locator(NullLocator())
        elif isinstance(locator, MaxNLocator):
            locator.set_params(nbins=5)
        if not automatic or isinstance(locator, FixedLocator) or not low <= high:
            continue
        if axis.get_scale() == "log":
            low = axis.get_minpos() if low <= 0 else low
            set_limits(
                10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(max(high, 1.01 * low)))
            )
        elif low or high:
            set_limits(-_round_up(-low), _round_up(high))


def _round_up(value: float) -> float:
    if value <= 0:
        return 0.0
    unit = 10 ** np.floor(np.log10(value))
    return float(unit * _ROUND_LIMITS[np.searchsorted(_ROUND_LIMITS, value / unit - 1e-9)])


def _look(ax: Axes) -> Hashable:
    """Everything that decides how an axes' frame looks."""
    look: list[Any] = [id(ax), ax.get_xlim(), ax.get_ylim()]
    for axis in (ax.xaxis, ax.yaxis):
        look += [axis.get_scale(), axis.get_label_text()]
        if isinstance(axis.get_major_locator(), FixedLocator):
            ticks = list(axis.get_majorticklocs())
            look += [*ticks, *axis.get_major_formatter().format_ticks(ticks)]
    return tuple(look)
