import warnings

import pytest

from galdens import plots
from galdens.widgets import Explorer, choice, slider, switch


def line(slope=2, name="a", scale=0.01, on=False):
    if on:
        warnings.warn("<too steep>", stacklevel=1)
    figure, ax = plots.panels(width=2)
    ax.plot([0, 1 / slope], label=name)
    return figure


def test_controls_start_at_the_functions_defaults():
    controls = {"name": choice("", ["b", "a"]), "scale": slider("", 1e-3, 1, log=True), "on": switch("")}
    explorer = Explorer(line, slope=slider("slope", 0, 5), **controls)
    assert [control.value for control in explorer.controls.values()] == [2, "a", 0.01, False]


def test_an_error_is_raised_and_shown_and_hides_the_stale_picture():
    explorer = Explorer(line, slope=slider("slope", 0, 5))
    before = explorer.picture.value
    with pytest.raises(ZeroDivisionError):
        explorer.controls["slope"].value = 0
    assert "ZeroDivisionError" in explorer.status.value
    assert explorer.picture.layout.display == "none"
    explorer.controls["slope"].value = 5
    assert explorer.picture.layout.display is None
    assert explorer.picture.value != before


def test_a_warning_is_shown_while_it_applies():
    explorer = Explorer(line, on=switch("warn"))
    for on in (True, False, True):
        explorer.controls["on"].value = on
        assert ("&lt;too steep&gt;" in explorer.status.value) == on


def test_with_a_button_nothing_is_drawn_until_it_is_pressed():
    explorer = Explorer(line, button=True, slope=slider("slope", 1, 5))
    explorer.controls["slope"].value = 3
    assert not explorer.picture.value
    explorer.button.click()
    assert bytes(explorer.picture.value).startswith(b"\x89PNG")


def test_a_figure_is_marked_once_its_controls_have_moved():
    explorer = Explorer(line, button=True, slope=slider("slope", 1, 5))
    explorer.button.click()
    explorer.controls["slope"].value = 3
    assert "old values" in explorer.status.value and "galdens-stale" in explorer.picture._dom_classes
    explorer.button.click()
    assert "old values" not in explorer.status.value and not explorer.picture._dom_classes


def test_the_layout_holds_still_until_the_ticks_widen():
    figures = []

    def draw(top=2):
        figure, ax = plots.panels(width=3)
        ax.set(ylim=(0, top), yticks=[0, top], ylabel="a label")
        figures.append(figure)
        return figure

    explorer = Explorer(draw, top=slider("top", 1, 99_999))
    for top in (99_999, 3):
        explorer.controls["top"].value = top
    narrow, wide, narrow_again = (figure.axes[0] for figure in figures)
    assert wide.yaxis.label.get_window_extent().x0 > 0
    assert narrow.get_position().x0 < wide.get_position().x0 == narrow_again.get_position().x0


def test_a_slider_widens_to_hold_its_first_value():
    assert slider("rounds", 1, 10, 20).value == 20
    assert slider("weight", 1e-3, 1, 1e-5, log=True).value == pytest.approx(1e-5)
