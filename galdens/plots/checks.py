"""Plots of what a fit found: trends with templates, a dipole, and the calibration of its errors."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from galdens.errors import InputError, check_integer
from galdens.frames import rotate_vectors, to_angles
from galdens.plots.maps import plot_map
from galdens.plots.projections import mollweide, shown_frame
from galdens.plots.style import BLUE, COLUMN, GREY, RED, drawing_on, mark_mock
from galdens.result import Reconstruction
from galdens.sphere.pixels import coarse_pixels
from galdens.survey import Survey, check_survey

if TYPE_CHECKING:
    from galdens.validate.predictive import Calibration


def plot_trend(
    survey: Survey,
    template: str | ArrayLike,
    result: Reconstruction | None = None,
    *,
    ax: Axes | None = None,
    bins: int = 10,
) -> Figure:
    """Draw the density of galaxies against a template: before and, given a result, after its selection.

    `template` is a map, the name of one of the survey's, or that of one of `validate.usual_templates`.
    The bins have equal areas. Their errors are a jackknife's over patches 15° across, so they hold the
    clustering on smaller scales.
    """
    from galdens.systematics.null_tests import usual_templates

    check_survey(survey)
    name, seen = template if isinstance(template, str) else "template", survey.observed
    if not isinstance(template, str):
        template = Survey(survey.counts, survey.completeness, templates={name: template}).templates[name]  # type: ignore[dict-item]
    elif name in (
        known := survey.templates if name in survey.templates else usual_templates(survey.nside, survey.frame)
    ):
        template = known[name]
    else:
        raise InputError(
            f"no template is called {name!r}: choose from {', '.join([*survey.templates, *known])}."
        )
    values, patch = np.asarray(template)[seen], coarse_pixels(survey.nside, 4)[seen]
    edges = np.quantile(values, np.linspace(0, 1, check_integer("bins", bins, 2) + 1)[1:-1])
    which = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    rates = {"before": survey.completeness}
    if result is not None:
        if result.nside != survey.nside:
            raise InputError(
                f"the result has nside {result.nside}: give that of this survey, {survey.nside}."
            )
        rates["after"] = survey.completeness * result.selection

    def by_patch(weights: np.ndarray) -> np.ndarray:
        return np.bincount(which * 192 + patch, weights, 192 * (which.max() + 1)).reshape(-1, 192)

    with drawing_on(ax, width=COLUMN, height=2.5) as (figure, axis):
        axis.axhline(1, color=GREY, linewidth=0.8)
        counts, centres = by_patch(survey.counts[seen]), np.bincount(which, values) / np.bincount(which)
        for (label, rate), colour in zip(rates.items(), (RED, BLUE), strict=False):
            expected = by_patch(rate[seen] * counts.sum() / rate[seen].sum())
            ratio = counts.sum(axis=1) / expected.sum(axis=1)
            error = np.linalg.norm(counts - ratio[:, None] * expected, axis=1) / expected.sum(axis=1)
            axis.errorbar(centres, ratio, error, fmt="o-", color=colour, linewidth=0.8, label=label)
        axis.set_xlabel(name, parse_math=False)
        axis.set_ylabel("density, over its mean")
        axis.legend()
        mark_mock(axis, survey)
    return figure


def plot_dipole(
    result: Reconstruction, *, ax: Axes | None = None, marks: dict[str, Any] | None = None
) -> Figure:
    """Draw the fitted dipole on the sky, with the 68% and 95% credible regions of its direction.

    `marks` gives a label to other directions (longitude, latitude), in degrees of the coordinates shown.
    """
    if (dipole := result.dipole) is None:
        raise InputError("the result has no dipole: run sample_posterior with dipole=True.")
    with drawing_on(ax, width=5, height=3.3) as (figure, axis):
        title = f"dipole beyond clustering: {dipole.amplitude:.4f} ± {dipole.error:.4f}"
        plot_map(
            dipole.map(32),
            ax=axis,
            source=result,
            title=title,
            label="change of log rate",
            cmap="RdBu_r",
            coordinates=True,
            limits=(-2 * dipole.amplitude, 2 * dipole.amplitude),
        )
        centre = rotate_vectors(
            dipole.draws.mean(axis=0) / dipole.amplitude, result.frame, shown_frame(result.frame)
        )
        turn = np.linspace(0, 2 * np.pi, 400)
        rim = np.array([np.cos(turn), np.sin(turn)]).T @ np.linalg.svd(centre[None])[2][1:]
        for level, dashes in ((0.68, "-"), (0.95, "--")):
            radius = np.radians(dipole.radius(level))
            x, y = mollweide(*to_angles(np.cos(radius) * centre + np.sin(radius) * rim))
            x[1:][np.abs(np.diff(x)) > 0.3] = np.nan  # where it crosses the map's edge
            axis.plot(x, y, "k" + dashes, linewidth=0.8, label=f"{level:.0%}", scalex=False, scaley=False)
        axis.plot(*mollweide(*to_angles(centre)), "k+", scalex=False, scaley=False)
        for (label, place), marker in zip((marks or {}).items(), "*sD^v" * 9, strict=False):
            axis.plot(*mollweide(*np.array(place, float)), marker, label=label, scalex=False, scaley=False)
        axis.legend(loc="lower left", bbox_to_anchor=(0.02, 0.25), frameon=True, framealpha=0.85)
    return figure


def plot_calibration(checks: "Calibration | dict[str, Calibration]", *, ax: Axes | None = None) -> Figure:
    """Draw how often hidden counts fell beyond each quantile, over how often they should.

    The left half is for counts below a quantile, and the right for those above. A right model keeps to the
    grey band, which is two standard errors wide on each side. Give a dict to compare several checks.
    """
    named = checks if isinstance(checks, dict) else {"": checks}
    count = min(len(each.quantiles) for each in named.values())
    reach = -ndtri(np.clip(5 / count, 1e-4, 0.1))
    x = np.linspace(-reach, reach, 120)
    due = ndtr(-np.abs(x))
    with drawing_on(ax, width=COLUMN, height=2.5) as (figure, axis):
        error = 2 * np.sqrt((1 - due) / (due * count))
        axis.fill_between(x, 1 - error, 1 + error, color="0.88", linewidth=0)
        for name, check in named.items():
            below = np.searchsorted(np.sort(check.quantiles), ndtr(x)) / len(check.quantiles)
            axis.plot(x, np.where(x < 0, below, 1 - below) / due, label=name)
        ticks = [level for level in (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999) if abs(ndtri(level)) <= reach]
        axis.set_xticks(ndtri(ticks), [f"{100 * level:g}%" for level in ticks])
        axis.set(
            xlabel="quantile of the prediction",
            ylabel="counts beyond it, over their due",
            ylim=(0, None),
        )
        if any(named):
            axis.legend(loc="upper center")
        mark_mock(axis, max(named.values(), key=lambda each: each.mock))
    return figure
