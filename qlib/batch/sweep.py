"""A sweep: a notebook run once for each row of a grid, into a folder that it can resume."""

import hashlib
import json
import logging
import math
import os
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from nbformat import NotebookNode
from tqdm import tqdm

from qlib.batch import collection, kernels, pools, results, store
from qlib.batch.grid import Row
from qlib.batch.row import TAGS, Outcome, outcome, packages
from qlib.core import checks
from qlib.core.errors import InputError
from qlib.notebook import parameters

MAX_WORKERS = 256

_PENDING = outcome("") | {"status": "pending"}
_KERNEL_BYTES = 2**29


@dataclass(frozen=True)
class Template:
    """The notebook that a sweep runs: `book` has the cells that a row needs, and no outputs."""

    path: Path
    book: NotebookNode
    full: bool
    fingerprint: str
    kinds: dict[str, str]
    defaults: dict[str, Any]


def template(path: Path, full: bool = False) -> Template:
    """Read a notebook for a sweep, or say what it lacks."""
    book = collection.cleared(collection.read(path))
    source, fingerprint = collection.parameters_source(book), collection.fingerprint(book)
    if not (kinds := parameters.declared(source)):
        raise InputError(f"{path} has no cell tagged `parameters` that assigns any")
    if not full and not any(collection.tagged(cell, "scenario") for cell in book.cells):
        raise InputError(f"{path} has no cell tagged `scenario`. Tag some, or use --full")
    kept, notice = [], logging.getLogger("qlib").warning
    for number, cell in enumerate(book.cells, 1):
        if collection.tagged(cell, "injected-parameters"):
            names = ", ".join(parameters.declared(cell.source))
            notice(f"{path}: the sweep leaves out what an earlier run gave for {names}.")
        elif full or collection.tagged(cell, *TAGS):
            kept.append(cell)
        elif cell.cell_type == "code" and "nb.record(" in cell.source:
            notice(f"{path}: cell {number} records measures, but runs only if tagged `scenario`.")
    book.cells = kept
    return Template(path, book, full, fingerprint, kinds, parameters.defaults(source))


def sweep(
    notebook: Template,
    rows: Sequence[Row],
    out: Path,
    *,
    workers: int | None = None,
    timeout: float | None = None,
    scheduler: str | None = None,
) -> tuple[results.Manifest, int]:
    """Run the rows for which `out` has no answer yet; return the manifest, and how many ran."""
    if workers is not None:
        checks.integer("--workers", workers, 1, MAX_WORKERS)
    timeout = math.inf if timeout is None else checks.positive("--timeout", timeout)
    keyed = dict(zip(_keys(notebook, rows), rows, strict=True))
    with store.claim(out, notebook.path.name):
        outcomes = store.recover(out, keyed)
        missing = [key for key in keyed if outcomes.get(key, _PENDING)["status"] != "ok"]

        def save() -> float:
            """Save, and return when to do so next: a large table is rewritten less often."""
            start = time.monotonic()
            store.save(out, _manifest(notebook, keyed, outcomes))
            return time.monotonic() + max(1, 50 * (time.monotonic() - start))

        due, unsaved = save(), False
        if missing:
            jobs = {key: (notebook.book, keyed[key].values, timeout) for key in missing}
            look = {"unit": "row", "disable": os.environ.get("QLIB_PROGRESS") == "0"}
            with (
                _pool(notebook, workers, scheduler) as pool,
                tqdm(total=len(rows), initial=len(rows) - len(jobs), **look) as bar,
            ):
                try:
                    for finished in _finish(pool, jobs):
                        for key, future in finished.items():
                            outcomes[key] = _keep(out, key, future, notebook)
                            bar.update()
                            unsaved = True
                        if unsaved and time.monotonic() > due:
                            with suppress(PermissionError):  # Excel has the table open
                                due, unsaved = save(), False
                finally:
                    save()
    return _manifest(notebook, keyed, outcomes), len(missing)


def _keys(notebook: Template, rows: Sequence[Row]) -> Iterator[str]:
    """A name for each row that changes with what it computes, but not with its label or place."""
    seen: Counter[str] = Counter()
    for row in rows:
        what = [notebook.fingerprint, notebook.full, packages()["cloud-queues"]]
        text = json.dumps([*what, notebook.defaults | row.values], sort_keys=True)
        seen[text] += 1
        yield hashlib.sha256(f"{text}{seen[text]}".encode()).hexdigest()[:16]


def _pool(
    notebook: Template, workers: int | None, scheduler: str | None
) -> AbstractContextManager[pools.Pool]:
    code = [cell.source for cell in notebook.book.cells if cell.cell_type == "code"]
    imports = kernels.library_imports(code)
    if scheduler is not None:
        return pools.cluster(imports, scheduler, workers)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    room = psutil.virtual_memory().available // _KERNEL_BYTES
    workers = workers or max(1, min(cores or 1, room, MAX_WORKERS))
    return pools.local(imports, notebook.path.resolve().parent, workers)


def _finish(pool: pools.Pool, jobs: dict[str, Any]) -> Iterator[dict[str, Future[Any]]]:
    """Keep the pool busy. Yields the jobs that have just finished, at least once a second."""
    waiting = deque(jobs)
    running: dict[Future[Any], str] = {}
    while waiting or running:
        for _ in range(min(len(waiting), pool.width() - len(running))):
            key = waiting.popleft()
            running[pool.submit(*jobs[key])] = key
        done = wait(running, timeout=1, return_when=FIRST_COMPLETED).done
        if any(future.cancelled() for future in done):
            raise ConnectionError("the scheduler was lost, or it cancelled the rows")
        yield {running.pop(future): future for future in done}


def _keep(out: Path, key: str, future: Future[Any], notebook: Template) -> Outcome:
    """Write a finished row's notebook, with its outcome inside, and return that outcome."""
    try:
        book, found = future.result()
    except Exception as error:  # such as a row that kills every worker that it is given to
        book, found = collection.cleared(notebook.book), outcome(f"{type(error).__name__}: {error}")
    if found["error"].startswith("NameError") and not notebook.full:
        found["error"] += ". If another cell defines it, tag that cell `scenario`, or use --full"
    ours = packages()["cloud-queues"]
    if (theirs := found.get("packages", packages())["cloud-queues"]) != ours:
        found["warnings"].append(f"The worker has cloud-queues {theirs}, and the caller {ours}.")
    # As text, because a saved notebook sorts the keys of a mapping, and measures have an order.
    collection.write_run(out / store.notebook_name(key), book, outcome=json.dumps(found))
    return found


def _manifest(
    notebook: Template, rows: dict[str, Row], outcomes: dict[str, Outcome]
) -> results.Manifest:
    records = []
    for key, row in rows.items():
        found, values = outcomes.get(key, _PENDING), notebook.defaults | row.values
        measures = dict(found["measures"])
        computed = [name for name in notebook.kinds if name in measures and name not in values]
        values |= {name: measures.pop(name) for name in computed}
        record = {"label": row.label, "parameters": values} | found | {"measures": measures}
        record["seed"] = found["measures"].get("simulated_seed", values.get("seed"))
        record["notebook"] = store.notebook_name(key) if key in outcomes else None
        if record.get("packages") == packages():
            del record["packages"]
        records.append(record)
    about = {"name": notebook.path.name, "fingerprint": notebook.fingerprint, "full": notebook.full}
    return {
        "format": results.FORMAT,
        "version": results.VERSION,
        "notebook": about,
        "packages": packages(),
        "parameters": notebook.kinds,
        "rows": records,
    }
