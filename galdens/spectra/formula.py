r"""The covariance of the pseudo-spectra's bands for Gaussian fields, by narrow kernels.

Each field is taken as a uniform one times a map m of its rms. With C the mean pseudo-spectra over ⟨m m'⟩,

.. math:: \mathrm{Cov}(\tilde C^{ab}_\ell, \tilde C^{cd}_{\ell'}) =
    C^{ac}_{(\ell} C^{bd}_{\ell')}\, \Xi_{\ell\ell'}[m_a m_c, m_b m_d] + (c \leftrightarrow d),
    \qquad \Xi_{\ell\ell'} = \tfrac12 \int \xi_{mm}\, P_\ell\, P_{\ell'}\, d\cos\theta.

The sums over the multipoles of two bands are taken inside the integral, where each is a correlation function.
See García-García, Alonso & Bellini (2019) and Nicola et al. (2021).
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement, pairwise

import numpy as np
from numpy.typing import NDArray

from galdens.runtime.stages import Stages
from galdens.spectra.fields import CountField, Field
from galdens.spectra.legendre import Angles
from galdens.spectra.tools import Pair, cross_spectrum


def gaussian_covariance(
    fields: Sequence[Field],
    pairs: Sequence[Pair],
    spectra: NDArray,
    edges: NDArray,
    stages: Stages | None = None,
) -> NDArray[np.float64]:
    """The covariance (p, p) of every band of these pairs, from the mean pseudo-spectra (n, n, lmax + 1)."""
    sphere = fields[0].sphere
    angles = Angles(3 * sphere.lmax)
    rms = [_rms(field) for field in fields]

    masks = {}
    band_correlations = {}
    for a, c in combinations_with_replacement(range(len(fields)), 2):
        mask = rms[a] * fields[c].on_pixels_of(fields[a], rms[c])
        if mask.any():
            mask /= mask.sum(dtype=float) / sphere.npix
        masks[a, c] = fields[a].analysis(mask)
        correlations = [angles.band_correlation(low, high, spectra[a, c]) for low, high in pairwise(edges)]
        band_correlations[a, c] = np.array(correlations)

    @cache
    def of_sorted(first: Pair, second: Pair) -> NDArray:
        mask_correlation = angles.correlation(cross_spectrum(masks[first], masks[second]))
        block = (
            band_correlations[first]
            * (4 * np.pi * angles.weights * mask_correlation)
            @ band_correlations[second].T
        )
        return (block + block.T) / 2

    def contraction(*two: Pair) -> NDArray:
        return of_sorted(*sorted((min(pair), max(pair)) for pair in two))

    rows = []
    for a, b in (stages or Stages()).through("formula", pairs):
        rows.append([contraction((a, c), (b, d)) + contraction((a, d), (b, c)) for c, d in pairs])
    return np.block(rows)


def _rms(field: Field) -> NDArray:
    """The rms of W d in each observed pixel, up to a factor, at a typical ℓ."""
    if isinstance(field, CountField):
        return field.weight * np.sqrt(field.signal + field.shot_noise)
    return field.weight
