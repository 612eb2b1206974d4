"""Checks of a reconstruction against the truth of a mock."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_number
from galdens.result import Reconstruction


def coverage(result: Reconstruction, truth: ArrayLike, level: float = 0.9) -> NDArray[np.bool_]:
    """Whether each pixel's central interval covers the true δ.

    The posterior's intervals are the quantiles of its samples, placed so that they are unbiased
    for a finite number. For other methods, or too few samples, they are Gaussian, from `std`.

    Examples
    --------
    >>> import galdens
    >>> mock = galdens.simulate.mock_survey(16, mean_count=20, rng=0)
    >>> round(float(coverage(galdens.wiener_filter(mock.survey, draws=30, rng=1), mock.delta).mean()), 1)
    0.9
    """
    level = check_number("level", level, 0, 1, strict=True)
    delta = np.asarray(truth)
    if result.std is None or delta.shape != result.mean.shape:
        raise InputError("coverage needs a result with errors, and a true δ of the same nside.")
    # The truth lies below the lowest of n samples with the chance 1/(n + 1), so they reach no further.
    samples_reach = (len(result.draws) + 1) * (1 - level) >= 2
    if result.method == "posterior" and samples_reach:
        low, high = np.quantile(result.draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        return (low <= delta) & (delta <= high)
    return np.abs(delta - result.mean) <= NormalDist().inv_cdf((1 + level) / 2) * result.std
