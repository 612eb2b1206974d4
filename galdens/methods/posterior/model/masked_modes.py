"""Extra speed for the fields inside the mask, on the scales just above the dense block of `large_scales`.

There, the diagonal mass suits an observed mode, whose variance is V = (C⁻¹ + Q)⁻¹ for the data's precision Q.
A masked mode has the variance C, and so swings √(1 + C Q) times more slowly: 14 times, at nside 1024. What
M⁻¹ lacks is C - V, in the mask alone. It gains L Lᵀ, with

    L = A⁻¹ Ω Yᵀ W Y B,    B Bᵀ = C - V in a band of ℓ.

From right to left, that makes a field of the missing variance, multiplies it by a window W that is 0 wherever
any tracer is observed, and returns to the coordinates u of `modes`. The band is narrow enough for a coarse
grid, so these transforms cost little. Like any mass, this one changes the speed and not the posterior.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.kernels import multiply_modes
from galdens.methods.posterior.model.tracer import Tracer
from galdens.sphere.pixels import coarse_pixels, distance_to
from galdens.sphere.transforms import Sphere

_AIMED_SLOWNESS = 3.5  # the band ends where masked modes are this slow. The parameters are no faster.
_LEAST_GAIN = 1.4  # in slowness, which pays for the extra transforms
_LEAST_COVERED = 0.5  # of the poorly observed sky, by W². What W misses stays slow.
_POOR = 0.1  # a completeness below which the modes are nearly as slow as in the mask
# W rises from the mask's edge over this many times π / ℓ, for the band's lowest ℓ. A sharper edge would put
# power on small scales, which the prior resists.
_TAPER = 1.0
_BAND_LIMIT = 1.4  # of the coarse grid, over the band's highest ℓ: room for the power that W moves there
_FINEST_GRID = 0.5  # of nside, where a transform costs about a sixth


@dataclass(frozen=True, kw_only=True)
class MaskedModes:
    """The L above, which is a `mass.ExtraVelocity`."""

    coordinates: NDArray  # in a position, of each tracer's modes that the coarse grid holds
    slowness: float  # that is left
    coarse: Sphere
    window: NDArray[np.float32]  # Ω W
    root: NDArray  # B, (coarse lmax + 1, n, n)
    to_u: NDArray  # A⁻¹, likewise

    def times(self, momentum: NDArray) -> NDArray:
        """L r."""
        return self._through_window(self.root, momentum, self.to_u)

    def transpose_times(self, gradient: NDArray) -> NDArray:
        """Lᵀ g."""
        return self._through_window(self.to_u.mT, gradient, self.root.mT)

    def _through_window(self, first: NDArray, vector: NDArray, last: NDArray) -> NDArray:
        harmonics = multiply_modes(first, vector.reshape(-1, self.coarse.size))
        windowed = [self.coarse.adjoint(self.window * self.coarse.synthesis(a)) for a in harmonics]
        return multiply_modes(last, np.array(windowed)).ravel()


def masked_modes(
    sphere: Sphere,
    tracers: Sequence[Tracer],
    *,
    start: int,
    lmin: int,
    covariance: NDArray,
    scale: NDArray,
    precision: NDArray,
    slowness: NDArray,
) -> MaskedModes | None:
    """The extra velocity for a band from `lmin` up, or None if it would not pay.

    `start` is the place of u in a position. `covariance` and `scale` are C and A, (lmax + 1, n, n), and
    `precision` is each tracer's Q. `slowness` is that of the masked modes at each ℓ and above.
    """
    highest = int(_FINEST_GRID * sphere.lmax / _BAND_LIMIT)
    if highest <= lmin:
        return None
    lmax = min(highest, int(np.sum(slowness > _AIMED_SLOWNESS)))
    slowness_left = max(float(slowness[lmax + 1]), _AIMED_SLOWNESS)
    if slowness[lmin] < _LEAST_GAIN * slowness_left:
        return None

    coarse = Sphere(math.ceil(_BAND_LIMIT * lmax / 2))
    window = _window(sphere, tracers, coarse, _TAPER * math.pi / lmin)
    well_observed = min(np.count_nonzero(each.rate > _POOR * each.mean_count) for each in tracers)
    if np.mean(window**2) <= _LEAST_COVERED * (1 - well_observed / sphere.npix):
        return None

    band = slice(lmin, lmax + 1)
    observed_variance = np.linalg.inv(np.linalg.inv(covariance[band]) + np.diag(precision))
    variances, directions = np.linalg.eigh(covariance[band] - observed_variance)
    root = np.zeros_like(covariance[: coarse.lmax + 1])
    root[band] = directions * np.sqrt(variances.clip(0))[:, None, :]
    to_u = np.linalg.inv(scale[: coarse.lmax + 1])
    to_u[0] = 0  # the fields have no monopole
    return MaskedModes(
        coordinates=start + np.flatnonzero(np.tile(sphere.ell <= coarse.lmax, len(tracers))),
        # Near the mask's edge W is small, and the modes are between their old speed and the new.
        slowness=math.sqrt(slowness[lmin] * slowness_left),
        coarse=coarse,
        window=(coarse.area * window).astype(np.float32),
        root=root,
        to_u=to_u,
    )


def _window(sphere: Sphere, tracers: Sequence[Tracer], coarse: Sphere, taper: float) -> NDArray:
    """W on the coarse grid. It rises from 0 at the mask's edge to 1 at a depth of `taper` radians."""
    coarse_pixel = coarse_pixels(sphere.nside, coarse.nside)
    observed = np.zeros(coarse.npix, bool)
    for tracer in tracers:
        observed[coarse_pixel[tracer.pixels]] = True
    depth = distance_to(observed, taper) / taper
    return np.sin(math.pi / 2 * depth)
