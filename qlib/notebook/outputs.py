"""Text that a notebook computes: prose, tables, notes, solutions and recorded measures.

What a sweep collects travels in an output's metadata under the key "qlib", as
{"measures": [[name, value], ...]} or {"warning": text}. It keeps full precision there, and nbval
does not compare it.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

import numpy as np
from IPython.display import Markdown, display

from qlib.core.errors import InputError, ModelWarning
from qlib.core.estimate import Estimate
from qlib.core.results import Result, Simulated, as_text


def say(text: str) -> None:
    """Show Markdown, for prose that quotes computed numbers."""
    display(Markdown(text))


def equations(sides: Mapping[Any, Any]) -> None:
    """Show equations under one another. A side is a SymPy expression, or LaTeX as text."""
    from sympy import latex

    lines = (
        " &= ".join(side if isinstance(side, str) else latex(side) for side in pair)
        for pair in sides.items()
    )
    say("$$\\begin{aligned}\n" + " \\\\[6pt]\n".join(lines) + "\n\\end{aligned}$$")


def answer(text: str) -> None:
    """Show an exercise's solution, in Markdown, folded until the reader opens it."""
    say(f"<details><summary>Show the answer</summary>\n\n{text}\n\n</details>")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Show a table. Text is Markdown, and numbers get six digits."""
    lines = [header, [":--"] * len(header), *rows]
    cells = ([as_text(cell).replace("|", r"\|") for cell in line] for line in lines)
    say("\n".join("| " + " | ".join(line) + " |" for line in cells))


def note_html(text: str) -> str:
    """A note as HTML, in which the text stays text."""
    look = "border-left:4px solid #E69F00;padding:4px 10px;margin:4px 0;line-height:1.4"
    body = f"<b>Note.</b> {escape(text)}"
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{look}">{body}</div>'


def note(text: str) -> None:
    """Show a warning as a note, and leave it for a sweep to collect."""
    bundle = {"text/html": note_html(text), "text/plain": f"Note. {text}"}
    display(bundle, raw=True, metadata={"qlib": {"warning": text}})


@contextmanager
def quietly() -> Iterator[None]:
    """Hide model warnings, where a figure leaves a method's range on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        yield


@contextmanager
def unless_refused() -> Iterator[None]:
    """Show a method's refusal as a note and go on, where other methods still give an answer."""
    try:
        yield
    except InputError as refusal:
        note(f"Skipped: {refusal}.")


def record(
    result: Result | None = None, *, prefix: str | None = None, show: bool = True, **more: Any
) -> None:
    """Show a result, or named values, and record them as columns of a sweep.

    Columns take the fields' names after `prefix`, which is "simulated_" for a simulation and
    otherwise empty. An `Estimate` adds columns that end in "_low" and "_high". Without `show`
    the result is only recorded, as when it is on display already under another prefix.
    """
    if prefix is None:
        prefix = "simulated_" if isinstance(result, Simulated) else ""
    if result is not None:
        shown = result if show else Markdown("")
        display(shown, metadata=_columns(result.measures(), prefix))
    if more:
        rows = [(prefix + name, as_text(value)) for name, value in more.items()]
        cells = "".join(
            f'<tr><td style="text-align:left"><code>{name}</code></td><td>{escape(text)}</td></tr>'
            for name, text in rows
        )
        bundle = {
            "text/html": f'<table class="tex2jax_ignore mathjax_ignore">{cells}</table>',
            "text/plain": "\n".join(f"{name}  {text}" for name, text in rows),
        }
        display(bundle, raw=True, metadata=_columns(more, prefix))


def _columns(measures: dict[str, Any], prefix: str) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, value in measures.items():
        parts = {"": value}
        if isinstance(value, Estimate):
            parts = {"": value.value, "_low": value.low, "_high": value.high}
        columns |= {prefix + name + end: np.asarray(part).tolist() for end, part in parts.items()}
    # Pairs, because a saved notebook sorts the keys of a mapping.
    return {"qlib": {"measures": [[name, value] for name, value in columns.items()]}}
