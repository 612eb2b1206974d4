r"""The mixing matrix K of two fields: how each band of their pseudo-spectrum responds to the true spectrum.

.. math:: \langle \tilde C_b \rangle = \sum_\ell K_{b\ell}\, C_\ell

It holds the mode coupling of the masks, the power that the projection of the templates takes, and any beam.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import transformcl
from numpy.typing import NDArray

from galdens.spectra.fields import PIXELISED_LENGTH, THEORY_LENGTH, Field, cached_pixel_window
from galdens.spectra.tools import correlation_function, cross_spectrum, multiplicity
from galdens.sphere.transforms import Sphere

# Of the white power that pixels alias into a band, this share comes from below 8·nside. It is 6/π² for square
# pixels and a low band, and was measured on HEALPix as 0.59 to 0.67, for all bands and several masks.
_NEAR_ALIASES = 0.62


def mixing_matrices(
    fields: Sequence[Field], pairs: Sequence[tuple[int, int]], edges: NDArray
) -> list["Mixing"]:
    """The mixing of each of these pairs of fields."""
    # A band at ℓ responds to the sky at ℓ' through the masks' multipoles up to ℓ + ℓ'.
    sphere = fields[0].sphere
    wide = Sphere(sphere.nside, sphere.lmax + THEORY_LENGTH * sphere.nside)
    masks = [field.analysis(field.weight, wide) for field in fields]
    mask_spectra = [cross_spectrum(masks[i], masks[j]) for i, j in pairs]
    del masks

    mixings = []
    for (i, j), mask_cl in zip(pairs, mask_spectra, strict=True):
        by_mask = mask_mixing(mask_cl, edges)[:, : THEORY_LENGTH * sphere.nside]
        by_projection = projection_mixing(fields[i], fields[j], edges)
        transfer = fields[i].transfer * fields[j].transfer
        white_response = weight_overlap(fields[i], fields[j])
        sampled = _sampled(by_mask, white_response)
        sampled[:, : by_projection.shape[1]] += by_projection
        pixelised = _pixelised(by_mask, white_response) + by_projection
        mixings.append(Mixing(edges, sampled * transfer, pixelised * transfer[: pixelised.shape[1]]))
    return mixings


@dataclass(frozen=True)
class Mixing:
    """The mixing matrix of two fields, for the bands with these `edges`."""

    edges: NDArray[np.int64]
    sampled: NDArray[np.float64]  # for a sky that is sampled at the pixels' centres, (bands, 8·nside)
    pixelised: NDArray[np.float64]  # for the spectrum of a map, (bands, 3·nside)

    def merged(self, edges: NDArray) -> "Mixing":
        """The mixing of wider bands, whose edges are among these."""
        starts = np.searchsorted(self.edges, edges)
        shares = np.zeros((len(edges) - 1, len(self.edges) - 1))
        for band, (first, last) in enumerate(pairwise(starts)):
            modes = np.diff(self.edges[first : last + 1] ** 2)
            shares[band, first:last] = modes / modes.sum()
        return Mixing(edges, shares @ self.sampled, shares @ self.pixelised)


def weight_overlap(one: Field, other: Field) -> float:
    """The mean of W W' over the sphere, which is the masks' response to a white spectrum."""
    return float(np.sum(one.weight * other.on_pixels_of(one, other.weight), dtype=float) / one.sphere.npix)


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


def _pixelised(by_mask: NDArray, white_response: float) -> NDArray[np.float64]:
    """The mode coupling for the spectrum of a map, which ends at 3·nside.

    That spectrum runs on level as far as the map has modes of its own. The last multipole stands for those:
    it takes what is missing from the response to a white spectrum.
    """
    length = by_mask.shape[1] // THEORY_LENGTH * PIXELISED_LENGTH
    coupling = by_mask[:, :length].copy()
    at_most = np.abs(by_mask[:, length:].sum(axis=1))
    coupling[:, -1] += np.clip(white_response - coupling.sum(axis=1), -at_most, at_most)
    return coupling


def mask_mixing(mask_cl: NDArray, edges: NDArray) -> NDArray[np.float64]:
    r"""The mode coupling of two masks, from their cross-spectrum: (bands, len(mask_cl)).

    A weighted map's correlation function is the field's times the mask's. The coupling is symmetric in its
    two multipoles, so a band's whole row follows from coupling the band's own top hat h_b:

    .. math:: K_{b\ell} = (2\ell + 1)\, C_\ell[\,\xi_{h_b}\, \xi_\mathrm{mask}],
        \qquad h_b = 1 / (\text{the modes in } b)
    """
    length = len(mask_cl)
    angles = length + int(edges[-1])  # enough for the product of the two functions
    mask_correlation = correlation_function(mask_cl, angles)
    rows = []
    for low, high in pairwise(edges):
        top_hat = np.zeros(high)
        top_hat[low:] = 1 / (high**2 - low**2)
        coupled = transformcl.cl(correlation_function(top_hat, angles) * mask_correlation)
        rows.append(coupled[:length] * multiplicity(length - 1))
    return np.array(rows)


def projection_mixing(one: Field, other: Field, edges: NDArray) -> NDArray[np.float64]:
    r"""What the projection of the templates adds to the mixing matrix: (bands, 3·nside).

    Let P average over a band's modes, and let ⟨f, g⟩_ℓ sum the products of two maps' harmonics at ℓ. With
    M = W - Σ b bᵀ for one field and M' = W' - Σ b' b'ᵀ for the other, M P M' has three terms beside W P W':

    .. math:: \Delta K_{b\ell} = \sum_{kl} (b_k P b'_l)\, \langle b_k, b'_l \rangle_\ell
        - \sum_k \langle b_k, W' P b_k \rangle_\ell - \sum_l \langle b'_l, W P b'_l \rangle_\ell
    """
    sphere = one.sphere
    wide = Sphere(sphere.nside, PIXELISED_LENGTH * sphere.nside - 1)
    first = _template_harmonics(one, wide)
    second = first if other is one else _template_harmonics(other, wide)
    rows = []
    for low, high in pairwise(edges):
        in_band = (low <= sphere.ell) & (sphere.ell < high)
        average = np.where(in_band, 1 / (high**2 - low**2), 0).astype(np.float32)  # P

        overlaps = first.narrow * average @ second.narrow.T
        both_projected = np.einsum("km,km->m", first.wide, overlaps @ second.wide)
        first_projected = _one_side_projected(first, average, other, wide)
        second_projected = (
            first_projected if other is one else _one_side_projected(second, average, one, wide)
        )
        rows.append(np.bincount(wide.ell, both_projected - first_projected - second_projected))
    return np.array(rows)


@dataclass(frozen=True)
class _TemplateHarmonics:
    narrow: NDArray  # Ω Yᵀ b_k up to the bands' limit, (k, modes)
    wide: NDArray  # Yᵀ b_k up to the windows' limit, (k, more modes)


def _template_harmonics(field: Field, wide: Sphere) -> _TemplateHarmonics:
    return _TemplateHarmonics(
        np.array([field.analysis(template) for template in field.templates]),
        np.array([field.analysis(template, wide) for template in field.templates]) / wide.area,
    )


def _one_side_projected(
    templates: _TemplateHarmonics, average: NDArray, other: Field, wide: Sphere
) -> NDArray:
    """Σ_k b_k · (W' P b_k) for each mode of `wide`."""
    total = np.zeros(wide.size, np.float32)
    for narrow, whole in zip(templates.narrow, templates.wide, strict=True):
        filtered = other.sphere.synthesis(average * narrow)[other.pixels]
        total += whole * other.analysis(other.weight * filtered, wide)
    return total
