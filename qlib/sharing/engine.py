"""The simulator's two parts, over the compiled kernels: a source of jobs and a processor."""

import numpy as np

from qlib.core import checks
from qlib.sharing import kernels
from qlib.sharing.system import System

MAX_CLASSES = 250
BLOCK = 2**14

#: Each job's time since the arrival before it, its class and its work.
Jobs = tuple[np.ndarray, np.ndarray, np.ndarray]


def check_classes(system: System) -> None:
    """Refuse more classes than the simulator takes."""
    if system.loads.size > MAX_CLASSES:
        allowed = f"a list of at most {MAX_CLASSES} classes to simulate, not {system.loads.size:,}"
        checks.refuse("arrival_rates", (system.loads / system.mean_service).tolist(), allowed)


class Source:
    """The stream of jobs. It does not depend on the weights or the discipline."""

    def __init__(self, system: System, seed: np.random.SeedSequence) -> None:
        self.loads, self.rng = system.loads, np.random.Generator(np.random.SFC64(seed))
        laws = [kernels.law(system.arrival_distribution, scv) for scv in system.arrival_scvs]
        self.laws = np.array([*laws, kernels.law(system.service_distribution, system.service_scv)])
        # A random phase for each class: streams like clockwork would otherwise all start together.
        self.until = self.rng.random(self.loads.size) / self.loads
        self.drawn = 0

    def draw(self) -> Jobs:
        """The next jobs. Blocks start small, and grow in the same way for every caller."""
        count = min(1024 + self.drawn // 4, BLOCK)
        self.drawn += count
        return kernels.draw_jobs(self.rng, self.loads, self.laws, self.until, count)


class Processor:
    """The queues and their heads' remaining work. `kernels.serve` describes the arrays."""

    def __init__(self, weights: np.ndarray, proportional: bool) -> None:
        self.rule, self.clock = (weights, proportional), np.zeros(2)
        self.queues, self.left = np.zeros((weights.size, 3), int), np.full(weights.size, np.inf)
        self.slots, self.behind = np.zeros((1, 2)), np.zeros(1, int)

    def serve(self, jobs: Jobs, most: int, areas: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        """Run until all of `jobs` have arrived or `most` complete, and add to `areas`.

        Returns the number that arrived, and the class and response time of each that completed.
        """
        held, old = self.queues[:, 0].sum() + jobs[0].size, self.behind.size
        if held >= old:
            new = held + held // 4 + 1
            self.slots = np.concatenate([self.slots, np.zeros((new - old, 2))])
            self.behind = np.append(self.behind, np.arange(old + 1, new + 1))
            self.behind[-1], self.behind[0] = self.behind[0], old
        finished, responses = np.empty(min(most, held), int), np.empty(min(most, held))
        state = self.queues, self.left, self.slots, self.behind, self.clock
        arrived, done = kernels.serve(*self.rule, *jobs, *state, areas, finished, responses)
        return arrived, finished[:done], responses[:done]
