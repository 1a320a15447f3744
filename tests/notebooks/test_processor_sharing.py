import numpy as np
import pytest
from pytest import approx

from qlib.batch import run
from tests.notebooks import checks

STEM = "03_processor_sharing"


class TestNotebook(checks.PaperChecks):
    stem = STEM

    def test_figures_3_and_4_are_formula_7(self, executed):
        label = "$c_a^2$ = 1/2, $c_s^2$ = 1/4"
        loads, workload = executed.curve("figure_3", label)
        assert workload == approx(0.211 * 0.75 / 2 * loads**2 / (1 - loads))
        assert executed.curve("figure_4", label)[1] == approx(workload / loads)

    def test_figures_5_and_6_are_formula_8(self, executed):
        loads, jobs = executed.curve("figure_5", "class 3")
        assert jobs == approx(loads**2 / (1 - loads) * 4.8 / (4.5 + 4 + 4.8))
        equal = executed.curve("figure_6", "equal weights (HLPPS)")[1]
        assert equal == approx(0.95**2 / 0.05 * np.array([1.5, 1, 2]) / 4.5)

    def test_the_headline_shows_which_discipline_fits(self, executed):
        formula, exact = (executed.curve("disciplines", x)[1] for x in ("formula (8)", "exact"))
        assert formula == approx([2.975, 2.975, 11.902], abs=5e-4)
        assert exact == approx([3.4208, 3.2640, 12.1172], abs=5e-5)
        gps = executed.curve("disciplines", "simulation", panel=1)[1]
        assert gps == approx([1.089, 0.867, 16.84], rel=0.04)

    def test_the_queues_collapse_or_gather(self, executed):
        for panel, share in ((0, 2 / 3), (1, 1)):
            work, jobs = executed.curve("collapse", "class 3", panel)
            assert 0.211 * (work @ jobs) / (work @ work) == approx(share, rel=0.08)

    def test_the_errors_vanish_except_under_gps(self, executed):
        idle, error = executed.curve("errors", "$E(W)$")
        assert error == approx(100 * idle)
        assert executed.curve("errors", "class 1", panel=1)[1, -1] < 3
        assert executed.curve("errors", "class 1", panel=2)[1, -1] > 1000

    def test_no_slider_end_is_refused(self, executed):
        assert [move for move in executed.moves if move["refusals"]] == []


def test_a_scenario_from_text(tmp_path):
    text = {"arrival_rates": "[1.5, 3]", "weights": "3/4, 1/4", "arrival_scv": "[1, 1]"}
    found = checks.measures(checks.execute_scenario(STEM, tmp_path, **text, jobs="2e6"))
    assert found["is_exact"] and found["mean_jobs"] == approx([0.718734, 18.083246], abs=5e-6)
    assert found["simulated_mean_jobs"] == approx(found["mean_jobs"], rel=0.1)
    assert found["heavy_traffic_mean_workload"] == approx(3.767, abs=5e-4)
    assert len(found["simulated_response_time_p99"]) == 2


def test_a_scenario_with_one_class_and_no_exact_means(tmp_path):
    text = {"arrival_rates": "4.5", "weights": "none", "arrival_scv": "0,5", "jobs": "0"}
    found = checks.measures(checks.execute_scenario(STEM, tmp_path, **text))
    assert not found["is_exact"] and "simulated_mean_jobs" not in found
    assert found["mean_jobs"] == approx([0.75 * 0.9495**2 / 0.0505])


def test_lists_of_unequal_length_stop_the_first_cells(tmp_path):
    with pytest.raises(run.RunFailed, match="weights must be a list of length 2"):
        checks.execute_scenario(STEM, tmp_path, arrival_rates="[1, 2]")
