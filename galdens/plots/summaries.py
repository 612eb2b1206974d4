"""A survey, or a result, at a glance."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from galdens.errors import InputError
from galdens.plots.checks import plot_dipole
from galdens.plots.curves import plot_bands, plot_spectra
from galdens.plots.maps import colour_limits, plot_map
from galdens.plots.slices import three_slices
from galdens.plots.style import BLUE, PAGE, drawing_on
from galdens.plots.text import drawable
from galdens.result import JointReconstruction, Reconstruction
from galdens.spectra.tools import band_edges, band_powers
from galdens.survey import Survey, check_survey

_Panel = Callable[..., object]  # draws on the keyword ax
_WIDE_ROW = 1.6  # the height of a row that one map fills, over that of the others
_LONGEST_NAME = 28  # characters, in a title


def plot_survey(survey: Survey, *, axes: Sequence[Axes] | None = None, rotate: bool = True) -> Figure:
    """Draw the counts, with the mask in grey, and the completeness, on two axes.

    The maps are shown in Galactic coordinates, or with `rotate=False` in the survey's own frame.
    """
    check_survey(survey)
    with drawing_on(axes, 1, 2, height=2.8) as (figure, grid):
        left, right = _unpack(grid, 2)
        _plot_counts(survey, rotate, left)
        plot_map(
            survey.completeness,
            ax=right,
            source=survey,
            title=f"{survey.observed.mean():.1%} of the pixels observed, nside {survey.nside}",
            label="completeness",
            limits=(0, 1),
            cmap="cividis",
            coordinates=True,
            rotate=rotate,
        )
    return figure


def _plot_counts(survey: Survey, rotate: bool, ax: Axes) -> None:
    counts = np.where(survey.observed, survey.counts, np.nan)
    plot_map(counts, ax=ax, source=survey, label="galaxies in a pixel", coordinates=True, rotate=rotate)
    ax.set_title(_titled(survey, f"{survey.counts.sum():,} galaxies"), parse_math=False)


def plot_result(
    result: Reconstruction,
    *,
    survey: Survey | None = None,
    axes: Sequence[Axes] | None = None,
    rotate: bool = True,
) -> Figure:
    """Draw the mean, a realisation, the error and the spectrum, on four axes. The mask's edge is white.

    What the result lacks is left out. A new figure also has the bandpowers, the selection and the dipole,
    if the result has them, and it starts with the counts if you give the `survey`. `rotate` is as in
    `plot_survey`, but the dipole is always shown in Galactic coordinates.
    """
    if not isinstance(result, Reconstruction):
        raise InputError(f"result is a {type(result).__name__}: give a method's result, or use read_result.")
    panels = _main_panels(result, rotate)
    if survey is not None:
        check_survey(survey)
        if axes is not None:
            raise InputError("the four axes have no room for the counts: drop survey, or axes.")
        panels.insert(0, partial(_plot_counts, survey, rotate))
    if axes is None:
        panels += _more_panels(result, rotate)
    rows = math.ceil(len(panels) / 2)
    with drawing_on(axes, rows, 2, width=PAGE, height=2.8 * rows) as (figure, grid):
        places = _unpack(grid, 2 * rows if axes is None else 4)
        if axes is None and len(panels) % 2:
            # The first map takes the whole of the first row, which is higher, so that no panel is left empty.
            layout: Any = places[0].get_gridspec()
            places.pop(1).remove()
            places[0].set_subplotspec(layout[0, :])
            layout.set_height_ratios([_WIDE_ROW] + [1] * (rows - 1))
            figure.set_figheight(2.8 * (rows - 1 + _WIDE_ROW))
        for panel, ax in zip(panels, places, strict=False):
            panel(ax=ax)
        for ax in places[len(panels) :]:
            ax.set_axis_off()
    return figure


def _main_panels(result: Reconstruction, rotate: bool) -> list[_Panel]:
    draw_map = partial(plot_map, source=result, coordinates=True, outline=result.observed, rotate=rotate)
    limits = colour_limits([result.draws[0] if len(result.draws) else result.mean])

    def draw_mean(ax: Axes) -> None:
        draw_map(result.mean, ax=ax, limits=limits)
        title = "posterior mean" if result.method == "posterior" else f"estimate by {result.method}"
        ax.set_title(_titled(result, title), parse_math=False)

    panels: list[_Panel] = [draw_mean]
    if len(result.draws):
        kind = "posterior sample" if result.method == "posterior" else "realisation"
        title = f"one {kind} of {len(result.draws)}"
        panels.append(partial(draw_map, result.draws[0], limits=limits, title=title))
    if result.std is not None:
        label = "standard deviation of δ"
        panels.append(partial(draw_map, result.std, title="error", cmap="viridis", label=label))
    return [*panels, partial(_plot_spectrum, result)]


def _more_panels(result: Reconstruction, rotate: bool) -> list[_Panel]:
    panels: list[_Panel] = []
    if result.bands is not None:
        label = "bandpowers, with cosmic variance"
        panels.append(partial(plot_bands, result.bands, source=result, label=label))
    if (result.selection != 1).any():
        look: dict[str, Any] = {"title": "fitted selection", "label": "factor", "cmap": "cividis"}
        sky: dict[str, Any] = {"source": result, "coordinates": True, "outline": result.observed}
        panels.append(partial(plot_map, result.selection, **look, **sky, rotate=rotate))
    if result.dipole is not None:
        panels.append(partial(plot_dipole, result))
    return panels


def plot_joint(joint: JointReconstruction, *, rotate: bool = True) -> Figure:
    """Draw each tracer's mean, and under them the bandpowers of every auto- and cross-spectrum.

    Shells with distances are drawn as three slices through the observer.
    """
    if not isinstance(joint, JointReconstruction):
        raise InputError(f"joint is a {type(joint).__name__}: give the result of sample_joint.")
    if joint.distances is not None:
        return three_slices(joint, rotate=rotate)
    count = len(joint)
    size = {"width": max(PAGE, 2.4 * count), "height": 2.1 * (count + 1)}
    with drawing_on(None, count + 1, count, squeeze=False, **size) as (figure, grid):
        for i, each in enumerate(joint):
            plot_map(each.mean, ax=grid[0, i], source=each, outline=each.observed, rotate=rotate)
            grid[0, i].set_title(_titled(each, f"tracer {i}"), parse_math=False)
            for j, ax in enumerate(grid[1 + i]):
                if j < i:
                    ax.set_axis_off()
                else:
                    plot_bands(joint.bands.of(i, j), ax=ax, source=each, label=f"{i} × {j}")
    return figure


def _plot_spectrum(result: Reconstruction, ax: Axes) -> None:
    edges = band_edges(len(result.cl) - 1)
    plot_spectra({"each ℓ": result.cl}, ax=ax, styles={"each ℓ": {"color": "0.75", "linewidth": 0.6}})
    if len(result.cl_draws):
        ell = band_powers(np.arange(len(result.cl)), edges)
        low, high = result.cl_interval(0.68, edges=edges.tolist())
        ax.fill_between(ell, low, high, color=BLUE, alpha=0.3, linewidth=0, zorder=2, label="68% credible")
    style = {"binned": {"color": BLUE, "marker": "."}}
    plot_spectra({"binned": result.cl}, ax=ax, source=result, edges=edges, styles=style)
    ax.set_title("realised spectrum of δ, shot noise removed")


def _unpack(axes: Sequence[Axes], count: int) -> list[Axes]:
    flat = list(np.ravel(np.array(axes)))
    if len(flat) != count:
        raise InputError(f"axes holds {len(flat)} axes: give {count}.")
    return flat


def _titled(source: Survey | Reconstruction, text: str) -> str:
    name = drawable(" ".join(source.name.split()))
    if len(name) > _LONGEST_NAME:
        name = _shortened(name)
    return f"{name}: {text}" if name else text


def _shortened(name: str) -> str:
    """The end tells most. It may be a tomographic bin's edges, which must not lose a digit."""
    last_part = name.rpartition(", ")[2]
    if len(last_part) <= _LONGEST_NAME:
        return f"…, {last_part}"
    start = _LONGEST_NAME // 3
    return f"{name[:start]}…{name[start + 1 - _LONGEST_NAME :]}"
