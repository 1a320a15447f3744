"""The built wheel, unpacked away from the checkout, where Numba has nowhere to cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder
from pytest import approx

from qlib.batch import collection, sweep
from tests.notebooks.checks import measures

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    home = tmp_path_factory.mktemp("installed")
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(home), versions=["standard"])
    shutil.unpack_archive(wheel, home / "site", "zip")
    # Permissions do not bind root, but nobody can make a folder where a file stands.
    for package in (home / "site").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (home / "blocked").touch()
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment |= {"PYTHONPATH": str(home / "site"), "XDG_CACHE_HOME": str(home / "blocked")}

    def call(script, *arguments, cwd=home):
        script = f"import qlib; assert qlib.__file__.startswith({str(home)!r})\n{script}"
        command = [sys.executable, "-c", script, *arguments]
        return subprocess.check_output(command, cwd=cwd, env=environment, text=True)

    return call


def test_the_wheel_hands_out_and_runs_its_notebooks(python, tmp_path):
    cli = "from qlib.cli import main; raise SystemExit(main())"
    python(cli, "lab", "mine", "--copy-only", cwd=tmp_path)
    copies = sorted(path.name for path in (tmp_path / "mine").glob("*.ipynb"))
    assert copies == [path.name for path in collection.shipped()]
    assert len(list((tmp_path / "mine/grids").iterdir())) == 4

    book = sweep.template(tmp_path / "mine/02_threshold_dispatch.ipynb").book
    collection.write(tmp_path / "short.ipynb", book)
    python(cli, "run", "short", "--out", "out", cwd=tmp_path)
    found = measures(collection.read(tmp_path / "out/short.ipynb"))
    assert found["simulated_mean_jobs"] == approx(1.03665650328 + 0.12308 / 100, rel=0.01)
    assert (tmp_path / "out/figures/short/sliders.png").is_file()
