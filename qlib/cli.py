"""The `qlib` command. Each subcommand imports what it needs, so that the others start fast."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from qlib.core.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand. The status is 0, 1 if a notebook failed, 2 for bad input, 130 on Ctrl-C."""
    parser = _parser()
    options, unknown = parser.parse_known_args(arguments)
    if unknown and options.action is not _lab:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    options.for_jupyter = unknown
    try:
        return int(options.action(options))
    except (InputError, OSError) as error:
        print(f"qlib: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("qlib: interrupted", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qlib", description="Notebooks on cloud queues.")
    parser.add_argument("--version", action="version", version=version("cloud-queues"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    lab = commands.add_parser(
        "lab",
        help="copy the notebooks out and open them in JupyterLab",
        epilog="Other options, written as --port=8890, go to JupyterLab.",
    )
    lab.add_argument(
        "folder",
        metavar="DIR",
        nargs="?",
        type=Path,
        default=Path("cloud-queues-notebooks"),
        help="where they go (default: %(default)s); a file that is already there is kept",
    )
    lab.add_argument("--student", action="store_true", help="leave out the exercises' solutions")
    lab.add_argument("--copy-only", action="store_true", help="do not start JupyterLab")
    lab.set_defaults(action=_lab)

    run = commands.add_parser("run", help="execute notebooks through papermill")
    run.add_argument("notebooks", metavar="NOTEBOOK", nargs="*", help="path or stem (default: all)")
    where = run.add_mutually_exclusive_group(required=True)
    where.add_argument("--out", metavar="DIR", type=Path, help="where the executed notebooks go")
    where.add_argument("--in-place", action="store_true", help="replace each notebook's outputs")
    run.add_argument("--figures", metavar="DIR", type=Path, help="default: figures/ beside them")
    run.add_argument(
        "-p",
        dest="parameters",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter; may be repeated",
    )
    run.set_defaults(action=_run)

    export = commands.add_parser("export", help="write the notebooks as static HTML")
    export.add_argument("folder", metavar="DIR", type=Path, help="where the pages go")
    export.add_argument("notebooks", metavar="NOTEBOOK", nargs="*", help="default: all")
    export.add_argument("--student", action="store_true", help="leave out the solutions")
    export.set_defaults(action=_export)
    return parser


def _notebooks(names: Sequence[str]) -> list[Path]:
    from qlib.batch import collection

    paths = list(dict.fromkeys(map(collection.find, names))) or collection.shipped()
    stems = [path.stem for path in paths]
    if twice := next((stem for stem in stems if stems.count(stem) > 1), None):
        raise InputError(f"two notebooks are called {twice}; one would overwrite the other")
    return paths


def _lab(options: argparse.Namespace) -> int:
    from qlib.batch import lab

    written, kept = lab.copy_out(options.folder, options.student)
    print(f"{options.folder}: wrote {len(written)} files, and kept {len(kept)} that were there.")
    return 0 if options.copy_only else lab.open_lab(options.folder, options.for_jupyter)


def _run(options: argparse.Namespace) -> int:
    from qlib.batch import run

    if options.in_place and options.parameters:
        raise InputError("-p needs --out: a notebook keeps its own parameters when run in place")
    status = 0
    for source in _notebooks(options.notebooks):
        figures = options.figures or (options.out or source.parent) / "figures"
        try:
            if options.in_place:
                print(run.refresh(source, figures), flush=True)
            else:
                print(run.run(source, options.out, figures, dict(options.parameters)), flush=True)
        except run.RunFailed as failure:
            print(f"qlib: {source.stem} failed: {failure}", file=sys.stderr)
            status = 1
    return status


def _export(options: argparse.Namespace) -> int:
    from qlib.batch import export

    for page in export.export(_notebooks(options.notebooks), options.folder, options.student):
        print(page)
    return 0
