"""The shifted N-policy beside SciPy's sparse solver, SimPy and Ciw."""

import random
from dataclasses import replace
from functools import partial

import ciw
import numpy as np
import simpy
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

from tests.benchmarks.harness import Row, peak_bytes, seconds
from tests.scaling.reference import COSTS, policy, usual

POOL = usual(0.3)
PLAIN = policy(9, 10, 4, 5, 20)


def sparse_cost(pool, threshold):
    """The cost by one sparse solve. A lean peer: no Python loop, and p_L fixed at 1."""
    low, rate = pool.always_on, pool.arrival_rate
    jobs = np.append(np.arange(threshold), np.arange(low + 1, pool.capacity + 1))
    states = np.arange(jobs.size)
    busy = np.minimum(jobs, np.where(states < threshold, low, pool.servers))
    up, down = np.minimum(states + 1, states[-1]), np.maximum(states - 1, 0)
    up[threshold - 1], down[threshold] = 2 * threshold - low - 1, low
    flows = np.concatenate([np.full(jobs.size, rate), busy, -rate - busy, [1.0]])
    targets = np.concatenate([up, down, states, [low]])
    sources = np.concatenate([states, states, states, [low]])
    law = spsolve(sparse.csc_array((flows, (targets, sources))), 1.0 * (states == low))
    law /= law.sum()
    switch = (COSTS.activation + COSTS.deactivation) * rate * law[threshold - 1]
    saved = (COSTS.active - COSTS.standby) * law[:threshold].sum()
    congestion = COSTS.waiting * law @ (jobs - busy) + COSTS.loss * rate * law[-1]
    return COSTS.active * pool.servers + (pool.servers - low) * (switch - saved) + congestion


def sparse_best_threshold(pool):
    return min(range(pool.always_on + 1, pool.servers + 1), key=partial(sparse_cost, pool))


def simpy_fleet(pool, jobs):
    """The mean number of jobs. A lean model: a counter for the queue, and a timeout per service."""
    env, rng = simpy.Environment(), random.Random(1)
    finished, working = env.event(), pool.always_on
    present = busy = done = 0
    area = last = 0.0

    def start_service():
        nonlocal busy
        while busy < present and busy < working:
            busy += 1
            env.timeout(rng.expovariate(1.0)).callbacks.append(complete)

    def complete(_):
        nonlocal present, busy, done, area, last, working
        area, last = area + present * (env.now - last), env.now
        present, busy, done = present - 1, busy - 1, done + 1
        if present == pool.always_on:
            working = pool.always_on
        if done == jobs:
            finished.succeed()
        start_service()

    def arrive():
        nonlocal present, area, last, working
        while True:
            yield env.timeout(rng.expovariate(pool.arrival_rate))
            area, last = area + present * (env.now - last), env.now
            present += present < pool.capacity
            if present == pool.threshold:
                working = pool.servers
            start_service()

    env.process(arrive())
    env.run(finished)
    return area / last


def ciw_queue(pool, seed, until=2000):
    """Ciw's M/M/m/K: the completions, and three measures of the jobs that arrive in mid-run."""
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(pool.arrival_rate)],
        service_distributions=[ciw.dists.Exponential(pool.service_rate)],
        number_of_servers=[pool.servers],
        queue_capacities=[pool.capacity - pool.servers],
    )
    ciw.seed(seed)
    run = ciw.Simulation(network)
    run.simulate_until_max_time(until)
    records = run.get_all_records()
    measured = [one for one in records if 50 < one.arrival_date < until - 50]
    served = [one for one in measured if one.record_type == "service"]
    return sum(one.record_type == "service" for one in records), {
        "loss_probability": 1 - len(served) / len(measured),
        "mean_waiting_time": np.mean([one.waiting_time for one in served]),
        "mean_response_time": np.mean([one.exit_date - one.arrival_date for one in served]),
    }


def check_against_ciw():
    """With N = L + 1, the exact measures lie within the 99% intervals of ten runs of Ciw."""
    runs = [ciw_queue(PLAIN, seed)[1] for seed in range(10)]
    for name in runs[0]:
        values = [run[name] for run in runs]
        assert stats.ttest_1samp(values, getattr(PLAIN.exact(), name)).pvalue > 0.01, name


def microseconds(function, calls=1):
    return 1e6 * seconds(lambda: [function() for _ in range(calls)]) / calls


def nanoseconds_per_job(pool):
    """Warm-up jobs count, as they do for the peers."""
    runs = []
    cost = seconds(lambda: runs.append(pool.simulate(jobs=2 * 10**7, seed=1, workers=1)))
    return 1e9 * cost / (runs[0].jobs + runs[0].warmup_jobs)


def kilobytes(function):
    return peak_bytes(function) / 1000


def scaled(servers, load):
    return policy(load * servers, servers, servers // 4, servers // 2, servers + servers // 8)


def growth():
    """Ten times the size, beside the usual size times the growth that the manual states."""
    tasks = [
        ("one policy", lambda pool: pool.exact(), 0.6, 10),
        ("the costs of all thresholds", lambda pool: pool.threshold_costs(COSTS), 0.6, 10),
        ("best L and N", lambda pool: pool.best_policy(COSTS), 0.6, 100),
        ("best L and N in overload, the slowest case", lambda p: p.best_policy(COSTS), 1.2, 100),
    ]
    for name, task, load, factor in tasks:
        small, large = (partial(task, scaled(size, load)) for size in (400, 4000))
        calls = 100 if factor == 10 else 1
        ours, peer = microseconds(large, calls), factor * microseconds(small, calls)
        yield Row(f"Scaling: {name}, M = 4,000", ours, f"{factor} × ours at 400", peer, "µs", 0.7)
    ours, peer = kilobytes(large), 10 * kilobytes(small)
    yield Row(
        "Scaling: memory for best L and N, M = 4,000", ours, "10 × ours at 400", peer, "kB", 0.7
    )


def rows():
    assert np.isclose(sparse_cost(POOL, POOL.threshold), POOL.cost(COSTS), 1e-9)
    ours = microseconds(partial(POOL.cost, COSTS), 100)
    peer = microseconds(partial(sparse_cost, POOL, POOL.threshold), 100)
    yield Row("Scaling: one policy's cost, M = 400", ours, "a sparse solve", peer, "µs")

    assert sparse_best_threshold(POOL) == POOL.best_threshold(COSTS).threshold
    ours = microseconds(partial(POOL.best_threshold, COSTS), 1000)
    peer = microseconds(partial(sparse_best_threshold, POOL))
    yield Row("Scaling: best threshold, M = 400", ours, "a sparse solve each", peer, "µs", 1000)
    yield from growth()

    assert abs(simpy_fleet(POOL, 10**6) / POOL.exact().mean_jobs - 1) < 0.03
    peer = seconds(partial(simpy_fleet, POOL, 200_000)) * 1e9 / 200_000
    yield Row(
        "Scaling: simulate a job, M = 400", nanoseconds_per_job(POOL), "SimPy", peer, "ns", 200
    )

    check_against_ciw()
    peer = seconds(partial(ciw_queue, PLAIN, 1), 2) * 1e9 / ciw_queue(PLAIN, 1)[0]
    ours = nanoseconds_per_job(PLAIN)
    yield Row("Scaling: a job of M/M/10/20, measures agree", ours, "Ciw", peer, "ns")


def interval_cases():
    """The last three runs are the shortest that do not warn of their length."""
    small = policy(7, 10, 4, 8, 14)
    cases = [
        ("10 servers at load 0.7", small, 100_000),
        ("10 servers at load 0.95", replace(small, arrival_rate=9.5), 8600),
        ("10 servers at load 0.95, capacity 60", policy(9.5, 10, 4, 8, 60), 260_000),
        ("400 servers that cycle", POOL, 460_000),
    ]
    for title, pool, jobs in cases:
        truth = {name: x for name, x in pool.exact().measures().items() if "log10" not in name}
        if pool is POOL:  # it loses one job in 1e87, for which a run gives only a bound
            del truth["loss_probability"]

        def simulate(seed, pool=pool, jobs=jobs):
            return pool.simulate(jobs=jobs, seed=seed, workers=1)

        yield title, simulate, truth
