import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import null_space
from scipy.special import softmax

from qlib import InputError
from qlib.core import markov


def birth_death(log_ratios):
    """A chain with P(k + 1)/P(k) = exp(log_ratios[k]), and its law."""
    low = np.arange(len(log_ratios))
    rates = np.append(np.exp(log_ratios), np.ones(low.size))
    chain = markov.generator(low.size + 1, np.r_[low, low + 1], np.r_[low + 1, low], rates)
    return chain, softmax(np.append(0, np.cumsum(log_ratios)))


def test_repeated_transitions_add_up_and_loops_do_nothing():
    rates = markov.generator(2, [0, 0, 1, 1], [1, 1, 0, 1], [1.0, 2.0, 5.0, 7.0])
    assert rates.toarray().tolist() == [[-3, 3], [5, -5]]


def test_one_state():
    assert markov.stationary(markov.generator(1, [0], [0], [1.0])).tolist() == [1]


@given(st.integers(2, 30), st.integers(0, 10**6), st.floats(-40, 40))
def test_any_anchor_and_time_unit_give_the_null_vector(size, seed, log_unit):
    random, ring = np.random.default_rng(seed), np.arange(size)
    sources = np.append(ring, random.integers(size, size=3 * size))
    targets = np.append((ring + 1) % size, random.integers(size, size=3 * size))
    rates = markov.generator(size, sources, targets, random.uniform(0.1, 10, 4 * size))
    expected = null_space(rates.toarray().T, 1e-10)[:, 0]
    found = markov.stationary(rates * 10**log_unit, random.integers(size))
    assert found == approx(expected / expected.sum(), rel=1e-9)


@pytest.mark.parametrize("anchor", [0, 150, 299])
@pytest.mark.parametrize("slope", [0.05, 0.3, 1.0, np.log(2), 5.0])
def test_humps_behind_deep_valleys_keep_their_weight(slope, anchor):
    rates, law = birth_death(slope * np.repeat([-1, 1, -1, 1, -1], [60, 61, 70, 68, 40]))
    assert markov.stationary(rates, anchor) == approx(law, rel=1e-6, abs=0)


def test_an_anchor_too_unlikely_for_floating_point():
    rates, law = birth_death(np.log(2000 / np.arange(1, 2600)))
    assert markov.stationary(rates, 0) == approx(law, rel=1e-9, abs=1e-200)


def test_states_that_are_left_for_good_have_no_weight():
    rates = markov.generator(3, [0, 1, 2], [1, 2, 1], [1.0, 1.0, 3.0])
    assert markov.stationary(rates, 1) == approx([0, 0.75, 0.25])


def test_a_valley_too_deep_for_floating_point_is_refused():
    rates, _ = birth_death(np.repeat([-10, 10], 100))
    with pytest.raises(InputError, match="too wide a range"):
        markov.stationary(rates)
