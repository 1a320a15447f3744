"""The simulator's two inner loops: a fast one on a table, and one that works anywhere."""

import numpy as np

from qlib.core.kernels import kernel, uniform
from qlib.degradation import formula


@kernel
def hop(
    cell: int,
    random: np.ndarray,
    bounds: np.ndarray,
    shifts: np.ndarray,
    leaves: np.ndarray,
    visits: np.ndarray,
    jobs: int,
) -> tuple[int, int]:
    """Jump through a table's cells and count the visits, until `jobs` leave or the table ends.

    A row of `bounds` holds the cumulative chances of a cell's moves, and zeros on the table's edge.
    Returns the last cell and the number of jobs that left.
    """
    state, done, moves = random[0], 0, bounds.shape[1]
    here = np.uint64(cell)
    while done < jobs:
        state, chance = uniform(state)
        move = np.uint64(0)
        for index in range(moves):
            move += np.uint64(chance > bounds[here, index])
        if move == moves:
            break
        visits[here] += 1
        here += np.uint64(shifts[move])
        done += leaves[move]
    random[0] = state
    return int(here), done


@kernel
def walk(
    counts: np.ndarray,
    random: np.ndarray,
    rules: np.ndarray,
    steps: np.ndarray,
    ends: np.ndarray,
    factors: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
    centre: np.ndarray,
    jobs: int,
    events: int,
    time: float,
) -> tuple[int, float, int]:
    """Simulate until `jobs` leave, `events` happen or `time` passes.

    Args:
        counts: The state, which changes in place.
        random: The generator's state.
        rules: A row for each phase and a last one for arrivals: the cumulative chances of the next
            phase, and last the nominal rate.
        steps: The formulas, one after another. Phase n's lie from `ends[n]` to `ends[n + 1]`.
        ends: Where these are equal, f_n is a Python function, whose value is in `factors`.
        factors: See `ends`.
        sums: Gains the integral of z zᵀ, where z is the counts less `centre`, and then a 1.
        totals: Gains the time spent at each total. The last entry takes all larger ones.
        centre: See `sums`.
        jobs: See above.
        events: See above.
        time: See above.

    Returns:
        The jobs that left, the time that remains, and the phase whose function failed, or -1.
    """
    phases, state, done = counts.size, random[0], 0
    rates, stack, gaps = np.empty(phases + 1), np.empty(len(steps) + 1), np.ones(phases + 1)
    for _ in range(events):
        rate, total = 0.0, 0
        for n in range(phases):
            if counts[n]:
                factor = factors[n]
                if ends[n] < ends[n + 1]:
                    factor = formula.run(steps, ends[n], ends[n + 1], counts, stack)
                rate += rules[n, phases] * counts[n] * factor
                if not (factor > 0 and rate < np.inf):
                    return done, time, n
            rates[n], gaps[n], total = rate, counts[n] - centre[n], total + counts[n]
        rate += rules[phases, phases]
        state, chance = uniform(state)
        stay = min(-np.log(chance) / rate, time)
        totals[min(total, totals.size - 1)] += stay
        for n in range(phases + 1):
            for m in range(phases + 1):
                sums[n, m] += stay * gaps[n] * gaps[m]
        time -= stay
        if time == 0:
            break
        state, chance = uniform(state)
        state, route = uniform(state)
        source = target = 0
        for n in range(phases):
            source += chance * rate > rates[n]
        for n in range(phases):
            target += route > rules[source, n]
        if source < phases:
            counts[source] -= 1
        if target < phases:
            counts[target] += 1
        done += target == phases
        if done == jobs:
            break
    random[0] = state
    return done, time, -1
