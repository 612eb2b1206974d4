"""The noise of the pixels that a mask's edge cuts.

Groups are far smaller than a cell, so the seen share c of a pixel and its hidden rest have small-scale
factors of their own: gammas of the shapes c k and (1 - c) k, which add up to the pixel's. That is the split
which `GammaMixture.with_error` makes, for the error

    e² = (1 / c - 1) / (k + 1),      k = 1 / v.

Without it, a group in a sliver of a pixel would be taken to fill the rest, and the mask beyond.
"""

import numpy as np
from numpy.typing import NDArray

from galdens.sphere.pixels import grid
from galdens.survey import Survey

# The shares are rounded to the nearest of these, since each distinct error adds to the cost of a gradient.
_SHARES = np.array([0.2, 0.55, 1.0])


def edge_variance(survey: Survey, factor_variance: float) -> NDArray[np.float64]:
    """That e² in each observed pixel, for a small-scale factor of about this variance v.

    c is the completeness over the highest around it, so a smooth one, which only thins galaxies, has none.
    """
    pixels = np.flatnonzero(survey.observed)
    neighbours = grid(survey.nside).neighbors(pixels)
    around = np.where(neighbours >= 0, survey.completeness[neighbours], 0).max(axis=1)
    share = survey.completeness[pixels] / np.maximum(around, survey.completeness[pixels])
    rounded = _SHARES[np.abs(share[:, None] - _SHARES).argmin(axis=1)]
    return (1 / rounded - 1) * factor_variance / (1 + factor_variance)
