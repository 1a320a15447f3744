import csv
import json
import tempfile
from importlib.metadata import version

import psutil
import pytest
from nbformat import v4

from qlib import InputError, cli, load_sweep
from qlib.batch import collection, kernels, pools, row, run
from qlib.batch.sweep import template
from tests.batch import standin
from tests.batch.standin import contents, sweep

ODD_TEXT = [
    'a"; raise SystemExit(3) #',
    'a\\"\nimport os\n!false\n%who \\',
    "=1+1 {load} {pm[run_uuid]} $load ''' \\N{BULLET} é ☃ 𝜆 \u2028 papermill_description=?",
]


def lines(folder):
    with open(folder / "runs/results.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


class TestOneSweep:
    @pytest.fixture(scope="class")
    @classmethod
    def folder(cls, tmp_path_factory):
        folder = tmp_path_factory.mktemp("sweep {braces} é")
        rows = [
            {"label": "=HYPERLINK(1)", "load": "1/7", "weights": "1; 3", "text": ODD_TEXT[0]},
            {"label": "overloaded", "load": 1.5},
            {"label": "dead", "act": "die"},
            {"label": "stuck", "act": "spin", "gate": folder},
            {"label": "NA", "act": "warn", "seed": 7, "text": ODD_TEXT[1]},
            {"label": "007", "load": -1, "weights": "[5]", "text": ODD_TEXT[2]},
        ]
        before = set(psutil.Process().children(recursive=True))
        sweep(folder, rows, "--timeout", "12", "--workers", "2", status=1)
        assert set(psutil.Process().children(recursive=True)) <= before
        return folder

    def test_each_row_has_its_status_and_cause_in_the_grids_order(self, folder):
        assert [(line["row"], line["status"], line["error"]) for line in lines(folder)] == [
            ("1", "ok", ""),
            ("2", "failed", "ValueError: =overloaded"),
            ("3", "failed", "the kernel died"),
            ("4", "failed", "timed out after 12 s"),
            ("5", "ok", ""),
            ("6", "ok", ""),
        ]
        [stuck] = folder.glob("*.pid")
        assert not psutil.pid_exists(int(stuck.stem))

    def test_numbers_keep_full_precision_and_defaults_are_filled_in(self, folder):
        first, *_, last = lines(folder)
        assert float(first["mean_jobs"]) == (1 / 7) / (1 - 1 / 7)
        assert (first["shares"], first["shares[1]"], first["seed"]) == ("[0.25, 0.75]", "0.75", "1")
        assert (last["mean_jobs"], last["weights[0]"], last["weights[1]"]) == ("-0.5", "5.0", "")

    def test_formulas_stay_text_in_the_table_and_are_exact_when_loaded(self, folder):
        table, frame = lines(folder), load_sweep(folder / "runs")
        assert table[0]["label"] == "'=HYPERLINK(1)"
        assert table[4]["warnings"] == "'-near the edge | UserWarning: a library's own"
        assert table[5]["echo"] == f"'{ODD_TEXT[2]}"
        assert list(frame.label[[0, 4, 5]]) == ["=HYPERLINK(1)", "NA", "007"]
        assert list(frame.columns) == list(table[0])
        assert frame.shares[0] == [0.25, 0.75]
        assert list(frame.mean_jobs.isna()) == list(frame.status == "failed")

    def test_a_yes_or_no_column_selects_rows_although_some_failed(self, folder):
        frame = load_sweep(folder / "runs")
        assert list(frame.row[~frame.marked]) == [1, 5, 6]

    def test_odd_text_arrives_as_data(self, folder):
        assert list(load_sweep(folder / "runs").echo.dropna()) == ODD_TEXT

    def test_no_row_sees_anothers_state(self, folder):
        done = load_sweep(folder / "runs").query("status == 'ok'")
        assert not done.marked.any() and done.draw.nunique() == 3
        assert set(done.threads) == {"1"} and set(done.cwd) == {str(folder.resolve())}

    def test_each_row_has_its_notebook_without_scratch_paths(self, folder):
        books = [collection.read(folder / "runs" / line["notebook"]) for line in lines(folder)]
        assert books[1].metadata.papermill.parameters == {"load": 1.5}
        assert "=overloaded" in str(books[1].cells)
        assert len(books[4].cells) == 5  # the set-up, the parameters, their values, two scenarios
        for book in books:
            text = json.dumps(book).replace(json.dumps(str(folder.resolve()))[1:-1], "")
            assert f"{tempfile.gettempdir()}/ipykernel" not in text and "/qlib-" not in text
            assert not {"input_path", "output_path"} & book.metadata.papermill.keys()

    def test_the_manifest_has_the_version_packages_and_seeds(self, folder):
        manifest = json.loads((folder / "runs/manifest.json").read_text())
        assert (manifest["version"], manifest["packages"]["numpy"]) == (1, version("numpy"))
        assert [line["seed"] for line in manifest["rows"]] == [1, 1, 1, 1, 7, 1]


def test_only_what_changed_runs_again_and_nothing_is_lost(tmp_path, capsys, caplog):
    rows = [{"label": "a", "load": 0.1}, {"label": "b", "load": ""}, {"label": "c", "load": 0.1}]
    first = sweep(tmp_path, rows)
    assert first.draw.nunique() == 3 and "whole" not in first
    assert "3/3" in capsys.readouterr().err

    rows = [{"label": "renamed", "load": 0.5}, {"load": 0.2}, {"load": "0,1"}]
    second = sweep(tmp_path, rows)
    assert list(second.draw.isin(first.draw)) == [True, False, True]
    assert list(second.mean_jobs) == [1, 0.25, 0.1 / 0.9]
    assert "3 ok, 2 kept from before" in capsys.readouterr().out
    runs = tmp_path / "runs"
    assert sorted(runs.glob("notebooks/*")) == sorted(runs / name for name in second.notebook)
    assert list(sweep(tmp_path, [{"load": 0.1}] * 2).draw) == list(first.draw[[0, 2]])

    annotated = collection.read(runs / first.notebook[0])
    annotated.cells.append(v4.new_markdown_cell("My own remark"))
    collection.write(runs / first.notebook[0], annotated)
    (runs / "results.csv").write_text("My own sums")
    assert list(sweep(tmp_path, [{"load": 0.1}] * 2).draw.isin(first.draw)) == [False, True]
    kept = b"".join(contents(runs / "superseded").values())
    assert b"My own remark" in kept and b"My own sums" in kept
    assert caplog.text.count("has been edited") == 2

    book = collection.read(tmp_path / "toy.ipynb")
    book.cells[2].source = book.cells[2].source.replace("mean_jobs=", "mean_jobs=2 * ")
    collection.write(tmp_path / "toy.ipynb", book)
    assert list(sweep(tmp_path, [{"load": 0.5}]).mean_jobs) == [2]
    whole = sweep(tmp_path, [{"load": 0.5}], "--full")
    assert (whole.whole[0], whole.warnings[0]) == (True, "")


def test_a_failed_row_is_tried_again(tmp_path):
    rows = [{"act": "wait", "gate": tmp_path}]
    sweep(tmp_path, rows, "--timeout", "0.01", status=1)
    (tmp_path / "open").touch()
    assert list(sweep(tmp_path, rows).status) == ["ok"]


def test_a_row_that_the_pool_loses_or_runs_with_another_release_says_so(tmp_path, monkeypatch):
    def run_row(book, values, timeout, **_):
        if values["load"] == 0.1:
            raise MemoryError("three workers died")
        return book, row.outcome("") | {"packages": row.packages() | {"cloud-queues": "0.0"}}

    monkeypatch.setattr(pools, "run_row", run_row)
    frame = sweep(tmp_path, [{"load": 0.1}, {"load": 0.2}], status=1)
    assert list(frame.error) == ["MemoryError: three workers died", ""]
    assert "The worker has cloud-queues 0.0" in frame.warnings[1]


def test_ordinary_kernels_serve_where_forking_is_unsafe(tmp_path, monkeypatch):
    monkeypatch.setattr(kernels, "CAN_FORK", False)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    frame = sweep(tmp_path, [{"load": 0.75}, {"act": "die"}], status=1)
    assert (frame.mean_jobs[0], frame.threads[0], frame.error[1]) == (3, "1", "the kernel died")


def test_an_edited_copy_finds_its_own_modules_and_is_told_of_an_untagged_cell(tmp_path):
    (tmp_path / "mine.py").write_text("PRICE = 3")
    book = collection.read(standin.write(tmp_path / "toy.ipynb"))
    book.cells[1].source += "\nsizes = [1, 2]\nstatus = 'new'"
    book.cells[3].source = "import mine\nrecord(cost=mine.PRICE * sum(sizes), load=0)\nextra"
    collection.write(tmp_path / "toy.ipynb", book)
    [line] = sweep(tmp_path, [{"sizes": "2 5"}], status=1).itertuples()
    assert (line.cost, line.load, line.measured_load, line.parameter_status) == (21, 0.5, 0, "new")
    assert "tag that cell `scenario`, or use --full" in line.error


def test_a_computed_default_follows_each_row(tmp_path):
    cells = {
        "setup": "import qlib.notebook as nb\nnb.setup()",
        "parameters": "low: float = 1\nhigh: float = low + 50\ntop: float = 2 * high\nf = abs",
        "scenario": "mine = nb.read_parameters()\nnb.record(total=mine.low + mine.top)",
    }
    book = v4.new_notebook()
    book.cells = [v4.new_code_cell(code, metadata={"tags": [tag]}) for tag, code in cells.items()]
    collection.write(tmp_path / "toy.ipynb", book)
    frame = sweep(tmp_path, [{"low": "0,5"}, {"low": 2, "high": 7}])
    assert frame[["high", "top", "total"]].values.tolist() == [[50.5, 101, 101.5], [7, 14, 16]]
    assert "measured_top" not in frame


def test_cells_that_are_left_out_against_expectation_get_a_notice(tmp_path, caplog):
    book = collection.read(standin.write(tmp_path / "toy.ipynb"))
    book.cells.append(v4.new_code_cell("nb.record(cost=1)"))
    book.cells.append(v4.new_code_cell("load = 0.9", metadata={"tags": ["injected-parameters"]}))
    collection.write(tmp_path / "toy.ipynb", book)
    assert len(template(tmp_path / "toy.ipynb").book.cells) == 4
    assert "cell 7 records measures" in caplog.text and "earlier run gave for load" in caplog.text


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ([{"load": 0.1}, {"load": "high"}], [], "row 3, column A: load"),
        ([{"laod": 0.1}], [], "Did you mean 'load'"),
        ([{"load": 0.1}], ["--vary", "sede=1,2"], "Did you mean 'seed'"),
        ([{"load": 0.1}], ["--workers", "0"], "--workers must be"),
        ([{"load": 0.1}], ["--timeout", "nan"], "--timeout must be"),
    ],
)
def test_bad_input_stops_before_anything_is_written(tmp_path, capsys, rows, options, cause):
    assert cli.main(standin.arguments(tmp_path, rows, *options)) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("tag", ["parameters", "scenario"])
def test_a_notebook_without_the_tags_is_refused(tmp_path, capsys, tag):
    book = collection.read(standin.write(tmp_path / "toy.ipynb"))
    book.cells = [cell for cell in book.cells if not collection.tagged(cell, tag)]
    collection.write(tmp_path / "toy.ipynb", book)
    command, notebook, grid, *out = standin.arguments(tmp_path, [{"load": 0.1}])
    assert cli.main([command, notebook, *out, grid]) == 2
    assert f"no cell tagged `{tag}`" in capsys.readouterr().err


def test_a_parameters_name_cannot_be_code(tmp_path):
    book = collection.read(standin.write(tmp_path / "toy.ipynb"))
    with pytest.raises(InputError, match="is not a parameter"):
        run.execute(book, {"print(1); load": 0.5}, tmp_path)
