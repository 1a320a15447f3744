"""Stationary laws of finite Markov chains."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qlib.core.errors import InputError


def generator(
    size: int, sources: np.ndarray, targets: np.ndarray, rates: np.ndarray
) -> sparse.csr_array:
    """The generator of a chain from its transitions. Repeated transitions add up."""
    moves = sparse.csr_array((rates, (sources, targets)), shape=(size, size))
    return sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=1)))


def stationary(rates: sparse.csr_array, anchor: int = 0) -> np.ndarray:
    """The stationary law of an irreducible chain with generator `rates`.

    The balance equation of the state `anchor` is dropped and its weight fixed. What is left is an
    M-matrix, so elimination needs no pivoting and can follow a symmetric fill-reducing order.
    Choose a likely state as the anchor: rounding is then smallest.

    >>> stationary(generator(2, [0, 1], [1, 0], [1.0, 3.0]))
    array([0.75, 0.25])
    """
    size = rates.shape[0]
    weights = np.ones(size)
    if size > 1:
        others = np.delete(np.arange(size), anchor)
        factors = splu(
            sparse.csc_array(-rates[others][:, others].T),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        weights[others] = factors.solve(rates[[anchor]].toarray()[0, others])
    if not np.isfinite(weights).all() or weights.min() < -1e-12 * weights.max():
        raise InputError("the chain's probabilities span too wide a range to solve; use simulate()")
    weights = np.maximum(weights, 0.0)
    return weights / weights.sum()
