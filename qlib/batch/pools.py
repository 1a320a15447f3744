"""Where a sweep's rows run: in kernels on this machine, or on the workers of a Dask cluster."""

import asyncio
import logging
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from qlib.batch.kernels import Nursery
from qlib.batch.row import run_row
from qlib.batch.run import STOPPED
from qlib.core import checks
from qlib.core.errors import InputError

CONNECT_SECONDS = 15
#: A worker keeps its nursery for this long after a row, for the next one.
_IDLE_SECONDS = 5

_lock = threading.Lock()
_nurseries: dict[tuple[str, ...], Nursery] = {}
_users: Counter[tuple[str, ...]] = Counter()


@dataclass(frozen=True)
class Pool:
    """`submit` takes the positional arguments of `run_row`; `width()` rows keep the pool busy."""

    submit: Callable[..., Future[Any]]
    width: Callable[[], int]


@contextmanager
def local(imports: tuple[str, ...], cwd: Path, workers: int) -> Iterator[Pool]:
    """Kernels on this machine, which run in `cwd`. Leaving the block kills any that are left."""
    stop = threading.Event()
    with closing(Nursery(imports)) as nursery, ThreadPoolExecutor(workers) as threads:
        here = partial(run_row, cwd=cwd, nursery=nursery, stopped=stop.is_set)
        try:
            yield Pool(partial(threads.submit, here), lambda: workers)
        finally:
            stop.set()


@contextmanager
def cluster(imports: tuple[str, ...], address: str, workers: int | None) -> Iterator[Pool]:
    """A Dask cluster. Notebooks travel in messages, so its workers need none of our files."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install the extra cloud-queues[dask]") from None
    if not address.strip():
        checks.refuse("--scheduler", address, "an address such as tcp://127.0.0.1:8786")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"--scheduler {address} cannot be reached: {error}") from None

    logging.getLogger("distributed.client").addFilter(_is_news)
    idle = False

    def width() -> int:
        nonlocal idle
        try:
            threads = sum(client.nthreads().values())
        except Exception as error:  # its type depends on the moment at which the link broke
            raise ConnectionError(f"the scheduler at {address} was lost") from error
        if not threads and not idle:
            logging.getLogger("qlib").warning(f"{address} has no workers. Waiting for one.")
        idle = not threads
        return workers or 2 * threads + 1

    with closing(client):
        yield Pool(partial(client.get_executor(pure=False).submit, _on_worker, imports), width)


def _is_news(record: logging.LogRecord) -> bool:
    """Closing a client whose scheduler is gone logs a long traceback, which adds nothing."""
    return not (record.exc_info and record.exc_info[0] is asyncio.CancelledError)


def _on_worker(imports: tuple[str, ...], *arguments: Any) -> Any:
    """Run a row in an empty folder. It stops when its caller is gone, which cancels the task."""
    from distributed import Reschedule, get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def stopped() -> bool:
        return task.state == "cancelled" or worker.status.name in ("closing", "closed")

    with _lock:
        if imports not in _nurseries:
            _nurseries[imports] = Nursery(imports)
        _users[imports] += 1
        nursery = _nurseries[imports]
    try:
        with tempfile.TemporaryDirectory(dir=nursery.scratch, ignore_cleanup_errors=True) as cwd:
            book, found = run_row(*arguments, cwd=Path(cwd), nursery=nursery, stopped=stopped)
        if found["error"] == STOPPED:  # not the row's fault, in case it is still wanted
            raise Reschedule
        return book, found
    finally:
        timer = threading.Timer(_IDLE_SECONDS, _release, [imports])
        timer.daemon = True
        timer.start()


def _release(imports: tuple[str, ...]) -> None:
    with _lock:
        _users[imports] -= 1
        if not _users[imports]:
            _nurseries.pop(imports).close()
