import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from qlib.batch import run
from tests.degradation.reference import birth_death
from tests.notebooks import checks

STEM = "04_service_degradation"


def first_phase(load, T, case, knee=2):
    """The law of i_1, which in the paper's examples is a birth-death chain of its own."""
    factors = {
        "a": lambda i: (1 + i / T) ** -0.5,
        "b": lambda i: 1 - math.atan(2 * (i / T - knee)) / math.pi,
    }
    return birth_death(load, factors[case], 400)


def mean(pmf):
    return pmf @ np.arange(pmf.size)


class TestNotebook(checks.PaperChecks):
    stem = STEM

    def test_figure_6_shows_the_margins_and_their_convolution(self, executed):
        first, second = first_phase(25, 100, "a"), stats.poisson(12.5).pmf(range(400))
        expected = {"$P_1$": first, "$P_2$": second, "$P_{sum}$": np.convolve(first, second)}
        for label, pmf in expected.items():
            drawn = executed.curve("figure_6", label, panel=1)[1]
            assert drawn == approx(pmf[: drawn.size], abs=1e-10)

    def test_figure_7_has_the_distance_of_table_2(self, executed):
        exact, rough = (
            executed.curve("figure_7", x, panel=1)[1] for x in ("exact", "Gaussian (28)")
        )
        assert abs(np.cumsum(exact - rough)).max() == approx(0.023, abs=5e-4)

    @pytest.mark.parametrize("case", "ab")
    def test_figures_8_and_9_match_birth_death_chains(self, executed, case):
        rates, totals = executed.curve("figure_8", f"({case})")
        assert totals == approx([mean(first_phase(50 * x, 10, case)) + 25 * x for x in rates])
        speeds, totals = executed.curve("figure_9", f"({case})")
        assert totals == approx([mean(first_phase(0.25 / x, 10, case)) + 1.25 for x in speeds])

    def test_figure_10_matches_a_birth_death_chain(self, executed):
        knees, totals = executed.curve("figure_10", "(b)")
        assert totals == approx([mean(first_phase(2.5, 10, "b", x)) + 1.25 for x in knees])

    def test_the_two_humps_are_both_drawn(self, executed):
        pmf = executed.curve("two_humps", "exact")[1]
        peaks = np.flatnonzero((pmf[1:-1] > pmf[:-2]) & (pmf[1:-1] > pmf[2:])) + 1
        assert len(peaks) == 2 and pmf.sum() == approx(1) and 0.3 < pmf[:30].sum() < 0.7

    def test_the_output_ends_between_the_largest_rate_and_the_arrival_rate(self, executed):
        counts, output = executed.curve("collapse", "output")
        assert output == approx(counts / 10 * (0.5 - np.arctan(counts - 4) / np.pi))
        assert 1 / (10 * np.pi) < output[-1] < 0.05 < output.max()

    def test_the_what_if_sliders_scale_the_readers_node(self, executed):
        [move] = [move for move in executed.moves if move["slider"] == "sliders.room"]
        drawn = np.array(move["curves"]["exact"][1])  # four times the room
        expected = np.convolve(first_phase(2.5, 40, "a"), stats.poisson(1.25).pmf(range(400)))
        assert drawn == approx(expected[: drawn.size], abs=1e-6)


def test_a_scenario_with_three_phases_given_as_text(tmp_path):
    core = "min(1, 1/(i1 + i2 + i3))"
    book = checks.execute_scenario(
        STEM,
        tmp_path,
        arrival_rate="0,5",
        entry="[1, 0, 0]",
        service_rates="2; 4; 4",
        routing="[[0, 1, 0], [0, 0, 1], [0, 0, 0]]",
        degradation=f"[{core}, {core}, {core}]",
        jobs="2e5",
    )
    found = checks.measures(book)
    assert found["mean_jobs"] == approx([0.5, 0.25, 0.25])  # one shared core at load 1/2
    assert found["max_arrival_rate"] == approx(1)
    assert found["simulated_mean_total_jobs"] == approx(1, rel=0.05)


def test_the_gaussian_stands_in_where_the_exact_law_is_too_large(tmp_path):
    values = {"arrival_rate": 1e6, "degradation": "1; 1", "jobs": 0}
    found = checks.measures(checks.execute_scenario(STEM, tmp_path, **values))
    assert found["mean_jobs"] == found["gaussian_mean_jobs"] == approx([5e7, 2.5e7])
    assert found["is_exact"] is False


@pytest.mark.parametrize(
    ("degradation", "cause"),
    [("1/(1 + i1^2); 1", "UnstableError: arrival_rate=0.05"), ("exit(); 1", "exit is unknown")],
)
def test_an_impossible_scenario_stops_in_the_set_up(tmp_path, degradation, cause):
    with pytest.raises(run.RunFailed, match=cause) as failure:
        checks.execute_scenario(STEM, tmp_path, degradation=degradation)
    assert max(cell.get("execution_count") or 0 for cell in failure.value.book.cells) == 4
