"""A test of the counts for the usual contaminants, which allows for clustering."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.errors import DataWarning
from galdens.frames import rotate_directions
from galdens.sphere.pixels import angles, coarse_pixels
from galdens.survey import Survey, check_survey
from galdens.systematics.regression import Fit, fit_selection, linear_terms, standardised

_NSIDE = 32  # contamination is smooth, so finer maps are summed down to this
_LIMIT = 4.0  # standard errors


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
    from galdens.io.named import dust_map

    theta, longitude = np.degrees(angles(nside))
    if frame is None:
        return {"latitude": np.abs(90 - theta)}
    galactic, ecliptic, declination = (
        rotate_directions(longitude, 90 - theta, frame, each)[1]
        for each in ("galactic", "ecliptic", "equatorial")
    )
    maps = {
        "galactic_latitude": np.abs(galactic),
        "ecliptic_latitude": np.abs(ecliptic),
        "declination": declination,
    }
    return maps | ({} if (dust := dust_map(nside, frame)) is None else {"dust": dust})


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
    if np.count_nonzero(coarse.observed) < 100:
        return []
    fit, found = Fit(coarse, linear_terms(coarse)), []
    for name, values in usual.items():
        if (term := standardised(coarse, name, values)) is not None:
            # A smooth trend passes for power and would hide itself, so the spectrum is taken without it.
            found.append(Trend(name, fit.significance(term, Fit(coarse, [*fit.terms, term]).spectrum)))
    return sorted(found, key=lambda trend: -abs(trend.significance))


def _coarsened(fit: Fit) -> tuple[Survey, dict[str, NDArray]]:
    """The survey in coarse pixels, with the fit as its completeness; and the usual templates in them."""
    survey, weight = fit.survey, fit.expected
    nside, fine = min(survey.nside, _NSIDE), min(survey.nside, 2 * _NSIDE)
    parent = coarse_pixels(survey.nside, nside)[survey.observed]
    area = np.bincount(parent, weight, 12 * nside**2)

    def mean(values: NDArray) -> NDArray:
        return np.bincount(parent, weight * values, len(area)) / np.where(area > 0, area, np.nan)

    place = coarse_pixels(survey.nside, fine)[survey.observed]
    usual = {name: mean(values[place]) for name, values in usual_templates(fine, survey.frame).items()}
    own = {str(j): mean(values) for j, values in enumerate(fit.maps[1:])}
    own = {name: values for name, values in own.items() if np.nanstd(values) > 1e-3}
    counts = np.bincount(parent, survey.counts[survey.observed], len(area))
    # Independent errors add in quadrature: e² = Σ(w e)² / (Σw)².
    error = np.sqrt(mean(weight * survey.completeness_error[survey.observed] ** 2) / area)
    coarse = Survey(counts, area / area.max(), survey.frame, completeness_error=error, templates=own)
    return coarse, usual


def warn_of_trends(fit: Fit, *, stacklevel: int = 2) -> list[Trend]:
    """Return the `trends` that a fit leaves, and warn of those that are found."""
    survey, tested = fit.survey, _test(fit)
    if found := [str(trend) for trend in tested if trend.found]:
        whose = f" of {survey.name}" if survey.name else ""
        warnings.warn(
            f"the counts{whose} follow {', '.join(found)} more than clustering would, and that will pass "
            "for large-scale structure: give it as a template (--template, templates=), or mask more.",
            DataWarning,
            stacklevel=stacklevel,
        )
    return tested
