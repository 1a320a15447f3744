"""Two independent solutions: the generator's null vector, and the paper's formulas in mpmath."""

from types import SimpleNamespace

import numpy as np
from mpmath import fsum, mp, mpf

from qlib import Costs, ShiftedNPolicy
from qlib.core import markov

COSTS = Costs(active=50, standby=15, waiting=50, loss=20, activation=30, deactivation=20)


def policy(rate, servers, always_on, threshold, capacity, service_rate=1):
    return ShiftedNPolicy(
        arrival_rate=rate,
        service_rate=service_rate,
        servers=servers,
        always_on=always_on,
        threshold=threshold,
        capacity=capacity,
    )


def usual(load):
    """The fleet of the paper's Figure 6."""
    return policy(400 * load, 400, 100, 270, 450)


def by_generator(pool):
    """The standby and active parts of the law, from the rules and a general sparse solve."""
    low, high = pool.always_on, pool.threshold
    states = [(n, low) for n in range(high)]
    states += [(n, pool.servers) for n in range(low + 1, pool.capacity + 1)]
    index, moves = {state: place for place, state in enumerate(states)}, []
    for n, working in states:
        if n < pool.capacity:
            after = n + 1, pool.servers if n + 1 == high else working
            moves.append((index[n, working], index[after], pool.arrival_rate))
        if n:
            after = n - 1, low if n - 1 == low else working
            moves.append((index[n, working], index[after], min(n, working) * pool.service_rate))
    offered = pool.arrival_rate / pool.service_rate
    likely = int(offered) if offered <= pool.servers else pool.capacity
    anchor = index[likely, low if likely <= low else pool.servers]
    law = markov.stationary(markov.generator(len(states), *zip(*moves, strict=True)), anchor)
    standby, active = np.zeros((2, pool.capacity + 1))
    standby[:high], active[low + 1 :] = law[:high], law[high:]
    return standby, active


def by_formulas(pool, costs=COSTS, digits=60):
    """The law (3)-(4), its measures and the cost (10), with a step off the point λ = Lμ."""
    low, high, servers = pool.always_on, pool.threshold, pool.servers
    with mp.workdps(digits + 40):
        rate = mpf(pool.arrival_rate)
        a = rate / pool.service_rate
        a += mpf(10) ** -35 if a == low else 0
        x, poisson = a / low, [mpf(1)]
        for k in range(1, servers + 1):
            poisson.append(poisson[-1] * a / k)
        p_l, top = poisson[low], x ** (high - low)
        standby = poisson[: low + 1] + [
            top * (x**k - 1) / (1 - top) * p_l for k in range(low + 1 - high, 0)
        ]
        last = top / x * (1 - x) / (1 - top) * p_l
        active, s = {}, 0
        for k in range(low + 1, servers + 1):
            s += 1 / poisson[k - 1] if k <= high else 0
            active[k] = poisson[k] * s * last
        for k in range(servers + 1, pool.capacity + 1):
            active[k] = active[k - 1] * a / servers
        total = fsum(standby) + fsum(active.values())
        rows = [(n, low, p / total) for n, p in enumerate(standby)]
        rows += [(n, servers, p / total) for n, p in active.items()]
        found = SimpleNamespace(
            mean_jobs=fsum(n * p for n, _, p in rows),
            mean_waiting_jobs=fsum((n - on) * p for n, on, p in rows if n > on),
            mean_active_servers=fsum(on * p for _, on, p in rows),
            throughput=pool.service_rate * fsum(min(n, on) * p for n, on, p in rows),
            standby_probability=fsum(standby) / total,
            loss_probability=rows[-1][2],
            switching_rate=rate * last / total,
        )
        found.mean_waiting_time = found.mean_waiting_jobs / found.throughput
        found.mean_response_time = found.mean_jobs / found.throughput
        switch = mpf(costs.activation) + costs.deactivation
        per_reserve = costs.standby * found.standby_probability + switch * found.switching_rate
        cost = costs.active * found.mean_active_servers + (servers - low) * per_reserve
        cost += costs.waiting * found.mean_waiting_jobs + costs.loss * rate * found.loss_probability
        excess = cost - servers * mpf(costs.active)
        return SimpleNamespace(measures=vars(found), cost=cost, excess=excess, p_l=p_l / total)
