"""Sliders that redraw a figure in a notebook."""

import html
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from galdens.plots.style import to_png

__all__ = ["Explorer", "choice", "slider", "switch"]

_FEWEST_STEPS = 15  # of a slider, whose step is a power of ten
_STALE_OPACITY = 0.3  # of a picture whose controls have moved since it was drawn
_SLACK = 3  # pixels by which an axis's labels may widen within the padding of a layout
# In a narrow window a control takes two lines, and its track keeps its length.
_CSS = f"""<style>
.galdens-controls > .widget-inline-hbox {{ flex-wrap: wrap; height: auto; max-width: 100%; }}
.galdens-controls .slider-container {{ flex: 1 0 130px; }}
.galdens-stale {{ opacity: {_STALE_OPACITY}; }}
</style>"""


def _look(label: str) -> dict[str, Any]:
    return {"description": label, "style": {"description_width": "185px"}, "layout": {"width": "430px"}}


def slider(label: str, low: float, high: float, value: float | None = None, *, log: bool = False) -> Any:
    """A slider from `low` to `high`: over whole numbers if both are, or with `log` over the decades.

    The range widens to hold `value`, except that a `log` slider cannot reach 0.
    """
    whole = isinstance(low, int) and isinstance(high, int)
    if value is not None and (value > 0 or not log):
        low, high = min(low, value), max(high, value)
    options = _look(label) | {"value": low if value is None else value, "continuous_update": False}
    if log:
        return ipywidgets.FloatLogSlider(min=math.log10(low), max=math.log10(high), step=0.1, **options)
    if whole:
        return ipywidgets.IntSlider(min=low, max=high, **options)
    step = 10.0 ** math.floor(math.log10((high - low) / _FEWEST_STEPS))
    return ipywidgets.FloatSlider(min=low, max=high, step=step, **options)


def choice(label: str, options: Sequence[Any], value: Any = None) -> Any:
    """A menu."""
    return ipywidgets.Dropdown(options=options, value=options[0] if value is None else value, **_look(label))


def switch(label: str, value: bool = True) -> Any:
    """A check box."""
    return ipywidgets.Checkbox(value=value, **_look(label))


class Explorer(ipywidgets.VBox):
    """Controls, above the figure that `draw` makes from their values.

    Unlike `ipywidgets.interact`, it lets an exception through, so that a batch run fails, and it
    replaces the picture in one step, so that nothing flickers.

    Parameters
    ----------
    draw : callable
        Takes the controls' values as keywords, and returns a figure. Its defaults are their first values.
    button : bool
        For slow functions: draw only when Run is pressed.
    **controls
        A `slider`, `choice` or `switch` for any of the keywords of `draw`.
    """

    def __init__(self, draw: Callable[..., Figure], *, button: bool = False, **controls: Any) -> None:
        self.draw = draw
        self.controls = controls
        self.picture = ipywidgets.Image(layout={"max_width": "100%", "align_self": "flex-start"})
        self.status = ipywidgets.HTML()
        self.button = ipywidgets.Button(description="Run", button_style="primary") if button else None
        self._positions: list[Bbox] = []
        self._margins: list[float] = []
        defaults = inspect.signature(draw).parameters
        for name, control in controls.items():
            if name in defaults and defaults[name].default not in (None, inspect.Parameter.empty):
                control.value = defaults[name].default
        panel = ipywidgets.HBox(list(controls.values()), layout={"flex_flow": "row wrap"})
        panel.add_class("galdens-controls")
        footer = ipywidgets.HBox([self.button, self.status] if self.button else [self.status])
        style = ipywidgets.HTML(_CSS, layout={"display": "none"})
        super().__init__([panel, footer, self.picture, style])
        if self.button:
            self.picture.layout.display = "none"
            self.button.on_click(self.redraw)
        else:
            self.redraw()
        for control in controls.values():
            control.observe(self._mark_stale if self.button else self.redraw, "value")

    def _mark_stale(self, _: object) -> None:
        if self.picture.value:
            self.picture.add_class("galdens-stale")
            self.status.value = "&nbsp;The figure shows the old values. Press Run to draw the new ones."

    def redraw(self, _: object = None) -> None:
        """Draw the figure for the controls' present values."""
        self.status.value = "&nbsp;Working…" if self.button else "&nbsp;"
        try:
            with warnings.catch_warnings(record=True) as caught:  # JupyterLab would hide them in its log
                figure = self.draw(**{name: control.value for name, control in self.controls.items()})
                self.picture.value = self._render(figure)
        except Exception as error:
            self.picture.layout.display = "none"  # it shows other values than the controls do
            self.status.value = f"&nbsp;<b>{type(error).__name__}:</b> {html.escape(str(error))}"
            raise
        self.picture.layout.display = None
        self.picture.remove_class("galdens-stale")
        notes = dict.fromkeys(f"<b>Warning:</b> {html.escape(str(each.message))}" for each in caught)
        self.status.value = "&nbsp;" + " ".join(notes)

    def _render(self, figure: Figure) -> bytes:
        """Keep the layout while the labels fit: the panels hold still, and drawing takes half the time."""
        if self.button is None and len(self._positions) == len(figure.axes):
            engine = figure.get_layout_engine()
            figure.set_layout_engine("none")
            for ax, position in zip(figure.axes, self._positions, strict=True):
                ax.set_position(position)
                ax.set_in_layout(True)  # which set_position has turned off
            png = to_png(figure)
            if all(new <= old + _SLACK for new, old in zip(_margins(figure), self._margins, strict=True)):
                return png
            figure.set_layout_engine(engine)
        png = to_png(figure)
        self._positions = [ax.get_position(original=True).frozen() for ax in figure.axes]
        self._margins = _margins(figure)
        return png

    def __repr__(self) -> str:
        """What a stored notebook shows."""
        return "The controls and their live figure appear here when you run the notebook."


def _margins(figure: Figure) -> list[float]:
    """The width in pixels of each panel's y ticks and y label, in a figure that has been drawn."""
    boxes = [ax.yaxis.get_tightbbox() if ax.axison else None for ax in figure.axes]
    return [0.0 if box is None else box.width for box in boxes]
