import subprocess
import sys

import numpy as np
import pytest
from nbformat import v4
from pytest import approx

from qlib.batch import collection, run, sweep
from tests.dispatch.reference import shoot
from tests.notebooks import checks

STEM = "02_threshold_dispatch"


class TestNotebook(checks.PaperChecks):
    stem = STEM

    def test_figure_1_approaches_the_limit_as_one_over_n(self, executed):
        sizes, means = executed.curve("figure_1", "simulation, with 95% intervals")
        assert list(sizes) == [20, 50, 100, 200, 500]
        assert means == approx(1.03665650328 + 0.12308 / sizes, abs=1e-3)

    def test_figures_2_and_3_match_the_closed_form_for_one_choice(self, executed):
        rates, jobs = executed.curve("figure_2", "$d$ = 1, $M$ = 2")
        assert jobs == approx(rates / (1 - rates) + 0.5)
        assert executed.curve("figure_3", "$d$ = 1, $M$ = 2")[1] == approx(jobs / rates)

    def test_figures_4_and_5_match_shooting(self, executed):
        rates, jobs = executed.curve("figure_4", "$d$ = 2, $M$ = 8")[:, ::15]
        assert jobs == approx([shoot(rate, 2, 8)[0] for rate in rates])
        assert executed.curve("figure_5", "$d$ = 2, $M$ = 8")[1, ::15] == approx(jobs / rates)

    def test_the_simulated_cluster_rides_the_wave(self, executed):
        times, equations = executed.curve("waves", "mean-field equations", panel=1)
        at, simulated = executed.curve("waves", "20,000 simulated servers", panel=1)
        assert simulated == approx(np.interp(at, times, equations), abs=0.4)
        assert [min(equations[-170:]), max(equations[-170:])] == approx([4.86, 18.03], abs=0.03)

    def test_the_stability_boundary(self, executed):
        boundary = dict(zip(*executed.curve("stability_boundary", "$d$ = 2"), strict=True))
        assert [boundary[0.09], boundary[0.39], boundary[0.9]] == [14, 11, 21]


def test_plain_papermill_reads_text_values_and_writes_no_figures(tmp_path):
    figures = checks.ROOT / "figures"
    before = {path: path.stat().st_mtime_ns for path in figures.rglob("*")}
    book = sweep.template(collection.find(STEM)).book
    collection.write(tmp_path / "in.ipynb", book)
    values = {"arrival_rate": "0,7", "choices": "1", "threshold": "4.0", "replace": "false"}
    flags = [part for pair in values.items() for part in ("-p", *pair)]
    command = [sys.executable, "-m", "papermill", "in.ipynb", "out.ipynb", *flags]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    done = collection.read(tmp_path / "out.ipynb")
    found = checks.measures(done)
    assert found["mean_jobs"] == approx(0.7 / 0.3 + 1.5, rel=1e-12)
    assert found["simulated_mean_jobs"] == approx(found["mean_jobs"], rel=0.02)
    assert "without replacement" in str(checks.outputs(done))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.ipynb", "out.ipynb"]
    assert before == {path: path.stat().st_mtime_ns for path in figures.rglob("*")}


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"treshold": 4}, "Did you mean 'threshold'"),
        ({"servers": "1,000"}, "servers .* ambiguous"),
        ({"arrival_rate": 1.2}, "UnstableError: arrival_rate=1.2"),
        ({"servers": 0}, "servers must be"),
    ],
)
def test_a_bad_parameter_stops_the_first_cells(tmp_path, parameters, cause):
    with pytest.raises(run.RunFailed, match=cause) as failure:
        run.execute(collection.read(collection.find(STEM)), parameters, tmp_path)
    assert max(cell.get("execution_count") or 0 for cell in failure.value.book.cells) == 4


def test_nbval_catches_a_wrong_formula(tmp_path):
    """The printed (25) has no assert to guard it, so only the saved outputs can object."""
    book = collection.read(collection.find(STEM))
    last = next(i for i, cell in enumerate(book.cells) if "(25) as printed" in cell.source)
    formula = book.cells[last - 1]
    assert "k * cluster.service_rate" in formula.source
    formula.source = formula.source.replace("k * cluster", "2 * k * cluster")
    model = v4.new_code_cell("paper = ThresholdCluster(arrival_rate=0.39)")
    book.cells = [next(c for c in book.cells if "nb.setup()" in c.source), model]
    book.cells += [formula, collection.read(collection.find(STEM)).cells[last]]
    collection.write(tmp_path / "wrong.ipynb", book)
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "wrong.ipynb"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "1 failed, 3 passed" in result.stdout
    assert "Cell outputs differ" in result.stdout
