"""Band powers of masked counts by the pseudo-C_ℓ method, with templates projected out, and their windows.

The data d = y/μ - 1 are weighted by M = W - Σ_k b_k b_kᵀ, which is blind to the templates. A band's power
is (M d)ᵀ P (M d), where P averages the band's modes. It is quadratic in d, so its expectation is exactly
linear in the spectrum, and the power that the templates eat is in the windows. See Elsner, Leistedt & Peiris
(2017) for the projection, and Alonso, Sanchez & Slosar (2019) for the rest.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import transformcl
from numpy.typing import NDArray

from galdens.spectra.tools import band_powers, multiplicity
from galdens.sphere.transforms import Sphere
from galdens.systematics.regression import orthonormal
from galdens.theory import pixel_window

_PIXELISED, _THEORY = 3, 8  # the windows' lengths, over nside. Pixels alias power from near 6·nside.
_ILL_POSED = 20  # the condition number from which bands are left coupled


class Field:
    """One sample on its observed `pixels`, with the `expected` counts of a uniform sky up to a factor.

    `terms` are the maps to project out, and `signal` is a typical C_ℓ/Ω, which sets the weights.
    """

    def __init__(
        self,
        sphere: Sphere,
        pixels: NDArray,
        counts: NDArray,
        expected: NDArray,
        terms: NDArray,
        signal: float,
    ) -> None:
        self.sphere, self.pixels = sphere, pixels
        self.expected = expected * (counts.sum(dtype=float) / expected.sum(dtype=float))
        weight = self.expected / (1 + signal * self.expected)
        self.weight = (weight / weight.max()).astype(np.float32)
        self.blind = orthonormal(terms, self.weight) * self.weight  # the b_k

    def analysis(self, values: NDArray, sphere: Sphere | None = None) -> NDArray:
        """The harmonics of a map that is 0 in the mask."""
        sky = np.zeros(self.sphere.npix, np.float32)
        sky[self.pixels] = values
        return (sphere or self.sphere).analysis(sky)

    def harmonics(self, counts: NDArray) -> tuple[NDArray, float]:
        """Those of M d, and the shot noise that they would have with no templates."""
        expected = self.expected * (max(counts.sum(dtype=float), 1) / self.expected.sum(dtype=float))
        data = (counts / expected - 1).astype(np.float32)
        noise = counts @ (self.weight / expected) ** 2 * self.sphere.area**2 / (4 * np.pi)
        return self.analysis(self.weight * data - self.blind @ data @ self.blind), float(noise)


class Estimator:
    """Maps each field's counts to the band powers of all pairs of fields, in one row.

    Attributes
    ----------
    windows, theory_windows : (pairs · bands, L) arrays
        Their response to the spectrum of the pixelised δ, and to that of δ itself.
    """

    def __init__(self, fields: Sequence[Field], edges: NDArray) -> None:
        self.fields, self.edges, self.sphere = fields, edges, fields[0].sphere
        self.pairs = list(combinations_with_replacement(range(len(fields)), 2))
        nside, self.unmix, self.eaten, windows, theory = self.sphere.nside, [], [], [], []
        length, wide = _PIXELISED * nside, Sphere(nside, self.sphere.lmax + _THEORY * nside)
        masks = [field.analysis(field.weight, wide) for field in fields]
        smoothing = pixel_window(nside, _THEORY * nside - 1) ** 2
        for i, j in self.pairs:
            raw = self._coupling(np.bincount(wide.ell, masks[i] * masks[j]) / multiplicity(wide.lmax))
            tail = raw[:, length:].sum(axis=1)
            lost, noise = self._projection(fields[i], fields[j], Sphere(nside, length - 1))
            raw[:, :length] += lost
            unmix = _unmixing(np.add.reduceat(raw[:, : edges[-1]], edges[:-1], axis=1))
            self.unmix.append(unmix)
            self.eaten.append(noise)
            theory.append(unmix @ raw * smoothing)
            # A map's spectrum runs on level beyond 3·nside, as far as it has modes of its own.
            _, one, other = np.intersect1d(fields[i].pixels, fields[j].pixels, True, return_indices=True)
            white = fields[i].weight[one].astype(float) @ fields[j].weight[other] / self.sphere.npix
            raw[:, length - 1] += np.clip(white - (raw[:, :length] - lost).sum(axis=1), -abs(tail), abs(tail))
            windows.append(unmix @ raw[:, :length])
        self.windows, self.theory_windows = np.vstack(windows), np.vstack(theory)

    def _coupling(self, mask_cl: NDArray) -> NDArray:
        """The bands' response through W alone: correlation functions multiply."""
        ell = np.arange(len(mask_cl))
        mask, rows = transformcl.corr(np.pad(mask_cl, (0, len(ell)))), []
        for low, high in zip(self.edges[:-1], self.edges[1:], strict=True):
            band = np.pad(((low <= ell) & (ell < high)) / (high**2 - low**2), (0, len(ell)))
            rows.append(transformcl.cl(transformcl.corr(band) * mask)[: len(ell)] * (2 * ell + 1))
        return np.array(rows)[:, : _THEORY * self.sphere.nside]

    def _projection(self, one: Field, other: Field, wide: Sphere) -> tuple[NDArray, NDArray]:
        """What the projection adds to the bands' response, and to the shot noise of a field with itself."""
        sphere, fields = self.sphere, (one, other)
        narrow = [np.array([field.analysis(b) for b in field.blind]) for field in fields]
        broad = [np.array([field.analysis(b, wide) for b in field.blind]) / wide.area for field in fields]
        response, noise = np.zeros((len(self.edges) - 1, wide.lmax + 1)), np.zeros(len(self.edges) - 1)
        for k, (low, high) in enumerate(zip(self.edges[:-1], self.edges[1:], strict=True)):
            band = (((low <= sphere.ell) & (sphere.ell < high)) / (high**2 - low**2)).astype(np.float32)
            overlap = narrow[0] * band @ narrow[1].T
            products = np.einsum("km,km->m", broad[0], overlap @ broad[1])
            for own, far in [(0, 1), (1, 0)][: 1 + (one is not other)]:
                seen, times = fields[far], 1 + (one is other)
                for b, harmonics, whole in zip(fields[own].blind, narrow[own], broad[own], strict=True):
                    back = seen.weight * sphere.synthesis(band * harmonics)[seen.pixels]
                    products -= times * whole * seen.analysis(back, wide)
                    noise[k] -= 2 * sphere.area * (back @ (b / one.expected)) if one is other else 0
            response[k] = np.bincount(wide.ell, products)
            noise[k] += np.vdot(overlap, one.blind / one.expected @ one.blind.T) if one is other else 0
        return response, noise

    def __call__(self, counts: Sequence[NDArray]) -> NDArray:
        harmonics, noise = zip(*map(Field.harmonics, self.fields, counts), strict=True)
        powers = []
        for (i, j), unmix, eaten in zip(self.pairs, self.unmix, self.eaten, strict=True):
            pseudo = np.bincount(self.sphere.ell, harmonics[i] * harmonics[j]) / multiplicity(
                self.sphere.lmax
            )
            powers.append(unmix @ (band_powers(pseudo, self.edges) - (i == j) * noise[i] - eaten))
        return np.concatenate(powers)


def _unmixing(mixing: NDArray) -> NDArray:
    """The inverse of the bands' mixing. Where the sky is too small to tell them apart, only their scales."""
    scales = 1 / np.maximum(np.abs(mixing).sum(axis=1), 1e-6 * np.abs(mixing).max() + 1e-30)
    return np.linalg.inv(mixing) if np.linalg.cond(scales[:, None] * mixing) < _ILL_POSED else np.diag(scales)
