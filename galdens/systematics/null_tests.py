"""Null tests of the counts against the usual imaging systematics, which allow for clustering."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.dust import dust_map
from galdens.errors import warn
from galdens.frames import rotate_directions
from galdens.sphere.pixels import angles, coarse_pixels
from galdens.survey import Survey, check_survey
from galdens.systematics.regression import Fit, fit_selection, linear_terms, standardised

_NSIDE = 32  # these systematics are smooth, so finer maps are summed down to this
_LIMIT = 4.0  # standard errors
_LEAST_PIXELS = 100  # fewer do not measure the spectrum that the errors need
_LEAST_SPREAD = 1e-3  # of a standardised term that still varies between the coarse pixels


@dataclass(frozen=True)
class Trend:
    """How the counts follow one map.

    Attributes
    ----------
    name : str
    significance : float
        In standard errors of clustering and shot noise together. It is positive if the counts rise.
    """

    name: str
    significance: float

    @property
    def found(self) -> bool:
        """Whether the trend is beyond what clustering gives."""
        return abs(self.significance) > _LIMIT

    def __str__(self) -> str:
        return f"{self.name} ({self.significance:+.1f}σ)"


def usual_templates(nside: int, frame: str | None) -> dict[str, NDArray]:
    """RING maps that need no download, in degrees, and E(B-V) if its map has been downloaded.

    They are the absolute Galactic and ecliptic latitudes, and declination. An unknown frame has only its own
    absolute latitude.
    """
    theta, longitude = np.degrees(angles(nside))
    if frame is None:
        return {"latitude": np.abs(90 - theta)}

    def latitude_in(target: str) -> NDArray:
        return rotate_directions(longitude, 90 - theta, frame, target)[1]

    maps = {
        "galactic_latitude": np.abs(latitude_in("galactic")),
        "ecliptic_latitude": np.abs(latitude_in("ecliptic")),
        "declination": latitude_in("equatorial"),
    }
    dust = dust_map(nside, frame)
    if dust is not None:
        maps["dust"] = dust
    return maps


def trends(survey: Survey, *, dipole: bool = False) -> list[Trend]:
    """Test what the survey's own templates leave of its counts against each of `usual_templates`.

    Each statistic is linear in the counts, and its variance follows from their own smoothed spectrum.
    `dipole` fits a free dipole first. The strongest trend comes first.

    Examples
    --------
    >>> from galdens.simulate import galactic_mask, mock_survey
    >>> dimmed = galactic_mask(16) * (1 - usual_templates(16, "galactic")["ecliptic_latitude"] / 300)
    >>> counts = mock_survey(16, amplitude=0.3, completeness=dimmed, rng=0).survey.counts
    >>> [trend.name for trend in trends(Survey(counts, dimmed > 0, "galactic")) if trend.found]
    ['ecliptic_latitude']
    """
    check_survey(survey)
    return _test(fit_selection(survey, dipole=dipole))


def _test(own: Fit) -> list[Trend]:
    coarse, usual = _coarsened(own)
    if np.count_nonzero(coarse.observed) < _LEAST_PIXELS:
        return []
    fit = Fit(coarse, linear_terms(coarse))
    found = []
    for name, values in usual.items():
        term = standardised(coarse, name, values)
        if term is not None:
            # A smooth trend passes for power and would hide itself, so the spectrum is taken without it.
            spectrum = Fit(coarse, [*fit.terms, term]).spectrum
            found.append(Trend(name, fit.significance(term, spectrum)))
    return sorted(found, key=lambda trend: -abs(trend.significance))


def _coarsened(fit: Fit) -> tuple[Survey, dict[str, NDArray]]:
    """The survey in coarse pixels, with the fit as its completeness; and the usual templates in them."""
    survey = fit.survey
    weight = fit.expected
    nside = min(survey.nside, _NSIDE)
    fine = min(survey.nside, 2 * _NSIDE)  # at which the usual templates are evaluated
    parent = coarse_pixels(survey.nside, nside)[survey.observed]
    area = np.bincount(parent, weight, 12 * nside**2)

    def mean(values: NDArray) -> NDArray:
        return np.bincount(parent, weight * values, len(area)) / np.where(area > 0, area, np.nan)

    place = coarse_pixels(survey.nside, fine)[survey.observed]
    usual = {name: mean(values[place]) for name, values in usual_templates(fine, survey.frame).items()}
    own = {str(j): mean(values) for j, values in enumerate(fit.maps[1:])}
    own = {name: values for name, values in own.items() if np.nanstd(values) > _LEAST_SPREAD}
    counts = np.bincount(parent, survey.counts[survey.observed], len(area))
    # Independent errors add in quadrature: e² = Σ(w e)² / (Σw)².
    error = np.sqrt(mean(weight * survey.completeness_error[survey.observed] ** 2) / area)
    coarse = Survey(counts, area / area.max(), survey.frame, completeness_error=error, templates=own)
    return coarse, usual


def warn_of_trends(fit: Fit) -> list[Trend]:
    """Return the `trends` that a fit leaves, and warn of those that are found."""
    tested = _test(fit)
    found = [str(trend) for trend in tested if trend.found]
    if found:
        whose = f" of {fit.survey.name}" if fit.survey.name else ""
        warn(
            f"the counts{whose} follow {', '.join(found)} more than clustering would. Such imaging "
            "systematics pass for large-scale structure: give their map as a template (--template, "
            "templates=), or mask more of the sky."
        )
    return tested
