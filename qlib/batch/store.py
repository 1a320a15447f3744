"""A sweep's folder: claiming it, finding what is already done, and writing to it without loss.

Each executed notebook carries its row's outcome, and is written whole or not at all. The manifest
and results.csv are made from those outcomes, so a sweep that is killed loses no finished row.
"""

import hashlib
import json
import logging
import os
import re
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nbformat import from_dict

from qlib.batch import collection, results
from qlib.core.errors import InputError

NOTEBOOKS, SUPERSEDED = "notebooks", "superseded"

_PARTIAL = re.compile(r"\.(manifest\.json|results\.csv|[0-9a-f]{16}\.ipynb)\.\d+\.partial")
_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")


def notebook_name(key: str) -> str:
    """Where a row's executed notebook goes, within the folder."""
    return f"{NOTEBOOKS}/{key}.ipynb"


@contextmanager
def claim(folder: Path, notebook: str) -> Iterator[None]:
    """Hold a folder that is new, empty, or an earlier sweep of a notebook of this name."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose another --out")
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        names = [path.name for path in folder.iterdir()]
        if any(name not in _CLUTTER and not _PARTIAL.fullmatch(name) for name in names):
            try:
                earlier = results.read_manifest(folder)["notebook"].get("name")
            except InputError as error:
                raise InputError(f"{error}. It is left as it is; choose another --out") from None
            if earlier != notebook:
                raise InputError(f"{folder} holds a sweep of {earlier}. Choose another --out")
        for path in [*folder.iterdir(), *folder.glob(f"{NOTEBOOKS}/.*")]:
            if _PARTIAL.fullmatch(path.name):
                path.unlink()
        yield


def recover(folder: Path, keys: Collection[str]) -> dict[str, dict[str, Any]]:
    """The outcomes that the folder holds for these rows. Other rows' notebooks are set aside."""
    for path in folder.glob(f"{NOTEBOOKS}/{'[0-9a-f]' * 16}.ipynb"):
        if path.stem not in keys:
            _set_aside(folder, path)
    outcomes = {}
    for key in keys:
        path, old = folder / notebook_name(key), folder / SUPERSEDED / f"{key}.ipynb"
        if not path.exists() and old.exists() and _outcome(old):
            path.parent.mkdir(exist_ok=True)
            old.replace(path)
        if path.exists():
            if outcome := _outcome(path):
                outcomes[key] = outcome
            else:
                _keep_edited(folder, path)
    return outcomes


def save(folder: Path, manifest: results.Manifest) -> None:
    """Write the manifest and results.csv. A results.csv that someone has edited is kept too."""
    path, table = folder / results.TABLE, results.as_csv(manifest)
    # The manifest goes first and knows the old table and the new, in case of a kill between them.
    ours = [_digest(table)]
    if path.exists():
        present = _digest(path.read_bytes())
        if present in results.read_manifest(folder).get("table_hashes", ()):
            ours.append(present)
        else:
            _keep_edited(folder, path)
    head = {key: value for key, value in manifest.items() if key != "rows"}
    text = json.dumps(head | {"table_hashes": ours}, indent=1).removesuffix("\n}")
    rows = ",\n  ".join(map(json.dumps, manifest["rows"]))
    collection.write(folder / results.MANIFEST, f'{text},\n "rows": [\n  {rows}\n ]\n}}\n')
    collection.write(path, table)


def _outcome(path: Path) -> dict[str, Any] | None:
    """What an untouched notebook says of its row. Validating each would slow a resume tenfold."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        book = from_dict(json.loads(path.read_bytes()))
        for cell in book.cells:
            cell.source = "".join(cell.source)
        if collection.is_untouched_run(book):
            return dict(json.loads(book.metadata.qlib.outcome))
    return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _set_aside(folder: Path, path: Path, mark: bool = False) -> Path:
    target = folder / SUPERSEDED / path.name
    if mark or target.exists():
        target = target.with_stem(f"{path.stem}-{_digest(path.read_bytes())[:8]}")
    target.parent.mkdir(exist_ok=True)
    return path.replace(target)


def _keep_edited(folder: Path, path: Path) -> None:
    kept = _set_aside(folder, path, mark=True)
    logging.getLogger("qlib").warning(f"{path} has been edited, so it is kept as {kept}.")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep a second sweep out. The system drops the lock when this process ends."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another sweep is writing to {folder}") from None
        except OSError:
            pass  # a network file system may have no locks
        yield
    finally:
        os.close(handle)
