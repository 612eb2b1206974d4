"""Plots of what a fit found: null tests against templates, a dipole, and the calibration of its errors."""

from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from galdens.errors import InputError, check_integer
from galdens.frames import rotate_vectors, to_angles
from galdens.plots.maps import plot_map
from galdens.plots.projections import mollweide, shown_frame
from galdens.plots.style import BLUE, COLUMN, GREY, RED, drawing_on, mark_mock
from galdens.plots.text import add_legend, drawable, legend_label
from galdens.result import Reconstruction
from galdens.sphere.pixels import coarse_pixels
from galdens.survey import Survey, check_survey

if TYPE_CHECKING:
    from galdens.validate.predictive import Calibration

_PATCH_NSIDE = 4  # of the jackknife's patches, which are 15° across
_PATCHES = 12 * _PATCH_NSIDE**2


def plot_trend(
    survey: Survey,
    template: str | ArrayLike,
    result: Reconstruction | None = None,
    *,
    ax: Axes | None = None,
    bins: int = 10,
) -> Figure:
    """Draw a null test: the density against a template, before and, given a result, after its selection.

    `template` is a map, the name of one of the survey's, or that of one of `validate.usual_templates`.
    The bins have equal areas. Their errors are a jackknife's over patches 15° across, so they hold the
    clustering on smaller scales.
    """
    check_survey(survey)
    name = template if isinstance(template, str) else "template"
    seen = survey.observed
    values = _template_map(survey, template)[seen]
    rates = {"before": survey.completeness}
    if result is not None:
        if result.nside != survey.nside:
            raise InputError(
                f"the result has nside {result.nside}: give that of this survey, {survey.nside}."
            )
        rates["after"] = survey.completeness * result.selection

    edges = np.quantile(values, np.linspace(0, 1, check_integer("bins", bins, 2) + 1)[1:-1])
    _, bin_of = np.unique(np.searchsorted(edges, values), return_inverse=True)  # which skips empty bins
    centres = np.bincount(bin_of, values) / np.bincount(bin_of)
    cell = bin_of * _PATCHES + coarse_pixels(survey.nside, _PATCH_NSIDE)[seen]

    def by_patch(weights: NDArray) -> NDArray:
        """The sums in each bin and patch, (bins, patches)."""
        return np.bincount(cell, weights, _PATCHES * len(centres)).reshape(-1, _PATCHES)

    counts = by_patch(survey.counts[seen])
    with drawing_on(ax, width=COLUMN, height=2.5) as (figure, axis):
        axis.axhline(1, color=GREY, linewidth=0.8)
        for (label, rate), colour in zip(rates.items(), (RED, BLUE), strict=False):
            expected = by_patch(rate[seen] * counts.sum() / rate[seen].sum())
            ratio = counts.sum(axis=1) / expected.sum(axis=1)
            error = np.linalg.norm(counts - ratio[:, None] * expected, axis=1) / expected.sum(axis=1)
            axis.errorbar(centres, ratio, error, fmt="o-", color=colour, linewidth=0.8, label=label)
        axis.set_xlabel(drawable(name), parse_math=False)
        axis.set_ylabel("density, over its mean")
        add_legend(axis)
        mark_mock(axis, survey)
    return figure


def _template_map(survey: Survey, template: str | ArrayLike) -> NDArray:
    """A template by its name, or a map once the survey has checked it."""
    from galdens.systematics.null_tests import usual_templates

    if not isinstance(template, str):
        given: dict[str, Any] = {"template": template}
        return replace(survey, templates=given).templates["template"]
    if template in survey.templates:
        return survey.templates[template]
    usual = usual_templates(survey.nside, survey.frame)
    if template not in usual:
        known = ", ".join([*survey.templates, *usual])
        raise InputError(f"no template is called {template!r}: choose from {known}.")
    return usual[template]


def plot_dipole(
    result: Reconstruction, *, ax: Axes | None = None, marks: dict[str, Any] | None = None
) -> Figure:
    """Draw the fitted dipole on the sky, with the 68% and 95% credible regions of its direction.

    `marks` gives a label to other directions (longitude, latitude), in degrees of the coordinates shown.
    """
    dipole = result.dipole
    if dipole is None:
        raise InputError("the result has no dipole: run sample_posterior with dipole=True.")
    with drawing_on(ax, width=5, height=3.9) as (figure, axis):
        plot_map(
            dipole.map(32),
            ax=axis,
            source=result,
            title=f"dipole beyond clustering: {dipole.amplitude:.4f} ± {dipole.error:.4f}",
            label="change of log rate",
            cmap="RdBu_r",
            coordinates=True,
            limits=(-2 * dipole.amplitude, 2 * dipole.amplitude),  # pale colours, under the marks
        )
        direction = dipole.draws.mean(axis=0) / dipole.amplitude
        centre = rotate_vectors(direction, result.frame, shown_frame(result.frame))
        line: dict[str, Any] = {"color": "black", "linewidth": 0.8, "scalex": False, "scaley": False}
        for level, dashes in ((0.68, "-"), (0.95, "--")):
            axis.plot(*_circle(centre, dipole.radius(level)), dashes, label=f"{level:.0%}", **line)
        axis.plot(*mollweide(*to_angles(centre)), "+", **line)
        mark = line | {"markersize": 6, "markerfacecolor": "white", "markeredgewidth": 0.6}
        for (label, place), marker in zip((marks or {}).items(), cycle("*sD^v")):
            axis.plot(*mollweide(*np.array(place, float)), marker, label=legend_label(label), **mark)
        colour_bar = axis.child_axes[-1]
        clear_of_its_label = ScaledTranslation(0, -0.38, figure.dpi_scale_trans)  # inches
        anchor = colour_bar.transAxes + clear_of_its_label
        add_legend(axis, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=anchor, ncols=4)
    return figure


def _circle(centre: NDArray, radius: float) -> tuple[NDArray, NDArray]:
    """The picture's x and y of a circle of `radius` degrees around a unit vector."""
    _, _, basis = np.linalg.svd(centre[None])  # the centre, then two unit vectors across it
    turn = np.linspace(0, 2 * np.pi, 400)
    rim = np.transpose([np.cos(turn), np.sin(turn)]) @ basis[1:]
    angle = np.radians(radius)
    x, y = mollweide(*to_angles(np.cos(angle) * centre + np.sin(angle) * rim))
    x[1:][np.abs(np.diff(x)) > 0.3] = np.nan  # where it crosses the map's edge
    return x, y


def plot_calibration(checks: "Calibration | dict[str, Calibration]", *, ax: Axes | None = None) -> Figure:
    """Draw how often held-out counts fell beyond each quantile, over how often they should.

    The left half is for counts below a quantile, and the right for those above. A right model keeps to the
    grey band, which is two standard errors wide on each side. Give a dict to compare several checks.
    """
    named = checks if isinstance(checks, dict) else {"": checks}
    count = min(len(each.quantiles) for each in named.values())
    # The axis is in Gaussian deviations, and ends where about five counts are expected beyond it.
    reach = -ndtri(np.clip(5 / count, 1e-4, 0.1))
    x = np.linspace(-reach, reach, 120)
    expected = ndtr(-np.abs(x))
    with drawing_on(ax, width=COLUMN, height=2.5) as (figure, axis):
        error = 2 * np.sqrt((1 - expected) / (expected * count))
        axis.fill_between(x, 1 - error, 1 + error, color="0.88", linewidth=0)
        for name, check in named.items():
            below = np.searchsorted(np.sort(check.quantiles), ndtr(x)) / len(check.quantiles)
            axis.plot(x, np.where(x < 0, below, 1 - below) / expected, label=legend_label(name))
        ticks = [level for level in (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999) if abs(ndtri(level)) <= reach]
        axis.set_xticks(ndtri(ticks), [f"{100 * level:g}%" for level in ticks])
        axis.set(
            xlabel="quantile of the prediction",
            ylabel="counts beyond it, found / expected",
            ylim=(0, None),
        )
        if any(named):
            add_legend(axis, loc="upper center")
        mark_mock(axis, max(named.values(), key=lambda each: each.mock))
    return figure
