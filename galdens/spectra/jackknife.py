r"""A jackknife of the bandpowers, over regions of equal weight.

A band of a pseudo-spectrum is a sum over every two regions k and l, of the product q_kl of their harmonics.
Leaving a region out changes the mask, and with it the expectation, so each q_kl has its own expectation taken
off, which leaves r_kl. Leaving out region k then lowers the band by

.. math:: u_k = \sum_l (r_{kl} + r_{lk}) - r_{kk}.

The variance of the u counts every pair of distinct regions twice, once for each of them (Efron & Stein
1981). So Σ (r_kl + r_lk)² over those pairs is taken off. DICES (arXiv:2506.09118) corrects for both too.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.runtime.memory import check_fits_in_memory
from galdens.runtime.stages import Stages
from galdens.spectra.fields import CountField, Regions, sky_fraction
from galdens.spectra.legendre import Angles
from galdens.spectra.pseudo import Estimator

_LEAST_PIXELS = 4  # in a region
_BYTES_A_MODE = 12  # for each field and region: its data, its mask and a copy


def jackknife_samples(
    estimator: Estimator, spectra: NDArray, count: int, stages: Stages
) -> NDArray[np.float64]:
    """Rows (count, p) whose sample covariance is that of the bands of C̃ - Ñ.

    `spectra` (n, n, lmax + 1) are smooth pseudo-spectra.
    """
    sphere = estimator.sphere
    fields = estimator.fields
    check_fits_in_memory(
        _BYTES_A_MODE * len(fields) * count * sphere.size,
        f"a jackknife of {count} regions",
        "give fewer regions (--jackknife), or end the bands at a lower ℓ",
    )
    regions = equal_regions(estimator.galaxies, count)
    by_degree = np.argsort(sphere.ell, kind="stable")  # in this order, a band is a slice
    data, masks = np.empty((2, len(fields), count, sphere.size), np.float32)
    of_data = [field.regional_harmonics(regions, count) for field in fields]
    of_masks = [field.regional_analysis(field.weight, regions, count) for field in fields]
    for k in stages.through("regions", range(count)):
        for i in range(len(fields)):
            data[i, k] = next(of_data[i])[by_degree]
            masks[i, k] = next(of_masks[i])[by_degree]

    # Leaving out a dense region lowers the mean count, and so raises every other δ. A map has no such mean.
    mean_shifts = data[:, :, 0] / masks[:, :, 0].sum(axis=1, keepdims=True)
    mean_shifts[len(estimator.galaxies) :] = 0

    angles = Angles(3 * sphere.lmax)
    noise = estimator.noise_bias()
    signal = np.maximum(np.einsum("iil->il", spectra - noise), np.finfo(float).tiny)
    noise_bands = estimator.split(estimator.binned(noise))
    columns = []
    for place, (i, j) in enumerate(stages.through("jackknife", estimator.pairs)):
        noise_shares = _noise_shares(estimator, i, j, regions, count)
        shape = angles.correlation(np.sqrt(signal[i]) * np.sqrt(signal[j]))
        for band, (low, high) in enumerate(pairwise(estimator.edges[: estimator.lengths[place] + 1])):
            modes = slice(low**2, high**2)
            products = data[i, :, modes] @ data[j, :, modes].T / (high**2 - low**2)
            products = products - np.diag(noise_bands[place][band] * noise_shares)

            # The expectation of each product is the two regions' masks, filtered by the band's kernel.
            kernel = angles.spectrum(shape * angles.band_correlation(low, high), sphere.lmax + 1)
            kernel = (kernel / kernel[0]).astype(np.float32).repeat(2 * np.arange(sphere.lmax + 1) + 1)
            expected = (masks[i] * kernel @ masks[j].T).astype(float)
            expected = expected / expected.sum() + np.diag(mean_shifts[i] + mean_shifts[j])
            columns.append(_without_each_region(products - products.sum() * expected))
    return np.transpose(columns)


def _without_each_region(residuals: NDArray) -> NDArray[np.float64]:
    """The u of each region, scaled so that their sample variance is the band's."""
    count = len(residuals)
    both_ways = residuals + residuals.T
    changes = both_ways.sum(axis=1) - np.diag(residuals)
    variance = count * changes.var(ddof=1)
    counted_twice = np.sum(np.triu(both_ways, 1) ** 2)
    share = max(1 - counted_twice / variance, 1 / 2)  # it is 1/2 if only the distinct pairs vary
    return changes * np.sqrt(count * share)


def _noise_shares(estimator: Estimator, i: int, j: int, regions: Regions, count: int) -> NDArray[np.float64]:
    """Each region's share of the noise bias of a spectrum."""
    one, other = estimator.fields[i], estimator.fields[j]
    noise = one.weight * other.on_pixels_of(one, other.weight)
    per_pixel = estimator.noise_map(i, j, [field.counts for field in estimator.galaxies])
    if per_pixel is not None:
        noise = noise * per_pixel
    totals = np.bincount(regions(one.patch.vectors), noise, count)
    return totals / totals.sum()


def equal_regions(fields: Sequence[CountField], count: int) -> Regions:
    """Compact regions that cover the sphere, and that share the weight of these fields equally."""
    vectors = np.concatenate([field.patch.vectors for field in fields])
    weights = np.concatenate([field.weight**2 / np.sum(field.weight**2, dtype=float) for field in fields])
    most = int(min(sky_fraction(field, field) * field.sphere.npix for field in fields) // _LEAST_PIXELS)
    if count > most:
        raise InputError(
            f"jackknife is {count}, and the footprint has room for only {most} regions: give fewer, or a "
            "higher --nside."
        )
    return _halved(vectors, weights, count)


def _halved(vectors: NDArray[np.float64], weights: NDArray, count: int) -> Regions:
    """The regions that come of cutting some weighted points across their longest axis, again and again."""
    if count == 1 or len(vectors) < 2:
        return lambda directions: np.zeros(len(directions), np.int64)
    axis = np.linalg.eigh(np.cov(vectors.T, aweights=weights, ddof=0)).eigenvectors[:, -1]
    heights = vectors @ axis
    first = count // 2
    cut = np.quantile(heights, first / count, weights=weights, method="inverted_cdf") + 1e-12
    below = heights <= cut
    lower = _halved(vectors[below], weights[below], first)
    upper = _halved(vectors[~below], weights[~below], count - first)

    def regions(directions: NDArray[np.float64]) -> NDArray[np.int64]:
        numbers = np.empty(len(directions), np.int64)
        below = directions @ axis <= cut
        numbers[below] = lower(directions[below])
        numbers[~below] = first + upper(directions[~below])
        return numbers

    return regions
