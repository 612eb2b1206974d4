r"""The noise of counts y, and pixel weights that do not depend on it.

The counts are Poisson's, with the mean μ ε (1 + δ). The factor ε has the mean 1 and the variance e², where e
is `Survey.completeness_error`. On a given sky, the ratio r = y/μ therefore has the variance

.. math:: N = (1 + \delta)/\mu + e^2 (1 + \delta)^2.

Since ⟨y (y - 1)⟩ = μ² (1 + e²) (1 + δ)², an unbiased estimate of it is

.. math:: \hat N = y/\mu^2 + s\,(r^2 - y/\mu^2), \qquad s = e^2 / (1 + e^2).

For two surveys whose errors have the covariance e², the noise that they share is estimated by s r r'.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from galdens.sphere.pixels import neighbours_median
from galdens.survey import RANDOMS_LABEL, Survey, error_from_randoms

# A measured completeness may differ from the level around it by this factor, since lost fibres take up to
# about 40% of a cluster's galaxies, and by this many of its errors, before a pixel's weight follows it.
_FIBRE_FACTOR = 1 / 0.6
_NOISE_ERRORS = 3.0
# With fewer randoms a pixel, so many pixels have none, and are masked, that R + 1 is no better than R.
_ENOUGH_RANDOMS = 8.5


def error_share(variance: NDArray) -> NDArray:
    """s = e² / (1 + e²): the share of a product of two ratios that the completeness's error makes."""
    return variance / (1 + variance)


def noise_estimate(ratio: NDArray, shot_noise: NDArray, share: NDArray) -> NDArray:
    """The estimate of each pixel's noise variance, from r = y/μ, y/μ² and s."""
    return shot_noise + share * (ratio**2 - shot_noise)


def with_unbiased_ratio(survey: Survey) -> Survey:
    """The survey, with a completeness by which the counts can be divided.

    If a pixel expects λ randoms and has R, the mean of λ / R is about 1 + 1/λ, which would print the density
    of the randoms on the map. The mean of λ / (R + 1) is 1. So R + 1 takes the place of R, in the
    completeness and in the randoms' e² = 1 / R.
    """
    variance = error_from_randoms(survey) ** 2
    if not variance.any() or np.median(variance[survey.observed]) > 1 / _ENOUGH_RANDOMS:
        return survey
    completeness = survey.completeness * (1 + variance)
    shared_errors = dict(survey.shared_errors)
    for label, error in shared_errors.items():
        if label.startswith(RANDOMS_LABEL):
            shared_errors[label] = error / np.sqrt(1 + variance)
    of_weights = (1 + survey.completeness_error**2) / (1 + variance)  # 1 + their e²
    whole_variance = of_weights * (1 + variance / (1 + variance)) - 1
    return replace(
        survey,
        completeness=completeness / completeness.max(),
        completeness_error=np.sqrt(np.maximum(whole_variance, 0)),
        shared_errors=shared_errors,
    )


def steady_completeness(survey: Survey) -> NDArray[np.float64]:
    """The completeness (npix,) to weight the pixels by: one that does not depend on the data.

    A completeness from weights or randoms is correlated with y/μ, through its own noise and through the
    fibres lost in dense regions. As a pixel weight it would undo the correction that it stands for. So the
    weight is level, and leaves that level only as far as the neighbouring pixels, or the pixel itself, are
    further from it than those causes explain.
    """
    if not survey.completeness_error.any():
        return survey.completeness
    seen = survey.observed
    own = survey.completeness[seen]
    around = neighbours_median(survey.completeness, seen)
    level = np.clip(np.median(own), around / _FIBRE_FACTOR, around * _FIBRE_FACTOR)

    explained = _FIBRE_FACTOR * np.exp(_NOISE_ERRORS * neighbours_median(survey.completeness_error, seen))
    steady = np.zeros(seen.size)
    steady[seen] = np.clip(level, own / explained, own * explained)
    return steady
