"""Each notebook's sliders beside `interact` with an inline redraw of the same figure.

Both run in a real kernel, on the same drawing function and the same values, solver included.
"""

import json
import statistics
import tempfile
import time
from pathlib import Path

from nbformat import v4

from qlib.batch import collection, run
from tests.benchmarks.harness import Row
from tests.notebooks.probe import ends

AS_FOR_A_READER = "from qlib.notebook import sliders; sliders.is_headless = lambda: False"


def walk(control):
    """Up to four neighbouring values, away from the nearer end, as a hand would drag."""
    if hasattr(control, "min"):
        step = (
            control.step
            if control.value - control.min < control.max - control.value
            else -control.step
        )
        values = [control.value + step * n for n in range(1, 5)]
        return [value for value in values if control.min <= value <= control.max]
    values = [option[1] if isinstance(option, tuple) else option for option in control.options]
    start = values.index(control.value)
    return (values[start + 1 :] or values[:start][::-1])[:4]


def measure(path):
    """Runs in the kernel. Ours goes first, so the peer finds any solver cache already warm."""
    import ipywidgets
    import matplotlib.pyplot as plt

    from qlib.notebook import quietly, stage
    from qlib.notebook.figures import add_legend, legend_entries
    from qlib.notebook.sliders import explorers

    def moves(controls, values):
        times = []
        for control in controls.values():
            start = control.value
            for value in values(control):
                before = time.process_time()
                control.value = value
                times.append(1e3 * (time.process_time() - before))
            control.value = start
        return times

    found = {}
    for name, explorer in explorers.items():

        def redraw(explorer=explorer, **values):
            size = (stage.WIDTH, stage.HEIGHT)
            figure, axes = plt.subplots(1, len(explorer.stage.axes), figsize=size, squeeze=False)
            with quietly():
                explorer.draw(*axes[0], **values)
            if entries := legend_entries(figure):
                add_legend(figure, entries, "outside lower center")
            plt.show()

        ours, far = moves(explorer.controls, walk), moves(explorer.controls, ends)
        explorer.redraw = lambda: None
        ipywidgets.interactive_output(redraw, explorer.controls)
        peer = moves(explorer.controls, walk)
        found[name] = [statistics.median(ours), max(ours + far), statistics.median(peer)]
    Path(path).write_text(json.dumps(found))


def rows():
    root = collection.folder().parent
    for path in collection.shipped():
        book = collection.read(path)
        book.cells.insert(0, v4.new_code_cell(AS_FOR_A_READER))
        with tempfile.TemporaryDirectory() as scratch:
            report = Path(scratch, "sliders.json")
            code = f"from tests.benchmarks.sliders import measure; measure({str(report)!r})"
            book.cells.append(v4.new_code_cell(code))
            run.execute(book, {}, root)
            for name, (ours, slowest, peer) in json.loads(report.read_text()).items():
                task = f"Slider: {path.stem[:2]} {name}, median (slowest {slowest:.0f} ms)"
                yield Row(task, ours, "interact", peer, "ms", 5)
