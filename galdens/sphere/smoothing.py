"""Smoothing by a Gaussian beam, down to beams that are narrower than a pixel."""

import math

import numpy as np
from numpy.typing import NDArray

from galdens.sphere.pixels import blocks, grid
from galdens.sphere.transforms import Sphere

_SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
_LAST_MULTIPOLE = 4.2  # times 1/σ: there the beam has fallen to 1.5e-4
_FEWEST_MULTIPOLES = 8


def pixel_side(nside: int) -> float:
    """The square root of a pixel's area, in degrees."""
    return math.degrees(math.sqrt(math.pi / 3) / nside)


def gaussian_beam(fwhm: float, lmax: int) -> NDArray[np.float64]:
    """The transfer function b_ℓ of a beam whose full width at half maximum is `fwhm` degrees."""
    ell = np.arange(lmax + 1)
    return np.exp(-ell * (ell + 1) * (math.radians(fwhm) * _SIGMA_PER_FWHM) ** 2 / 2)


class Smoother:
    """Replaces each pixel by a mean of those around it, whose weights are a Gaussian of `fwhm` degrees.

    The weighted sum Σ_q K(p, q) x_q is Y b Yᵀ x, if the harmonics Y go on until the beam b has died out.
    No analysis is involved, so they may pass the map's own band limit. Dividing by the same sum of a map
    of ones makes it a mean. A beam under a pixel wide reaches only the eight neighbours, which are summed
    directly.
    """

    def __init__(self, nside: int, fwhm: float) -> None:
        self._nside = nside
        self._sigma = math.radians(fwhm) * _SIGMA_PER_FWHM
        self._sphere = None
        if fwhm >= pixel_side(nside):
            lmax = max(math.ceil(_LAST_MULTIPOLE / self._sigma), _FEWEST_MULTIPOLES)
            self._sphere = Sphere(nside, min(lmax, 10 * nside))
            self._beam = gaussian_beam(fwhm, self._sphere.lmax)[self._sphere.ell]
        self._total_weight = self._weighted_sum(np.ones(12 * nside**2))

    def __call__(self, values: NDArray) -> NDArray[np.float64]:
        """The smoothed RING map."""
        return self._weighted_sum(np.asarray(values, float)) / self._total_weight

    def _weighted_sum(self, values: NDArray) -> NDArray[np.float64]:
        if self._sphere is not None:
            return self._sphere.synthesis(self._beam * self._sphere.adjoint(values))
        pixelisation = grid(self._nside)
        total = values.copy()
        for pixels in blocks(values.size):
            centres = pixelisation.pix2vec(pixels)
            for neighbours in pixelisation.neighbors(pixels).T:
                exists = neighbours >= 0  # a few pixels have only seven
                chords = pixelisation.pix2vec(neighbours[exists]) - centres[exists]
                weights = np.exp(-np.sum(chords**2, axis=1) / (2 * self._sigma**2))
                total[pixels[exists]] += weights * values[neighbours[exists]]
        return total
