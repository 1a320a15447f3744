import pytest
from nbformat import v4

from qlib.batch import collection
from qlib.cli import main
from tests.notebooks.checks import measures


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = [
        v4.new_markdown_cell("![A line](attachment:line.png)"),
        v4.new_code_cell("import matplotlib.pyplot as plt, qlib.notebook as nb\nnb.setup()"),
        v4.new_code_cell("rate: float = 0.5", metadata={"tags": ["parameters"]}),
        v4.new_code_cell("nb.record(inverse=1 / nb.read_parameters().rate)"),
        v4.new_code_cell("plt.plot([0, rate])\nnb.show(plt.gcf(), 'line')"),
    ]
    collection.write(tmp_path / "my {own}.ipynb", v4.new_notebook(cells=cells))
    return tmp_path / "my {own}.ipynb"


def test_runs_by_stem_with_figures_and_keeps_a_later_edit(source, tmp_path, capsys):
    result = tmp_path / "out" / source.name
    assert main(["run", source.stem, "--out", "out", "-p", "rate", "1/4"]) == 0
    book = collection.read(result)
    assert measures(book) == {"inverse": 4}
    assert (tmp_path / "out/figures" / source.stem / "line.png").is_file()

    book.cells[0].source = "my notes"
    collection.write(result, book)
    assert main(["run", str(source), "--out", "out"]) == 2
    assert "left as it is" in capsys.readouterr().err
    assert collection.read(result).cells[0].source == "my notes"


def test_a_failure_names_its_cause_and_saves_the_notebook(source, tmp_path, capsys):
    assert main(["run", source.stem, "--out", "out", "-p", "rate", "0"]) == 1
    assert "ZeroDivisionError" in capsys.readouterr().err
    assert "ZeroDivisionError" in (tmp_path / "out" / source.name).read_text()


def test_in_place_adds_outputs_and_figures_and_nothing_else(source, tmp_path):
    stale = tmp_path / "figures" / source.stem / "stale.png"
    collection.write(stale, b"old")
    assert main(["run", source.name, "--in-place"]) == 0
    book = collection.read(source)
    assert measures(book) == {"inverse": 2}
    assert "line.png" in book.cells[0].attachments
    assert "papermill" not in source.read_text()
    assert [path.name for path in stale.parent.iterdir()] == ["line.png"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nothing", "--out", "out"], "02_threshold_dispatch"),
        (["broken", "--out", "out"], "broken.ipynb is not a notebook"),
        (["typeless", "--out", "out"], "typeless.ipynb is not a notebook"),
        (["my {own}", "--out", "."], "left as it is"),
        (["my {own}", "--in-place", "-p", "rate", "1"], "-p needs --out"),
    ],
)
def test_bad_requests_name_the_cause(source, arguments, cause, capsys):
    source.with_name("broken.ipynb").write_text("[1, 2")
    source.with_name("typeless.ipynb").write_text(source.read_text().replace("cell_type", "x", 1))
    assert main(["run", *arguments]) == 2
    assert cause in capsys.readouterr().err
