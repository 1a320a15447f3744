"""What every simulator promises."""

import pickle
import tracemalloc
from concurrent.futures import Executor, Future

import pytest

from tests.examples import SIMULATORS

pytestmark = pytest.mark.parametrize("simulate", SIMULATORS.values(), ids=SIMULATORS)


class Pickling(Executor):
    """Sends work and results through pickle, as another process would."""

    def submit(self, *call):
        function, *arguments = pickle.loads(pickle.dumps(call))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


def test_a_seed_repeats_on_any_workers(simulate):
    one = simulate(seed=3, workers=1)
    assert one == simulate(seed=3, workers=2) == simulate(seed=3, executor=Pickling())
    assert one.mean_jobs != simulate(seed=4).mean_jobs


def test_reports_its_run(simulate):
    run = simulate(jobs=1_000_003, seed=3)
    assert (run.jobs, run.seed, run.replications) == (1_000_003, 3, 10)
    assert run.warmup_jobs > 0


def test_memory_does_not_grow_with_jobs(simulate):
    peaks = []
    for jobs in (10**6, 10**6, 10**7):
        tracemalloc.start()
        simulate(jobs=jobs, seed=1, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1] + 50_000
