import pickle

import numpy as np
import pytest

from qlib import Estimate, InputError, ThresholdCluster
from qlib.core import checks


def test_a_result_shows_its_method_values_and_units():
    result = ThresholdCluster(arrival_rate=0.5, choices=1, threshold=1).mean_field()
    for shown in (repr(result), result._repr_html_()):
        assert "Mean-field fixed point" in shown
        assert "tasks per server" in shown
        assert "working_tail" not in shown
    assert repr(result).splitlines()[1].split() == ["mean_jobs", "1", "tasks", "per", "server"]


def test_results_compare_by_value_and_survive_pickling():
    one, other = (ThresholdCluster(arrival_rate=rate).mean_field() for rate in (0.5, 0.6))
    assert pickle.loads(pickle.dumps(one)) == one != other


def test_an_estimate_per_class():
    estimate = Estimate([1.0, 200.0], [0.99, 150.0], [1.01, 250.0])
    assert str(estimate) == "[1.000 ± 0.010, 200 ± 50]"
    assert estimate[1] == Estimate(200, 150, 250)
    assert estimate.covers([1, 240]) and not estimate.covers([1, 260])


@pytest.mark.parametrize(
    "value", [None, True, "1", 1j, np.nan, np.inf, 10**400, 10**5000, [1], -1], ids=type
)
def test_checks_refuse_what_is_no_positive_number(value):
    for check in (checks.positive, checks.number, lambda n, v: checks.integer(n, v, 1, 9)):
        with pytest.raises(InputError, match=r"rate must be .*; got"):
            check("rate", value)


def test_checks_take_numpy_values_and_return_plain_ones():
    assert type(checks.integer("n", np.float32(4), 1, 9)) is int
    assert checks.sequence("x", np.arange(1, 3), checks.positive, most=2) == (1.0, 2.0)


@pytest.mark.parametrize("values", ["12", 3, np.float64(3), {1: 2}, [], range(10**9), [1, "a"]])
def test_lists_are_checked_by_length_and_by_entry(values):
    with pytest.raises(InputError, match=r"x(\[1\])? must be"):
        checks.sequence("x", values, checks.positive, most=5)
