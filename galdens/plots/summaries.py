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
from galdens.plots.maps import plot_map
from galdens.plots.style import BLUE, PAGE, drawing_on
from galdens.result import JointReconstruction, Reconstruction
from galdens.spectra.tools import band_edges, band_powers
from galdens.survey import Survey, check_survey


def plot_survey(survey: Survey, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draw the counts, with the mask in grey, and the completeness, on two axes."""
    check_survey(survey)
    with drawing_on(axes, 1, 2, height=2.8) as (figure, grid):
        left, right = _unpack(grid, 2)
        counts = np.where(survey.observed, survey.counts, np.nan)
        plot_map(counts, ax=left, source=survey, label="galaxies in a pixel", coordinates=True)
        left.set_title(_titled(survey, f"{survey.counts.sum():,} galaxies"), parse_math=False)
        plot_map(
            survey.completeness,
            ax=right,
            source=survey,
            title=f"{survey.sky_fraction:.1%} of the sky, nside {survey.nside}",
            label="completeness",
            limits=(0, 1),
            cmap="cividis",
            coordinates=True,
        )
    return figure


def plot_result(result: Reconstruction, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draw the mean, a draw, the error and the spectrum, on four axes. What the result lacks is left out.

    A new figure also has the band powers, the selection and the dipole, if the result has them.
    """
    if not isinstance(result, Reconstruction):
        raise InputError(f"result is a {type(result).__name__}: give a method's result, or use read_result.")
    maps = 1 + (len(result.draws) > 0) + (result.std is not None)
    more = [] if axes is not None else _more_panels(result)
    rows = math.ceil((maps + 1 + len(more)) / 2)
    with drawing_on(axes, rows, 2, width=PAGE, height=2.8 * rows) as (figure, grid):
        free = _unpack(grid, 2 * rows if axes is None else 4)
        limits = np.quantile(result.draws[0] if len(result.draws) else result.mean, [0.005, 0.995])
        shared = {"source": result, "coordinates": True, "limits": tuple(limits) if np.ptp(limits) else None}
        plot_map(result.mean, ax=free[0], title="", **shared)
        free.pop(0).set_title(_titled(result, f"estimate by {result.method}"), parse_math=False)
        if len(result.draws):
            plot_map(result.draws[0], ax=free.pop(0), title=f"one draw of {len(result.draws)}", **shared)
        if result.std is not None:
            shared |= {"limits": None, "cmap": "viridis", "label": "standard deviation of δ"}
            plot_map(result.std, ax=free.pop(0), title="error", **shared)
        _plot_spectrum(result, free.pop(0))
        for panel in more:
            panel(ax=free.pop(0))
        for ax in free:
            ax.set_axis_off()
    return figure


def _more_panels(result: Reconstruction) -> list[Callable[..., Figure]]:
    look: dict[str, Any] = {
        "source": result,
        "title": "fitted selection",
        "label": "factor",
        "cmap": "cividis",
    }
    panels = [
        (
            result.bands is not None,
            partial(plot_bands, result.bands, source=result, label="bands, with cosmic variance"),
        ),
        ((result.selection != 1).any(), partial(plot_map, result.selection, coordinates=True, **look)),
        (result.dipole is not None, partial(plot_dipole, result)),
    ]
    return [panel for present, panel in panels if present]


def plot_joint(joint: JointReconstruction) -> Figure:
    """Draw each sample's mean, and under them the band powers of every auto- and cross-spectrum."""
    if not isinstance(joint, JointReconstruction):
        raise InputError(f"joint is a {type(joint).__name__}: give the result of sample_joint.")
    count = len(joint)
    with drawing_on(
        None, count + 1, count, width=max(PAGE, 2.4 * count), height=2.1 * (count + 1), squeeze=False
    ) as (figure, grid):
        for i, each in enumerate(joint):
            plot_map(each.mean, ax=grid[0, i], source=each)
            grid[0, i].set_title(_titled(each, f"sample {i}"), parse_math=False)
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
    style = {"bands": {"color": BLUE, "marker": "."}}
    plot_spectra({"bands": result.cl}, ax=ax, source=result, edges=edges, styles=style)
    ax.set_title("spectrum of δ, shot noise removed")


def _unpack(axes: Sequence[Axes], count: int) -> list[Axes]:
    flat = list(np.ravel(np.array(axes)))
    if len(flat) != count:
        raise InputError(f"axes holds {len(flat)} axes: give {count}.")
    return flat


def _titled(source: Survey | Reconstruction, text: str) -> str:
    name = " ".join(source.name.split())
    name = name if len(name) <= 28 else f"{name[:14]}…{name[-13:]}"
    return f"{name}: {text}" if name else text
