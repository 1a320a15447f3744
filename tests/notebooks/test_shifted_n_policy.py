from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from qlib import Costs
from qlib.batch import run
from tests.notebooks import checks
from tests.scaling.reference import by_formulas, policy, usual

STEM = "05_shifted_n_policy"


def at(curve, *places):
    return list(np.interp(places, *curve))


class TestNotebook(checks.PaperChecks):
    stem = STEM

    def test_figure_2_is_the_boundary_27(self, executed):
        load, beta = executed.curve("figure_2", r"$\ln P = 10$")
        assert 200 * ((1 - beta) * (np.log(load) + 1) + (beta + 1 / 400) * np.log(beta)) == approx(
            10
        )

    def test_figure_5_matches_extended_precision(self, executed):
        expected = [by_formulas(policy(180, 300, 100, n, 350)) for n in (101, 240)]
        found = at(executed.curve("figure_5", "$F_2$"), 101, 240)
        assert found == approx([float(one.excess / one.p_l) / 1e6 for one in expected])

    def test_figure_6_jumps_where_it_should(self, executed):
        assert at(executed.curve("figure_6", "formula (40)"), 0.26, 0.595, 0.6) == [335, 310, 101]
        assert at(executed.curve("figure_6", "minimiser of $F_2$"), 0.61, 0.62) == [311, 101]

    def test_figure_7_is_the_price_of_every_server(self, executed):
        assert at(executed.curve("figure_7", "$M$ = 300"), 0.5, 0.7) == approx([15_000] * 2)

    def test_figures_8_and_9_match_an_exhaustive_search(self, executed):
        costs = {n: by_formulas(policy(60, 200, 50, n, 300)).cost for n in range(51, 201)}
        ratio = float(costs[160] / min(costs.values()))  # (40) gives 0.7 × 150 + 5 + 50
        assert at(executed.curve("figure_8", "$M$ = 200"), 0.3) == approx([ratio])
        assert at(executed.curve("figure_9", "$C_W$ = 50"), 0.3) == approx([ratio])

    def test_the_true_minimiser_does_not_jump(self, executed):
        curve = executed.curve("true_minimiser", "minimiser of the cost $F_1$")
        assert at(curve, 0.26, 0.3) == [190, 270]
        assert abs(np.diff(curve[1])).max() < 10

    def test_the_headline(self, executed):
        assert list(executed.curve("best_policy", "best at load 0.6").ravel()) == [255, 357]
        joint = executed.curve("best_policy", "best $L$ and $N$", panel=1)
        fixed = executed.curve("best_policy", "$L$ = 100, best $N$", panel=1)
        assert at(joint, 0.6) == approx([100 * (1 - 15118.578655 / 20_000)])
        assert at(fixed, 0.3) == approx([100 * (1 - float(by_formulas(usual(0.3)).cost) / 20_000)])
        assert (joint[1] >= fixed[1] - 1e-9).all()

    def test_no_slider_end_is_refused(self, executed):
        assert [move for move in executed.moves if move["refusals"]] == []


def test_another_scenario_from_text(tmp_path):
    sizes = {"servers": "10", "always_on": "4", "threshold": "8.0", "capacity": "14"}
    rates = {"arrival_rate": "3,5", "service_rate": "0.5", "waiting_cost": "1e1"}
    book = checks.execute_scenario(STEM, tmp_path, **sizes, **rates, max_waiting_time="0.1")
    found = checks.measures(book)

    pool = policy(3.5, 10, 4, 8, 14, service_rate=0.5)
    costs = Costs(active=50, standby=15, waiting=10, loss=20, activation=30, deactivation=20)
    assert found["standby_probability"] == approx(0.27860627122)
    assert found["cost"] == found["bill_total"] == approx(float(by_formulas(pool, costs).cost))
    assert found["simulated_mean_jobs"] == approx(found["mean_jobs"], rel=0.01)
    choice = {name: found[f"best_policy_{name}"] for name in ("always_on", "threshold")}
    assert by_formulas(replace(pool, **choice)).measures["mean_waiting_time"] <= 0.1
    assert "condition 1" in str(checks.outputs(book))


def test_caps_that_cannot_be_met_leave_the_readers_own_answers(tmp_path):
    values = {"arrival_rate": 800, "max_loss_probability": 0.01, "jobs": 0}
    book = checks.execute_scenario(STEM, tmp_path, **values)
    found = checks.measures(book)
    assert found["loss_probability"] == approx(0.5) and "best_threshold" not in found
    assert "cannot be met" in str(checks.outputs(book))


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"threshold": 100}, "threshold must be above always_on=100"),
        ({"waiting_cost": -1}, "waiting cost must be"),
        ({"max_loss_probability": 5}, "a probability at most 1"),
    ],
)
def test_an_impossible_scenario_stops_in_the_set_up(tmp_path, parameters, cause):
    with pytest.raises(run.RunFailed, match=cause) as failure:
        checks.execute_scenario(STEM, tmp_path, **parameters)
    assert max(cell.get("execution_count") or 0 for cell in failure.value.book.cells) == 4
