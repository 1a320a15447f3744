import base64
import gc
import weakref

import numpy as np
import pytest

import qlib.notebook as nb
from qlib import InputError
from qlib.core.errors import warn
from qlib.notebook import WIDGET_VIEW, sliders, stage
from tests.notebooks.checks import assert_not_blank

pytestmark = pytest.mark.usefixtures("displayed")


def draw(left, right, n):
    if n == 7:
        raise InputError("seven is impossible, and $x^$ is text")
    if n == 8:
        raise ValueError("a bug")
    if n == 5:
        warn("five is <b>doubtful</b>")
    left.plot([0, 1, 2], [0, n, 10**n], label=f"line {n % 2}")
    left.set(
        title=f"n = {n}", xlabel="odd" if n % 2 else "even", yscale="log" if n == 3 else "linear"
    )
    right.bar(["a", "b", "c"][: 1 + n % 3], n)


def explore(function=draw, value=1):
    nb.explore(function, "test", n=nb.slider("n", 1, 9, 1, value))
    explorer = sliders.explorers["test"]
    return explorer, explorer.controls["n"]


@pytest.fixture
def watched(monkeypatch):
    monkeypatch.setattr(sliders, "is_headless", lambda: False)
    yield
    gc.unfreeze()


def test_a_headless_run_leaves_a_picture_and_no_widget(displayed):
    explore()
    ((bundle, _),) = displayed
    assert set(bundle) == {"image/png", "text/plain"}
    assert_not_blank(base64.b64decode(bundle["image/png"]))


def test_a_watched_run_has_both(displayed, watched):
    explore()
    assert set(displayed[0][0]) == {"image/png", "text/plain", WIDGET_VIEW}


def test_moves_are_spared_the_old_objects_and_those_are_still_freed(watched):
    def ring():
        pass

    ring.itself, seen = ring, weakref.ref(ring)
    explore()
    assert not any(one is seen() for one in gc.get_objects())
    del ring
    explore()
    assert seen() is None


def test_the_picture_depends_on_the_values_and_not_on_the_way_there():
    explorer, slider = explore()
    for n in (2, 3, 7, 4, 1, 6, 3, 2):
        slider.value = n
        assert explorer.image.value == explore(value=n)[0].image.value, n


def test_names_that_later_cells_rebind_do_not_matter():
    names = {}
    exec("k = 2\ndef f(n): return k * n\ndef draw(a, b, n): a.plot([0, f(n)])", names)
    explorer, slider = explore(names["draw"])
    exec("k = 'text'\nf = None", names)
    slider.value = 3
    assert explorer.stage.axes[0].lines[0].get_ydata()[1] == 6


def test_an_impossible_value_shows_a_message_even_headless():
    explorer, slider = explore()
    slider.value = 7
    assert np.array_equal(explorer.redraw(), stage.Stage(2).message(str(explorer.error)))
    slider.value = 1
    assert explorer.error is None


def test_an_exception_fails_a_headless_run():
    with pytest.raises(ValueError, match="a bug"):
        explore(value=8)


def test_an_exception_replaces_the_picture_for_a_reader(watched):
    explorer, slider = explore()
    slider.value = 8
    assert np.array_equal(explorer.redraw(), stage.Stage(2).message("ValueError: a bug"))


def test_warnings_come_and_go_as_notes():
    explorer, slider = explore(value=5)
    assert "five is &lt;b&gt;doubtful" in explorer.notes.value
    slider.value = 4
    assert explorer.notes.value == ""


def test_controls_stretch_to_hold_the_scenario():
    assert nb.slider("load", 0.1, 0.9, 0.01, 0.9999).value == 0.9999
    assert nb.switch("servers", [10, 100], 37).value == 37
