"""Time and memory at ten times the usual size, beside what the growth in docs/models.md allows.

Memory is the peak that Python's allocator sees. That leaves out SuperLU's factors, for which the
degradation script measures a whole process. The scaling script has its own rows on growth.
"""

from dataclasses import replace

import numpy as np

from qlib.dispatch import fixed_point, stability
from tests.benchmarks.harness import Row, peak_bytes, seconds
from tests.examples import SIMULATORS, cluster, cpu, node


def mean_field(threshold):
    fixed_point.solve.cache_clear()
    stability.leading_eigenvalue.cache_clear()
    replace(cluster, threshold=threshold).mean_field()


def classes(count):
    weights = np.linspace(1, 100, count)
    return replace(
        cpu, arrival_rates=[6 / count] * count, weights=weights, discipline="proportional"
    )


def crowd(scale, coupling):
    """A node whose two-phase window grows about as the square of `scale`."""
    slowed = f"1/sqrt(1 + (i1 + {coupling}*i2)/{scale})"
    return replace(node, service_rates=[1 / scale, 2 / scale], degradation=[slowed, "1"])


#: The task, its usual size, the work, and the stated powers of the size for time and for memory.
TASKS = [
    ("mean field, threshold", 20, mean_field, 3, 2),
    ("dispatch simulation, servers", 1000, lambda n: cluster.simulate(n, seed=1, workers=1), 1, 1),
    ("exact proportional sharing, classes", 1000, lambda n: classes(n).exact(), 1, 1),
    ("sharing simulation, classes", 5, lambda n: classes(n).simulate(seed=1, workers=1), 1, 1),
    ("product form, T", 100, lambda n: crowd(n, 0).product_form(), 2, 2),
    ("degradation chain, T", 100, lambda n: crowd(n, 0.5).chain(), 3, 2),
    *(
        (f"{name} simulation, jobs", 10**6, lambda n, f=f: f(jobs=n, seed=1, workers=1), 1, 0)
        for name, f in SIMULATORS.items()
    ),
]


def megabytes(work):
    return peak_bytes(work) / 1e6


def rows():
    for title, size, work, *powers in TASKS:
        meters = {"ms": lambda call: 1e3 * seconds(call, 2), "MB": megabytes}
        for (unit, meter), power in zip(meters.items(), powers, strict=True):
            usual, large = (meter(lambda n=n, work=work: work(n)) for n in (size, 10 * size))
            peer = f"{10**power:,} × ours at {size:,}"
            # The aim leaves a third for noise and for caches that the larger size outgrows.
            yield Row(f"Growth: {title} × 10", large, peer, usual * 10**power, unit, 0.7)
