"""The global balance equations (3) on a window, for any routing and any degradation."""

import numpy as np
from scipy import sparse

from qlib.core import markov
from qlib.degradation.network import OUTSIDE, Network
from qlib.degradation.ridge import Ridge
from qlib.degradation.window import MAX_CELLS, Solved, Window, summarise

#: By the number of phases. Elimination fills in far more in higher dimensions.
MAX_STATES = {1: 1_500_000, 2: 1_500_000, 3: 100_000, 4: 30_000}
MAX_STATES_OTHERWISE = 10_000


def solve(network: Network, ridge: Ridge, window: Window) -> Solved:
    """The law of the chain in which no move may leave the window."""
    most = MAX_STATES.get(network.phases, MAX_STATES_OTHERWISE)
    if window.cells > MAX_CELLS or (states := window.states()).shape[1] > most:
        limit = f"the chain's limit with {network.phases} phases is {most:,}"
        raise window.too_large(limit, "a larger tolerance, simulate() or gaussian()")
    rates = generator(network, window.shape, states, network.speeds(states))
    anchor = int(abs(states - ridge.mode()[:, None]).sum(axis=0).argmin())
    return summarise(window, states, markov.stationary(rates, anchor))


def generator(
    network: Network,
    shape: tuple[int, ...],
    states: np.ndarray,
    speeds: np.ndarray,
    frozen: int = OUTSIDE,
) -> sparse.csr_array:
    """The generator on some states of a box. The count of a `frozen` phase never changes."""
    size = states.shape[1]
    cells = np.ravel_multi_index(tuple(states), shape)
    numbers = np.full(np.prod(shape), -1, np.int32)
    numbers[cells] = np.arange(size)
    sources, targets, rates = [], [], []
    for source, target, rate in network.moves:
        allowed, shift = np.ones(size, bool), 0
        for phase, change in ((source, -1), (target, 1)):
            if phase not in (OUTSIDE, frozen):
                allowed &= states[phase] != (0 if change < 0 else shape[phase] - 1)
                shift += change * int(np.prod(shape[phase + 1 :]))
        if shift:
            origins = np.flatnonzero(allowed).astype(np.int32)
            origins = origins[numbers[cells[origins] + shift] >= 0]
            sources.append(origins)
            targets.append(numbers[cells[origins] + shift])
            rates.append(rate * (np.ones(size) if source == OUTSIDE else speeds[source])[origins])
    return markov.generator(size, np.hstack(sources), np.hstack(targets), np.hstack(rates))
