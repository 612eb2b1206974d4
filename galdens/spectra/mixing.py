r"""The mixing matrix K of two fields: how each band of their pseudo-spectrum responds to the true spectrum.

.. math:: \langle \tilde C_b \rangle = \sum_\ell K_{b\ell}\, C_\ell

It holds the mode coupling of the masks, the power that the projection of the templates takes, and any beam.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from galdens.spectra.fields import PIXELISED_LENGTH, THEORY_LENGTH, Field, cached_pixel_window, weight_overlap
from galdens.spectra.legendre import Angles
from galdens.spectra.point_fields import PointField, mask_lmax
from galdens.spectra.projection import Projection
from galdens.spectra.tools import Pair, band_powers, cross_spectrum, multiplicity
from galdens.sphere.harmonics import lmax_of, truncated

# Of the white power that pixels alias into a band, this share comes from below 8·nside. It is 6/π² for square
# pixels and a low band, and was measured on HEALPix as 0.59 to 0.67, for all bands and several masks.
_NEAR_ALIASES = 0.62
_LATEST_TURNOVER = 2  # of a mask's extrapolated spectrum, over the last multipole that is known


@dataclass(frozen=True)
class Mixing:
    """The mixing matrix of two fields, for the bands with these `edges`."""

    edges: NDArray[np.int64]
    sampled: NDArray[np.float64]  # for a sky that is sampled at the points, or at the pixels' centres
    pixelised: NDArray[np.float64]  # for the spectrum of a map, (bands, 3·nside). With no pixels, the same

    def merged(self, edges: NDArray) -> "Mixing":
        """The mixing of wider bands, whose edges are among these."""
        starts = np.searchsorted(self.edges, edges)
        shares = np.zeros((len(edges) - 1, len(self.edges) - 1))
        for band, (first, last) in enumerate(pairwise(starts)):
            modes = np.diff(self.edges[first : last + 1] ** 2)
            shares[band, first:last] = modes / modes.sum()
        return Mixing(edges, shares @ self.sampled, shares @ self.pixelised)


def mask_spectra(fields: Sequence[Field], pairs: Sequence[Pair]) -> dict[Pair, NDArray[np.float64]]:
    """The cross-spectrum of each pair's weights, as far as the windows need it."""
    # A band at ℓ responds to the sky at ℓ' through the masks' multipoles up to ℓ + ℓ'.
    lmax = fields[0].sphere.lmax
    length = lmax + len(fields[0].transfer) + 1
    masks = [field.mask_harmonics(length - 1) for field in fields]
    spectra = {}
    for i, j in pairs:
        known = min(lmax_of(masks[i]), lmax_of(masks[j]))
        cl = cross_spectrum(truncated(masks[i], known), truncated(masks[j], known))
        one, other = fields[i], fields[j]
        if isinstance(one, PointField) and isinstance(other, PointField):
            cl -= one.mask_noise(other)
        if one.pixel_free and known == mask_lmax(lmax):
            cl = extrapolated(cl, length)
        spectra[i, j] = np.pad(cl, (0, length - len(cl)))
    return spectra


def extrapolated(cl: NDArray, length: int) -> NDArray[np.float64]:
    """A mask's spectrum, continued from its last octave as (ℓ₀² + ℓ²)^(-3/2).

    That is white on scales much wider than the holes, and falls as sharp edges make it on finer ones (Debye,
    Anderson & Brumberger 1957). The ratio of the octave's two halves gives ℓ₀.
    """
    end = len(cl)
    edges = np.array([end // 2, round(end / np.sqrt(2)), end])
    lower, upper = band_powers(cl, edges)
    if min(lower, upper) <= 0:  # all that is left is the noise of the randoms
        return cl
    at_lower, at_upper = band_powers(np.arange(end) ** 2, edges)
    ratio = (upper / lower) ** (2 / 3)
    turnover = (_LATEST_TURNOVER * end) ** 2  # ℓ₀²
    if ratio < 1:
        turnover = np.clip((ratio * at_upper - at_lower) / (1 - ratio), 0, turnover)
    beyond = np.arange(end, length, dtype=float) ** 2
    return np.append(cl, upper * ((turnover + at_upper) / (turnover + beyond)) ** 1.5)


class MaskCoupling:
    r"""The mode coupling by two masks, for some bands and the multipoles below `length`.

    A weighted map's correlation function is the field's times the mask's. The coupling is symmetric in its
    two multipoles, so a band's whole row follows from coupling the band's own top hat h_b:

    .. math:: K_{b\ell} = (2\ell + 1)\, C_\ell[\,\xi_{h_b}\, \xi_\mathrm{mask}],
        \qquad h_b = 1 / (\text{the modes in } b)
    """

    def __init__(self, edges: NDArray, length: int) -> None:
        self.length = length
        self._angles = Angles(2 * (length + int(edges[-1])))
        self._bands = [self._angles.band_correlation(low, high) for low, high in pairwise(edges)]

    def matrix(self, mask_cl: NDArray) -> NDArray[np.float64]:
        """K, (bands, length), from the masks' cross-spectrum."""
        mask_correlation = self._angles.correlation(mask_cl)
        rows = [self._angles.spectrum(band * mask_correlation, self.length) for band in self._bands]
        return np.array(rows) * multiplicity(self.length - 1)


def mixing_of(one: Field, other: Field, edges: NDArray, by_mask: NDArray, projection: Projection) -> Mixing:
    """The whole mixing of two fields, from the coupling by their masks."""
    transfer = one.transfer * other.transfer
    if one.pixel_free:
        matrix = (by_mask + projection.change(by_mask)) * transfer
        return Mixing(edges, matrix, matrix)
    white_response = weight_overlap(one, other)
    sampled = _sampled(by_mask, white_response)
    pixelised = _pixelised(by_mask, PIXELISED_LENGTH * one.sphere.nside, white_response)
    sampled += projection.change(sampled)
    pixelised += projection.change(pixelised)
    return Mixing(edges, sampled * transfer, pixelised * transfer[: pixelised.shape[1]])


def mixing_on_grid(field: Field, edges: NDArray, projection: Projection) -> Mixing:
    """The mixing that a field with no pixels has in its mocks, which are maps on its grid."""
    length = PIXELISED_LENGTH * field.sphere.nside
    mask = field.analysis(field.weight, length + field.sphere.lmax)
    by_mask = MaskCoupling(edges, length).matrix(cross_spectrum(mask, mask))
    by_mask[:, -1] += np.maximum(weight_overlap(field, field) - by_mask.sum(axis=1), 0)  # as in `_pixelised`
    matrix = by_mask + projection.change(by_mask)
    return Mixing(edges, matrix, matrix)


def _sampled(by_mask: NDArray, white_response: float) -> NDArray[np.float64]:
    """The mode coupling for a sky that is smoothed by the pixel window, and sampled at the pixels' centres.

    That window is a mean over directions, but a real pixel is blind to just those modes that would alias to
    low ℓ. So the aliasing, from 3·nside on, is scaled to a sum rule: white noise stays white in pixels.
    """
    nside = by_mask.shape[1] // THEORY_LENGTH
    first = PIXELISED_LENGTH * nside
    smoothed = by_mask * cached_pixel_window(nside, THEORY_LENGTH * nside) ** 2
    wanted = _NEAR_ALIASES * (white_response - smoothed[:, :first].sum(axis=1))
    found = smoothed[:, first:].sum(axis=1)
    scale = np.divide(wanted, found, out=np.zeros(len(found)), where=found > 0)
    coupling = by_mask.copy()
    coupling[:, first:] *= scale.clip(0, 1)[:, None]
    return coupling


def _pixelised(by_mask: NDArray, length: int, white_response: float) -> NDArray[np.float64]:
    """The mode coupling for the spectrum of a map, which has this length.

    That spectrum runs on level as far as the map has modes of its own. The last multipole stands for those:
    it takes what is missing from the response to a white spectrum.
    """
    coupling = by_mask[:, :length].copy()
    at_most = np.abs(by_mask[:, length:].sum(axis=1))
    coupling[:, -1] += np.clip(white_response - coupling.sum(axis=1), -at_most, at_most)
    return coupling
