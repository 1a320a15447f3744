"""The states of one server, and the rate at which tasks reach each of them.

A vector over states lists the dormant servers with 0 to M-1 tasks, then the working servers with
1 to `top` tasks. The last state stands for "at least `top`", and takes no arrivals.
"""

from typing import NamedTuple

import numpy as np


class States(NamedTuple):
    """For each state: its tasks, and the states that an arrival and a completion lead to."""

    threshold: int
    tasks: np.ndarray
    after_arrival: np.ndarray
    after_service: np.ndarray


def states(threshold: int, top: int) -> States:
    """The transition rules. Where an event cannot happen, it leads to the same state."""
    tasks = np.concatenate([np.arange(threshold), np.arange(1, top + 1)])
    index = np.arange(tasks.size)
    after_arrival = np.minimum(index + 1, index[-1])
    after_arrival[threshold - 1] = 2 * threshold - 1  # the M-th task wakes the server
    after_service = np.where(index < threshold, index, index - 1)
    after_service[threshold] = 0  # the last completion puts it to sleep
    return States(threshold, tasks, after_arrival, after_service)


def tails(masses: np.ndarray) -> np.ndarray:
    """The sum of each entry and those after it."""
    return np.cumsum(masses[::-1])[::-1]


def log_attraction(
    log_masses: np.ndarray, tasks: np.ndarray, choices: float
) -> tuple[np.ndarray, np.ndarray]:
    """log W for a server with 0 to top-1 tasks, and its derivatives by the log masses.

    W = (s^d - t^d)/(s - t), where s and t are the fractions with at least that many tasks and
    with more. It is formed from the share q = (s - t)/s without a subtraction, so it keeps its
    digits however small the masses are. `choices` need not be whole.
    """
    log_level = np.full(tasks[-1] + 1, -np.inf)
    np.logaddexp.at(log_level, tasks, log_masses)
    log_tail = np.logaddexp.accumulate(log_level[::-1])[::-1]
    log_share = np.maximum(log_level - log_tail, -690.0)[:-1]
    share = np.exp(log_share)
    log_rest = np.where(share < 0.5, np.log1p(-np.minimum(share, 0.5)), np.diff(log_tail))
    hit = -np.expm1(choices * log_rest)
    log_w = (choices - 1) * log_tail[:-1] + np.log(hit / share)

    by_share = (choices * share * np.exp((choices - 1) * log_rest) / hit - 1)[:, None]
    level = np.arange(tasks[-1])[:, None]
    in_tail = np.exp(np.where(tasks >= level, log_masses - log_tail[:-1, None], -np.inf))
    in_level = (tasks == level) * np.exp(log_masses - log_level[tasks])
    return log_w, (choices - 1 - by_share) * in_tail + by_share * in_level
