"""What several surveys must be like for one run, and the warnings on their counts."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from galdens.errors import InputError
from galdens.footprint import warn_of_small_footprint
from galdens.methods.posterior.model.priors import Priors
from galdens.spectra.partial_pixels import warn_of_partial_pixels
from galdens.sphere.pixels import distance_to
from galdens.sphere.smoothing import pixel_side
from galdens.survey import Survey
from galdens.systematics.null_tests import warn_of_trends
from galdens.systematics.regression import Fit, linear_terms, warn_if_collinear

# Footprints with no pixel in common still measure a correlation if they interleave: if this share of one
# lies within so many pixels of the other.
_INTERLEAVED = 0.5
_NEIGHBOURING = 1.5
_KNOWN_CORRELATION = 0.3  # a prior this narrow needs no measurement


def check_common_sky(surveys: Sequence[Survey], priors: Priors) -> None:
    """Refuse tracers that fall into groups with no sky in common. The chains would wander in the prior."""
    if priors.correlation <= _KNOWN_CORRELATION:
        return
    linked = np.zeros((len(surveys), len(surveys)), bool)
    for (i, one), (j, other) in combinations(enumerate(surveys), 2):
        linked[i, j] = (one.observed & other.observed).any() or _lies_by(one, other) or _lies_by(other, one)
    _, group = connected_components(linked, directed=False)
    if group.any():
        first, rest = (", ".join(map(str, np.flatnonzero(each))) for each in (group == 0, group > 0))
        raise InputError(
            f"the tracers ({first}) and ({rest}) have no sky in common, so nothing measures their "
            "correlation: run them apart or, if they are parts of one survey, read them as one."
        )


def _lies_by(one: Survey, other: Survey) -> bool:
    reach = _NEIGHBOURING * np.radians(pixel_side(one.nside))
    return bool(np.mean(distance_to(other.observed, reach)[one.observed] < reach) >= _INTERLEAVED)


def warn_of_counts(fits: Sequence[Fit], *, are_shells: bool) -> None:
    """Warn of repeated templates, of trends, of a small footprint and of partly covered pixels.

    Shells are tested together. A thin one holds a few structures, which may well follow a template by chance.
    """
    if are_shells:
        warn_if_collinear(fits[0])
        projected = _projected(fits)
        warn_of_trends(Fit(projected, linear_terms(projected), fits[0].sphere.lmax))
        warn_of_small_footprint(projected)
        return
    for fit in fits:
        warn_if_collinear(fit)
        warn_of_trends(fit)
        warn_of_small_footprint(fit.survey)
        warn_of_partial_pixels(fit, realised=True)


def _projected(fits: Sequence[Fit]) -> Survey:
    """The sum of the shells, with what their regressions expect as its completeness."""
    counts = np.sum([fit.survey.counts for fit in fits], axis=0)
    expected = np.sum([fit.on_sky(fit.expected) for fit in fits], axis=0)
    return Survey(counts, expected / expected.max(), fits[0].survey.frame, name="the shells")
