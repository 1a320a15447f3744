"""Each paper's example grid, swept for real and compared with calls of its model."""

from dataclasses import fields

import numpy as np
import pytest
from pytest import approx

import qlib
from qlib import cli
from qlib.batch import collection

pytestmark = pytest.mark.filterwarnings("ignore::qlib.ModelWarning")

JOBS = 200_000


def analytic(model):
    """The best analytic result that a model has for its parameters."""
    if isinstance(model, qlib.ThresholdCluster):
        return model.mean_field()
    try:
        return model.exact()
    except qlib.InputError:
        return model.heavy_traffic()


@pytest.mark.parametrize(
    ("stem", "model_name", "spot_check"),
    [
        ("02_threshold_dispatch", "ThresholdCluster", (3, "choices", 1)),
        ("03_processor_sharing", "SharedProcessor", (2, "weights", [9, 1])),
        (
            "04_service_degradation",
            "DegradingNode",
            (2, "degradation", ["1/(1 + min(i1, 5)/10)", "1"]),
        ),
        ("05_shifted_n_policy", "ShiftedNPolicy", (4, "max_loss_probability", 1e-6)),
    ],
)
def test_the_example_grid_gives_the_models_answers(tmp_path, stem, model_name, spot_check):
    grid = collection.folder() / "grids" / f"{stem}.csv"
    assert (
        cli.main(["sweep", stem, str(grid), "--out", str(tmp_path), "-p", "jobs", str(JOBS)]) == 0
    )
    frame = qlib.load_sweep(tmp_path)
    assert list(frame.label) == [line.split(",")[0] for line in grid.read_text().splitlines()[1:]]
    place, name, value = spot_check
    assert frame[name][place] == value
    assert not [name for name in frame if name.startswith(("measured_", "parameter_"))]

    kind = getattr(qlib, model_name)
    for row in frame.to_dict("records"):
        model = kind(**{field.name: row[field.name] for field in fields(kind) if field.name in row})
        size = [row["servers"]] if kind is qlib.ThresholdCluster else []
        simulated = model.simulate(*size, jobs=JOBS, seed=row["seed"]).mean_jobs
        assert row["mean_jobs"] == approx(analytic(model).mean_jobs, rel=1e-4)
        for end, part in {"": "value", "_low": "low", "_high": "high"}.items():
            assert np.array_equal(row[f"simulated_mean_jobs{end}"], getattr(simulated, part))
