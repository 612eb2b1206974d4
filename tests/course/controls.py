"""Finds the controls that do nothing. The notebook tests run this file inside a notebook's kernel."""

import gc

from matplotlib.legend import Legend
from matplotlib.text import Text

from galdens.course import record
from galdens.plots.style import to_png
from galdens.widgets import Explorer


def ends(control):
    if hasattr(control, "options"):
        return control.options[0], control.options[-1]
    if hasattr(control, "base"):
        return control.base**control.min, control.base**control.max
    return (control.min, control.max) if hasattr(control, "min") else (False, True)


def wordless(figure):
    """The picture without its text: a title that repeats a control's value proves nothing.

    It is small and has no ticks, which take most of the time of drawing.
    """
    for ax in figure.axes:
        for each in (ax, *ax.child_axes):
            each.set_axis_off()
    for artist in figure.findobj(lambda each: isinstance(each, Text | Legend)):
        artist.set_visible(False)
    figure.set_dpi(50)
    figure.set_layout_engine("none")
    return to_png(figure)


def idle_controls(explorer, said):
    """Move each control alone, as a user would, and name those that leave the picture as it was.

    A live control goes to both ends. One behind a button, which is slow, stops at the first that counts.
    """
    explorer._render = wordless
    start = {name: control.value for name, control in explorer.controls.items()}

    def picture():
        if explorer.button:
            explorer.button.click()
        said.add(explorer.status.value)
        return bytes(explorer.picture.value)

    explorer.redraw()
    first, idle = bytes(explorer.picture.value), []
    for name, control in explorer.controls.items():
        moved = False
        for end in ends(control):
            if end != start[name] and not (moved and explorer.button):
                explorer.picture.value = first
                control.value = end
                moved |= picture() != first
        idle += [] if moved else [name]
        control.unobserve_all("value")  # going back needs no picture
        control.value = start[name]
    explorer.redraw()
    assert bytes(explorer.picture.value) == first, "the picture changes by itself: seed its random numbers"
    return idle


def move_everything():
    explorers, said = [each for each in gc.get_objects() if type(each) is Explorer], set()
    idle = [name for explorer in explorers for name in idle_controls(explorer, said)]
    trouble = [each for each in said if "<b>" in each and "converged" not in each]
    record(explorers=len(explorers), idle_controls=" ".join(idle), warned=" ".join(trouble))
