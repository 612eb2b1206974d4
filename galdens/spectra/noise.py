r"""The noise of counts y, and pixel weights that do not depend on it.

The counts are Poisson's, with the mean μ ε (1 + δ). The factor ε has the mean 1 and the variance e², where e
is `Survey.completeness_error`. On a given sky, the ratio r = y/μ therefore has the variance

.. math:: N = (1 + \delta)/\mu + e^2 (1 + \delta)^2.

Since ⟨y (y - 1)⟩ = μ² (1 + e²) (1 + δ)², an unbiased estimate of it is

.. math:: \hat N = y/\mu^2 + s\,(r^2 - y/\mu^2), \qquad s = e^2 / (1 + e^2).

For two surveys whose errors have the covariance e², the noise that they share is estimated by s r r'.
"""

import math

import numpy as np
from numpy.typing import NDArray

from galdens.survey import Survey

# A measured completeness counts as whole from this share of its median, or from this many of its typical
# errors below the median if that is lower. Lost fibres take up to about 40% of a cluster's galaxies.
_SATURATION = 0.6
_SATURATION_ERRORS = 3.0


def error_share(variance: NDArray) -> NDArray:
    """s = e² / (1 + e²): the share of a product of two ratios that the completeness's error makes."""
    return variance / (1 + variance)


def noise_estimate(ratio: NDArray, shot_noise: NDArray, share: NDArray) -> NDArray:
    """The estimate of each pixel's noise variance, from r = y/μ, y/μ² and s."""
    return shot_noise + share * (ratio**2 - shot_noise)


def steady_completeness(survey: Survey) -> NDArray[np.float64]:
    """The completeness (npix,) to weight the pixels by: one that does not depend on the data.

    A completeness from weights or randoms is correlated with y/μ, through its own noise and through the
    fibres lost in dense regions. As a pixel weight it would undo the correction that it stands for. So it
    saturates, and only the pixels that are clearly incomplete count for less.
    """
    if not survey.completeness_error.any():
        return survey.completeness
    typical_error = np.median(survey.completeness_error[survey.observed])
    share = min(_SATURATION, math.exp(-_SATURATION_ERRORS * typical_error))
    median = np.median(survey.completeness[survey.observed])
    return np.minimum(survey.completeness / share, median)
