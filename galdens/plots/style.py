"""The look that all figures share, and how they are made, shown and saved."""

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from galdens.io.atomic import atomic_path
from galdens.result import Reconstruction
from galdens.survey import Survey

Source = Survey | Reconstruction | None

COLUMN, PAGE = 3.4, 7.1  # a journal's widths, in inches
# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9"
GREY = "#b0b0b0"

STYLE: dict[Any, Any] = {
    "axes.labelsize": 8,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=[BLUE, RED, GREEN, ORANGE, PURPLE, SKY]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlepad": 4,
    "axes.titlesize": 8.5,
    "axes.titley": 1.0,
    "figure.dpi": 125,
    "figure.titlesize": 9,
    "font.size": 8,
    "image.cmap": "magma",
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "savefig.dpi": 300,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
}


class _StyledFigure(Figure):
    """A figure that keeps its style when it is drawn later, and that a notebook shows without pyplot."""

    def draw(self, renderer: Any) -> None:
        with mpl.rc_context(STYLE):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context(STYLE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return to_png(self, compact=True)


def panels(
    rows: int = 1, columns: int = 1, *, width: float = PAGE, height: float | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A new figure and its axes, as from `pyplot.subplots`, which takes the same `options`.

    Sizes are in inches. The default width spans a journal's page; one column is 3.4.
    """
    with mpl.rc_context(STYLE):
        size = (width, height or rows * min(2.5, 0.85 * width / columns))
        dots = STYLE["figure.dpi"]
        if width <= COLUMN:
            dots *= 1.4  # a column is small on a screen
        figure = _StyledFigure(figsize=size, dpi=dots, layout="constrained")
        return figure, figure.subplots(rows, columns, **options)


@contextmanager
def drawing_on(axes: Any, rows: int = 1, columns: int = 1, **size: Any) -> Iterator[tuple[Figure, Any]]:
    """The caller's axes, in the caller's style; or else new ones, in ours."""
    if axes is not None:
        yield np.ravel(axes)[0].figure.figure, axes
        return
    with mpl.rc_context(STYLE):
        yield panels(rows, columns, **size)


def mark_mock(ax: Axes, source: Any) -> None:
    """Write MOCK in a corner of `ax` if `source`, a survey or a result, is simulated."""
    if source is not None and source.mock:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
        font: dict[str, Any] = {"color": RED, "size": 6.5, "weight": "bold", "ha": "right", "va": "top"}
        ax.text(0.995, 0.99, "MOCK", transform=ax.transAxes, bbox=box, in_layout=False, zorder=9, **font)


def to_png(figure: Figure, *, compact: bool = False) -> bytes:
    """The figure as it appears on a screen. A `compact` file has 256 colours, and a third of the size."""
    canvas = figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    canvas.draw()
    image, file = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"), io.BytesIO()
    if compact:
        image = image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE)
    image.save(file, "png", compress_level=6 if compact else 1)
    return file.getvalue()


def save_figure(figure: Figure, stem: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write `stem`.png, at 300 dots an inch, and `stem`.pdf, with its fonts embedded."""
    with ExitStack() as files, mpl.rc_context(STYLE):
        for kind in ("png", "pdf"):
            figure.savefig(files.enter_context(atomic_path(f"{os.fspath(stem)}.{kind}", overwrite)))
