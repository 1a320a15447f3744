"""The checks that every notebook passes. Each notebook's test file subclasses `NotebookChecks`."""

import base64
import io
import json
import re
import statistics
from types import SimpleNamespace

import numpy as np
import pytest
from nbformat import v4
from PIL import Image

from qlib.batch import collection, run, sweep
from qlib.notebook import WIDGET_VIEW

ROOT = collection.folder().parent
PAPER_HEADINGS = [
    "Set-up",
    "The model",
    "The derivation",
    "The paper's figures and tables",
    "Where the paper and the computation differ",
    "Beyond the paper",
    "Your scenario",
    "The paper's claims",
    "Exercises",
]


def outputs(book):
    return [output for cell in book.cells for output in cell.get("outputs", [])]


def is_figure(output):
    return "image/png" in output.get("data", {})


def assert_not_blank(png):
    pixels = np.asarray(Image.open(io.BytesIO(png)).convert("L"))
    height, width = pixels.shape
    # The middle, so that bare axes do not pass for a picture.
    assert (pixels[height // 8 : -height // 4, width // 7 : -width // 20] < 200).mean() > 0.003


def measures(book):
    """What a run recorded."""
    notes = [output.get("metadata", {}).get("qlib", {}) for output in outputs(book)]
    return {name: value for note in notes for name, value in note.get("measures", [])}


def execute_scenario(stem, folder, **parameters):
    """Run only the cells that a sweep would."""
    book = sweep.template(collection.find(stem)).book
    return run.execute(book, parameters, folder)


class NotebookChecks:
    stem: str

    @pytest.fixture(scope="class")
    @classmethod
    def saved(cls):
        return collection.read(collection.find(cls.stem))

    @pytest.fixture(scope="class")
    @classmethod
    def executed(cls, tmp_path_factory):
        """One run through papermill. `curve(figure, label, panel=0)` is a plotted line's (x, y)."""
        folder = tmp_path_factory.mktemp(cls.stem)
        book = collection.read(collection.find(cls.stem))
        probe = ROOT / "tests/notebooks/probe.py"
        book.cells.append(
            v4.new_code_cell(
                f"__import__('runpy').run_path({str(probe)!r})['report']('probe.json')"
            )
        )
        book = run.execute(book, {}, folder, folder / "figures")
        found = json.loads((folder / "probe.json").read_text())
        return SimpleNamespace(
            book=book,
            figures={path.name: path.read_bytes() for path in (folder / "figures").iterdir()},
            moves=found["moves"],
            curve=lambda name, label, panel=0: np.array(found["curves"][name][panel][label]),
        )

    def test_no_figure_is_missing_or_blank(self, saved, executed):
        committed = {p.name: p.read_bytes() for p in (ROOT / "figures" / self.stem).iterdir()}
        assert committed.keys() == executed.figures.keys()
        shown = [base64.b64decode(o.data["image/png"]) for o in outputs(saved) if is_figure(o)]
        assert sorted(shown) == sorted(committed.values())
        for png in [*shown, *executed.figures.values()]:
            assert_not_blank(png)
        for cell in saved.cells:
            for name in re.findall(r"\(attachment:(.*?)\)", cell.source):
                assert base64.b64decode(cell.attachments[name]["image/png"]) == committed[name]

    def test_every_slider_moves_to_both_ends(self, executed):
        assert executed.moves or self.stem.startswith("00")
        assert [move for move in executed.moves if move["pictures"] < 2] == []

    def test_is_saved_ready_to_read(self, saved):
        counts = [cell.execution_count for cell in saved.cells if cell.cell_type == "code"]
        assert counts == list(range(1, len(counts) + 1))
        assert "widgets" not in saved.metadata
        assert all(cell.source.strip() for cell in saved.cells)
        for output in outputs(saved):
            assert output.output_type != "error" and output.get("name") != "stderr"
            assert WIDGET_VIEW not in output.get("data", {})
        assert collection.find(self.stem).stat().st_size < 1_500_000

    def test_code_cells_are_short(self, saved):
        lines = [len(c.source.splitlines()) for c in saved.cells if c.cell_type == "code"]
        assert statistics.median(lines) <= 12
        assert max(lines) <= 30

    def test_every_figure_is_followed_by_words(self, saved):
        for cell, following in zip(saved.cells, [*saved.cells[1:], None], strict=True):
            if any(map(is_figure, cell.get("outputs", []))):
                prose = following.cell_type == "markdown" and not following.source.startswith("#")
                computed = [cell.outputs[-1], *following.get("outputs", [])[:1]]
                assert prose or any("text/markdown" in o.get("data", {}) for o in computed)

    def test_solutions_are_folded_and_checked(self, saved):
        solutions = [cell for cell in saved.cells if collection.tagged(cell, "solution")]
        assert 3 <= len(solutions) <= 5 or self.stem.startswith("00")
        for cell in solutions:
            assert cell.metadata.jupyter.source_hidden
            assert "assert " in cell.source
            assert all(o.data["text/markdown"].startswith("<details>") for o in cell.outputs)


class PaperChecks(NotebookChecks):
    def test_has_the_common_headings(self, saved):
        text = "\n".join(cell.source for cell in saved.cells if cell.cell_type == "markdown")
        assert re.findall(r"^## (.*)", text, re.MULTILINE) == PAPER_HEADINGS
        assert "01_queueing_primer.ipynb#" in text
