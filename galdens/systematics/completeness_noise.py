r"""The noise that weights and randoms add to the completeness.

A survey keeps its counts y whole, and its completeness is the area over the pixel's mean weight. Both of
those are measured from a finite number of points. The model for that is a white factor ε of the rate,

.. math:: y \sim \mathrm{Poisson}(w\,\bar m\,\epsilon\,(1 + \delta)),\qquad
   \langle\epsilon\rangle = 1,\qquad \mathrm{Var}\,\epsilon = e^2,

and e is `Survey.completeness_error`. The functions here return e², as RING maps.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from galdens.sphere.pixels import coarse_pixels
from galdens.survey import nside_of

NEIGHBOURS = 8  # an empty pixel takes its mean weight from this many of the nearest that have galaxies

# The scatter of the weights is averaged over cells that hold about this many galaxies beyond the first of
# each pixel, which measures it to 10-20%, and that are at least this many pixels wide.
_GALAXIES_IN_CELL = 300
_CELL_WIDTH = 4
# One extreme weight can carry nearly all of a cell's variance. This keeps e² finite, at 9.
_LARGEST_SHARE = 0.9
# Equal weights leave a variance of this size or less, from rounding alone.
_ROUNDING = 1e-12
# Weights that are equal within each pixel add no noise. They may still follow the density, and the spectra
# allow for that wherever the error is not 0. So it is given this e², which is too small to count otherwise.
_TOKEN_VARIANCE = 1e-18

_MANY_RANDOMS = 12  # a pixel: with more, none is ever empty

# Randoms count as a lattice if neighbouring pixels differ by under this share of Poisson's variance.
_LATTICE_SCATTER = 0.5
# That test needs this many pairs of pixels, with about this many randoms each.
_LEAST_PAIRS = 100
_LEAST_RANDOMS = 5
# A pair's squared difference counts up to this many variances, so that the footprint's edges hardly do.
_LARGEST_DIFFERENCE = 6.0


def variance_from_weights(
    counts: NDArray, weights: NDArray, squares: NDArray, observed: NDArray[np.bool_]
) -> NDArray[np.float64]:
    r"""The e² that the scatter of the galaxies' weights within a pixel causes.

    The weighted count W = Σw has the variance Σw². The model's estimate of that variance is

    .. math:: W^2 / y + s\,W^2\,(1 - 1/y),\qquad s = e^2 / (1 + e^2).

    A pixel with one galaxy says nothing of s, so the two are made equal in their sums over a cell of many
    pixels. Within a cell, s falls as 1 / (y + 1), nearly as the variance of a mean of y weights does.

    The spectra need only those sums. The posterior's likelihood is sensitive to the profile too. With
    fibre weights at ten galaxies a pixel, 1 / y takes 5% of the noise too much off the small scales, and a
    flat profile leaves as much. This one lies between them.

    Parameters
    ----------
    counts, weights, squares : (npix,) arrays
        The number y of galaxies in each pixel, Σw and Σw².
    observed : (npix,) bool array
    """
    several = counts > 1
    if_equal = np.where(several, weights**2 / np.maximum(counts, 1), 0)
    excess = np.where(several, squares - if_equal, 0)
    if excess.sum() <= _ROUNDING * squares.sum():
        mean_weight = weights[counts > 0] / counts[counts > 0]
        all_equal = mean_weight.var() <= _ROUNDING * mean_weight.mean() ** 2
        return np.full(counts.size, 0.0 if all_equal else _TOKEN_VARIANCE)

    profile = 1 / (np.where(counts > 0, counts, NEIGHBOURS) + 1)
    lever = profile * if_equal * (counts - 1)

    cell = _cells(counts, observed)
    cell_excess = np.bincount(cell, excess)
    cell_lever = np.bincount(cell, lever)
    amplitude = np.full(cell_lever.size, excess.sum() / lever.sum())  # for cells that cannot tell
    np.divide(cell_excess, cell_lever, out=amplitude, where=cell_lever > 0)

    share = np.clip(amplitude[cell] * profile, 0, _LARGEST_SHARE)
    return share / (1 - share)


def _cells(counts: NDArray, observed: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The coarse pixel of each pixel, at the finest resolution that measures the weights' scatter."""
    nside = nside_of(counts)
    spare_galaxies = np.maximum(counts[observed] - 1, 0).mean()
    width = max(_CELL_WIDTH, np.sqrt(_GALAXIES_IN_CELL / spare_galaxies))
    return coarse_pixels(nside, max(1, int(nside / width)))


def variance_from_randoms(weights: NDArray, squares: NDArray) -> NDArray[np.float64]:
    """The e² = Σw² / (Σw)² of the randoms' own shot noise, from maps (npix,) of those two sums.

    Points on a lattice, or from a quasi-random sequence, scatter less than that, and get what they show.
    """
    variance = np.zeros(weights.size)
    np.divide(squares, weights**2, out=variance, where=weights > 0)
    share = variance / (1 + variance) * _truncation_factor(variance)
    return share / (1 - share) * _share_of_poisson_scatter(weights, squares)


def _truncation_factor(variance: NDArray) -> NDArray[np.float64]:
    """What corrects s = e² / (1 + e²) where the randoms are few, from the map of 1 / their number R.

    Pixels with no randoms are masked, so R follows a Poisson distribution without its zeros, and scatters
    less. The noise of y / R is taken off rightly if s = f / (R + 1), with

        f = Var(1 / R) / E[1 / (R² (R + 1))].

    f is 0.67 for three randoms a pixel, and about 1 from seven. The mean of R comes from a cell of pixels.
    """
    observed = variance > 0
    nside = nside_of(variance)
    cell = coarse_pixels(nside, max(1, nside // _CELL_WIDTH))
    numbers = np.divide(1, variance, out=np.zeros(variance.size), where=observed)
    local_mean = np.bincount(cell, numbers) / np.maximum(np.bincount(cell, observed), 1)

    number = np.arange(1.0, 4 * _MANY_RANDOMS)
    rates = np.geomspace(0.01, _MANY_RANDOMS)[:, None]
    probability = np.exp(number * np.log(rates) - gammaln(number + 1))
    probability /= probability.sum(axis=1, keepdims=True)
    scatter = probability @ number**-2 - (probability @ number**-1) ** 2
    factor = np.minimum(scatter / (probability @ (number**-2 / (number + 1))), 1)
    return np.interp(local_mean, probability @ number, factor, right=1)[cell]


def _share_of_poisson_scatter(weights: NDArray, squares: NDArray) -> float:
    """1 for independent points, and for regular ones their variance between neighbours over Poisson's."""
    pairs = (weights[1:] > 0) & (weights[:-1] > 0)  # consecutive RING pixels are neighbours
    if np.count_nonzero(pairs) < _LEAST_PAIRS:
        return 1.0
    effective_number = weights[1:][pairs] ** 2 / squares[1:][pairs]
    if np.median(effective_number) < _LEAST_RANDOMS:
        return 1.0
    differences = np.diff(weights)[pairs] ** 2 / (squares[1:] + squares[:-1])[pairs]
    scatter = float(np.minimum(differences, _LARGEST_DIFFERENCE).mean())
    return scatter if scatter < _LATTICE_SCATTER else 1.0


def combined_variance(one: NDArray | float, other: NDArray | float) -> NDArray[np.float64]:
    """The variance of the product of two independent factors of mean 1, from theirs."""
    return np.asarray(one + other + one * other)
