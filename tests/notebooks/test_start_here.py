import re

from pytest import approx

from qlib.batch import collection
from tests.notebooks import checks


class TestNotebook(checks.NotebookChecks):
    stem = "00_start_here"

    def test_links_to_every_other_notebook_in_order(self, saved):
        links = re.findall(r"\((\w+\.ipynb)\)", saved.cells[-1].source)
        assert links == [path.name for path in collection.shipped()[1:]]

    def test_the_pictures_show_the_findings(self, executed):
        assert max(executed.curve("waves", "threshold 20")[1][-170:]) == approx(18.03, abs=0.03)
        assert executed.curve("weights", "simulation")[1] == approx([1.089, 0.867, 16.84], rel=0.05)
        saving = dict(zip(*executed.curve("saving", "best $L$ and $N$"), strict=True))
        assert saving[0.6] == approx(100 * (1 - 15118.578655 / 20_000))
