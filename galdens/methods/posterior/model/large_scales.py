"""The curvature of the potential in the modes of low ℓ, as a dense matrix that knows the mask.

At low ℓ, the modes in the mask are far looser than the observed ones. A diagonal mass matrix cannot tell
them apart, and would leave the masked sky to mix slowly.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.mass import DenseBlock
from galdens.methods.posterior.model.tracer import Tracer
from galdens.sphere.pixels import coarse_pixels
from galdens.sphere.transforms import Sphere, harmonic_matrix

# For one tracer the matrix reaches ℓ = _LEAST_LMAX + nside / _NSIDE_PER_ELL. Its product with a vector then
# costs a small share of a transform. At _MOST_LMAX it takes 90 MB in single precision.
_LEAST_LMAX = 16
_NSIDE_PER_ELL = 8
_MOST_LMAX = 68
# The precision is summed into pixels that just resolve those modes, and that are never very coarse.
_NSIDE_PER_LMAX = 0.55
_LEAST_NSIDE = 16
_PIXELS_AT_ONCE = 4000  # bounds the memory for the harmonics' values
_RIDGE = 1e-5  # of the data's precision: keeps the matrix positive definite in spite of rounding


class LargeScales:
    """Holds Yᵀ N⁻¹ Y up to `lmax` for each tracer, where `precision` gives the shape of N⁻¹ on the sky.

    `lmax` is what can be afforded, or `needed` if that is lower.
    """

    def __init__(
        self, sphere: Sphere, tracers: Sequence[Tracer], precision: Sequence[NDArray], needed: int
    ) -> None:
        lmax = min(_LEAST_LMAX + sphere.nside / _NSIDE_PER_ELL, _MOST_LMAX)
        # The cost goes as (tracers · lmax²)², and the transforms' as the number of tracers.
        self.lmax = min(needed, round(lmax / len(tracers) ** 0.25))
        nside = min(sphere.nside, max(_LEAST_NSIDE, math.ceil(_NSIDE_PER_LMAX * self.lmax)))
        self._coarse = Sphere(nside, self.lmax)
        self._index = np.flatnonzero(np.tile(sphere.ell <= self.lmax, len(tracers)))

        coarse_pixel = coarse_pixels(sphere.nside, nside)
        self._couplings = []
        for tracer, each in zip(tracers, precision, strict=True):
            weight = np.bincount(coarse_pixel[tracer.pixels], each, self._coarse.npix)
            weight *= 4 * math.pi / each.sum(dtype=float)  # which makes the full sky's matrix the identity
            self._couplings.append(_mode_coupling(self._coarse, weight))

    def curvature(self, prior: NDArray, scale: NDArray, mean_precision: NDArray) -> DenseBlock:
        """P + Aᵀ Yᵀ N⁻¹ Y A, with the indices of its modes in u.

        `prior` and `scale` are the P and A of `modes`, (lmax + 1, n, n). `mean_precision` (n,) is the
        data's precision on a mode, averaged over the sky.
        """
        count, size = len(mean_precision), self._coarse.size
        ell = self._coarse.ell
        modes = np.arange(size)
        matrix = np.zeros((count, size, count, size))
        rows_of_scale = scale[ell].transpose(1, 2, 0)  # (tracer, component of u, mode)
        for coupling, level, row in zip(self._couplings, mean_precision, rows_of_scale, strict=True):
            matrix += np.einsum("ik,kl,jl->ikjl", level * row, coupling, row)
            matrix[:, modes, :, modes] += _RIDGE * level * np.einsum("ik,jk->kij", row, row)
        matrix[:, modes, :, modes] += prior[ell]
        return DenseBlock.of(self._index, matrix.reshape(count * size, -1))


def _mode_coupling(sphere: Sphere, weight: NDArray) -> NDArray[np.float32]:
    """Yᵀ diag(weight) Y, (size, size)."""
    coupling = np.zeros((sphere.size, sphere.size), np.float32)
    observed = np.flatnonzero(weight)
    for pixels in np.array_split(observed, math.ceil(len(observed) / _PIXELS_AT_ONCE)):
        rows = harmonic_matrix(sphere.nside, sphere.lmax, pixels) * np.sqrt(weight[pixels], dtype=np.float32)
        coupling += rows @ rows.T
    return coupling
