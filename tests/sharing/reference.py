"""Slow, plain methods that share no code with `qlib.sharing`."""

import itertools
from fractions import Fraction

import numpy as np


def dense_proportional(loads, weights):
    """The Fayolle–Mitrani–Iasnogorodski system, written out in full."""
    pairs = loads * weights / np.add.outer(weights, weights)
    return loads * np.linalg.solve(np.diag(1 - pairs.sum(axis=1)) - pairs, np.ones(len(loads)))


def dense_chain(loads, weights, proportional, most):
    """Mean queue lengths of either discipline, with at most `most` jobs in all."""
    states = [z for z in itertools.product(range(most + 1), repeat=len(loads)) if sum(z) <= most]
    index, rates = {z: i for i, z in enumerate(states)}, np.zeros((len(states), len(states)))
    for z, i in index.items():
        pull = np.multiply(weights, z if proportional else np.sign(z))
        for k, unit in enumerate(np.eye(len(loads), dtype=int)):
            if sum(z) < most:
                rates[i, index[tuple(z + unit)]] = loads[k]
            if z[k]:
                rates[i, index[tuple(z - unit)]] = pull[k] / pull.sum()
    balance = (rates - np.diag(rates.sum(axis=1))).T
    balance[0] = 1
    return np.linalg.solve(balance, np.eye(len(states))[0]) @ np.array(states)


def replay(path, weights, proportional):
    """The departure times of a path's jobs, in exact rational arithmetic."""
    coming = [(Fraction(t), job) for job, t in enumerate(path.arrivals)][::-1]
    left, queues = [Fraction(work) for work in path.service_times], [[] for _ in weights]
    now, departures = Fraction(0), np.empty(len(left))
    while coming or any(queues):
        pull = {
            queue[0]: Fraction(weight) * (len(queue) if proportional else 1)
            for queue, weight in zip(queues, weights, strict=True)
            if queue
        }
        speed = {job: share / sum(pull.values()) for job, share in pull.items()}
        then, job = min([(now + left[job] / speed[job], job) for job in speed] + coming[-1:])
        for head in speed:
            left[head] -= (then - now) * speed[head]
        now = then
        if job in speed:
            departures[queues[path.classes[job]].pop(0)] = now
        else:
            queues[path.classes[job]].append(coming.pop()[1])
    return departures
