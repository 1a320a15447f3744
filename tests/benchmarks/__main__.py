"""Print one table: each solver, simulator and slider beside its peer, all from one run."""

import os
import sys
import warnings
from importlib import import_module

# Spinning linear-algebra threads would count as CPU time, for us and for the peers.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["QLIB_PROGRESS"] = "0"

SCRIPTS = ("dispatch", "sharing", "degradation", "scaling", "sliders", "sweep", "growth")


def main(names):
    from qlib import ModelWarning

    warnings.simplefilter("ignore", ModelWarning)
    if unknown := set(names) - set(SCRIPTS):
        sys.exit(f"No benchmark is called {unknown.pop()}. Choose from: {', '.join(SCRIPTS)}")
    print("| Task | Ours | Peer | Peer's | Peer ÷ ours | Aim |\n|:--|--:|:--|--:|--:|:--|")
    for name in names or SCRIPTS:
        for row in import_module(f"tests.benchmarks.{name}").rows():
            aim = ""
            if row.at_least is not None:
                aim = f"{row.at_least:g}, {'met' if row.ratio >= row.at_least else 'missed'}"
            ours, peer, ratio = (f"{float(f'{x:.3g}'):,g}" for x in (row.ours, row.peer, row.ratio))
            cells = [
                row.task,
                f"{ours} {row.unit}",
                row.peer_name,
                f"{peer} {row.unit}",
                ratio,
                aim,
            ]
            print("| " + " | ".join(cells) + " |", flush=True)


main(sys.argv[1:])
