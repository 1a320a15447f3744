"""Executing whole notebooks through papermill, with their figures."""

import os
import re
import tempfile
from base64 import b64encode
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import papermill
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode

from qlib.batch import collection
from qlib.core.errors import InputError


class RunFailed(Exception):
    """A notebook stopped before its end. `book` holds it as far as it got."""

    def __init__(self, cause: str, book: NotebookNode) -> None:
        super().__init__(cause)
        self.book = book


def execute(
    book: NotebookNode, parameters: Mapping[str, Any], cwd: Path, figures: Path | None = None
) -> NotebookNode:
    """The notebook after a run in a fresh kernel, which saves its figures in `figures`."""
    with tempfile.TemporaryDirectory() as scratch:
        # papermill fills in braces in a path from the parameters, so it gets plain paths.
        source, result = Path(scratch, "in.ipynb"), Path(scratch, "out.ipynb")
        collection.write(source, book)
        try:
            with _figures_to(figures):
                papermill.execute_notebook(
                    source,
                    result,
                    dict(parameters),
                    kernel_name="python3",
                    language="python",
                    cwd=cwd,
                    progress_bar=False,
                    request_save_on_cell_execute=False,
                    extra_arguments=["--HistoryManager.enabled=False", "--log-level=ERROR"],
                )
        except papermill.PapermillExecutionError as error:
            raise RunFailed(f"{error.ename}: {error.evalue}", _tidy(result)) from None
        except DeadKernelError:
            raise RunFailed("the kernel died", _tidy(result)) from None
        return _tidy(result)


def run(source: Path, out: Path, figures: Path, parameters: Mapping[str, Any]) -> Path:
    """Execute a notebook into the folder `out`. One that fails is saved too, with its error."""
    target = out / source.name
    if target.exists() and not _is_untouched_run(target):
        raise InputError(
            f"{target} is not the untouched output of an earlier run, so it is left as it is. "
            "Choose another --out"
        )
    book = collection.read(source)
    try:
        book = execute(book, parameters, source.resolve().parent, figures / source.stem)
    except RunFailed as failure:
        _write_run(target, failure.book)
        raise
    _write_run(target, book)
    return target


def refresh(source: Path, figures: Path) -> Path:
    """Execute a notebook in place and rewrite its figures. If it fails, both stay as they were."""
    original = collection.read(source)
    with tempfile.TemporaryDirectory() as drawn:
        book = execute(original, {}, source.resolve().parent, Path(drawn))
        for old in (figures / source.stem).glob("*.png"):
            old.unlink()
        for new in Path(drawn).iterdir():
            collection.write(figures / source.stem / new.name, new.read_bytes())
    attach_figures(original, figures / source.stem)
    # Only the outputs are taken over, so that times and paths never reach version control.
    for before, after in zip(original.cells, book.cells, strict=True):
        if before.cell_type == "code":
            before.update(outputs=after.outputs, execution_count=after.execution_count)
    collection.drop_widgets(original)
    collection.write(source, original)
    return source


def attach_figures(book: NotebookNode, figures: Path) -> None:
    """Fill each `attachment:NAME.png` in the text with that figure, so that prose can show one."""
    for cell in book.cells:
        for name in re.findall(r"\(attachment:(\w+\.png)\)", cell.source):
            if cell.cell_type == "markdown" and (figures / name).is_file():
                picture = b64encode((figures / name).read_bytes()).decode()
                cell.setdefault("attachments", {})[name] = {"image/png": picture}


def _write_run(target: Path, book: NotebookNode) -> None:
    book.metadata["qlib"] = {"sources": collection.fingerprint(book)}
    collection.write(target, book)


def _is_untouched_run(path: Path) -> bool:
    book = collection.read(path)
    return bool(book.metadata.get("qlib", {}).get("sources") == collection.fingerprint(book))


def _tidy(path: Path) -> NotebookNode:
    book = collection.read(path)
    collection.drop_widgets(book)
    for scratch_path in ("input_path", "output_path"):
        book.metadata.papermill.pop(scratch_path, None)
    return book


@contextmanager
def _figures_to(folder: Path | None) -> Iterator[None]:
    """A kernel inherits this process's environment, and `show` reads QLIB_FIGURES from it."""
    before = os.environ.get("QLIB_FIGURES", "")
    os.environ["QLIB_FIGURES"] = str(folder.resolve()) if folder else ""
    try:
        yield
    finally:
        os.environ["QLIB_FIGURES"] = before
