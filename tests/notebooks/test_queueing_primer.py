import numpy as np
from pytest import approx
from scipy import stats

from tests.notebooks import checks


class TestNotebook(checks.NotebookChecks):
    stem = "01_queueing_primer"

    def test_pooling_follows_erlangs_formula(self, executed):
        for servers in (1, 16):
            loads, times = executed.curve("pooling", f"$m$ = {servers}")
            law = stats.poisson(loads * servers)
            blocked = law.pmf(servers) / law.cdf(servers)
            waits = blocked / (1 - loads * (1 - blocked))
            assert times == approx(1 + waits / (servers * (1 - loads)))

    def test_many_servers_hold_a_poisson_number(self, executed):
        jobs, pmf = executed.curve("gaussian_limit", "exact", panel=2)
        assert pmf == approx(stats.poisson.pmf(jobs, 50))

    def test_the_large_crowd_follows_its_mean_field(self, executed):
        limit = executed.curve("mean_field", "mean field", panel=2)[1]
        assert executed.curve("mean_field", "simulation", panel=2)[1] == approx(limit, abs=0.15)
        assert limit[-1] == approx(0.7 / 0.3, rel=0.01)

    def test_warm_up_rises_to_the_steady_state(self, executed):
        share = executed.curve("warm_up", r"$\rho$ = 0.95")[1]
        assert np.all(np.diff(share) > -1e-9) and share[0] < 0.01 and share[-1] == approx(1, 1e-4)
