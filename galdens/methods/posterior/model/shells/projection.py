"""The angular spectra of spherical shells that one isotropic P(k) gives, with no Limber approximation.

    C_ℓ^ij = (2/π) ∫ k² P(k) J_iℓ(k) J_jℓ(k) dk,      J_iℓ(k) = the mean of j_ℓ(k r) over shell i's volume.

With F_ℓ(x) = ∫₀ˣ t² j_ℓ(t) dt, that mean is 3 (F_ℓ(k r_i+1) - F_ℓ(k r_i)) / (k³ (r_i+1³ - r_i³)). So one
table of F serves every shell. On any grid in k the sum is a Gram matrix, and so is never indefinite.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_simpson
from scipy.special import spherical_jn

# A shell feels waves up to k r of about ℓ across it, and of 2π r / Δr along it. The integral goes this many
# times further. For a P(k) that falls as k⁻², that leaves out under 1% of any C_ℓ.
_BEYOND_ACROSS = 4
_BEYOND_ALONG = 3
_THINNEST = 100  # r / Δr. Thinner shells are resolved no further, which makes them nearly equal.
_STEP = 0.5  # of k r, at its largest: j_ℓ has a period of 2π
_LOWEST = 0.1  # k r, where even j_1² k³ P(k) is negligible


def project(distances: NDArray, lmax: int, spectra: Callable[[NDArray], NDArray]) -> NDArray[np.float64]:
    """C_ℓ^ij for each of several P(k): (spectra, lmax + 1, shells, shells).

    `distances` are the shells' edges, and `spectra` takes wavenumbers (k,) to the powers (spectra, k).
    """
    outer = distances[1:]
    thinness = min(np.max(outer / np.diff(distances)), _THINNEST)
    reach = max(_BEYOND_ACROSS * lmax, _BEYOND_ALONG * 2 * math.pi * thinness)
    log_step = _STEP / reach
    x = np.exp(np.arange(math.log(_LOWEST), math.log(reach) + log_step, log_step))
    k = np.exp(np.arange(math.log(_LOWEST / outer[-1]), math.log(reach / outer[0]), log_step))

    weights = 2 / math.pi * k**3 * spectra(k) * log_step
    phases = np.outer(distances, k)
    to_mean = 3 / np.diff(phases**3, axis=0) * (phases[1:] <= reach)
    covariance = np.zeros((len(weights), lmax + 1, len(outer), len(outer)))
    for ell in range(1, lmax + 1):  # the monopole belongs to each shell's mean count
        integral = cumulative_simpson(x**3 * spherical_jn(ell, x), dx=log_step, initial=0)
        means = np.diff(np.interp(phases, x, integral), axis=0) * to_mean
        for number, weight in enumerate(weights):
            used = np.flatnonzero(weight)
            covariance[number, ell] = (means[:, used] * weight[used]) @ means[:, used].T
    return covariance
