r"""The pseudo-C_ℓ estimator of bandpowers, with templates projected out.

The pseudo-spectrum of two fields is the cross-spectrum of their weighted maps M d (see `fields.Field`). It is
quadratic in the data, so its mean over each band b is exactly linear in the true spectrum:

.. math:: \langle \tilde C_b \rangle = \sum_\ell K_{b\ell}\, C_\ell + \tilde N_b

K is the mixing matrix, which holds the mode coupling of the masks and the power that the templates take.
Ñ is the noise bias. The bandpowers are U (C̃ - Ñ), where U undoes the mixing between the bands, and their
windows are U K.

See Hivon et al. (2002) for the method, Elsner, Leistedt & Peiris (2017) for the projection, and Alonso,
Sanchez & Slosar (2019) for the windows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement, pairwise

import numpy as np
import transformcl
from numpy.typing import NDArray

from galdens.spectra.fields import Field, GalaxyField
from galdens.spectra.tools import band_powers, correlation_function, multiplicity
from galdens.sphere.transforms import Sphere
from galdens.theory import pixel_window

# The windows' lengths, over nside. A map holds modes up to about 3·nside, and its pixels alias the power of
# the true sky from near 6·nside.
PIXELISED_LENGTH = 3
THEORY_LENGTH = 8
# From this condition number on, undoing the mixing would amplify the noise, and the bands are left coupled.
_ILL_POSED = 20
# A band that responds less than this, relative to the strongest, is scaled as if it responded so much.
_LEAST_RESPONSE = 1e-6


def mask_mixing(mask_cl: NDArray, edges: NDArray) -> NDArray[np.float64]:
    r"""The mode coupling of two masks, from their cross-spectrum: (bands, len(mask_cl)).

    A weighted map's correlation function is the field's times the mask's. The coupling is symmetric in its
    two multipoles, so a band's whole row follows from coupling the band's own top hat h_b:

    .. math:: K_{b\ell} = (2\ell + 1)\, C_\ell[\,\xi_{h_b}\, \xi_\mathrm{mask}],
        \qquad h_b = 1 / (\text{the modes in } b)
    """
    length = len(mask_cl)
    angles = 2 * length  # enough for the product of two functions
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


def white_noise_bias(one: Field, other: Field, noise: NDArray) -> float:
    r"""The pseudo-spectrum of noise that is independent between pixels, before any projection.

    .. math:: \tilde N = \frac{\Omega^2}{4\pi} \sum_p W_p W'_p N_p

    `noise` is the covariance N of the two fields' noise, on the pixels of `one`.
    """
    other_weight = one.weight if other is one else other.on_sky(other.weight)[one.pixels]
    total = np.sum(one.weight * other_weight * noise, dtype=float)
    return float(total * one.sphere.area**2 / (4 * np.pi))


def projection_noise_bias(one: Field, other: Field, noise: NDArray) -> NDArray[np.float64]:
    r"""What the projection of the templates adds to `white_noise_bias`, at each ℓ: (lmax + 1,).

    .. math:: \Delta\tilde N_\ell = \sum_{kl} (b_k N b'_l)\, C_\ell[b_k, b'_l]
        - \sum_k C_\ell[b_k, W' N b_k] - \sum_l C_\ell[b'_l, W N b'_l]
    """
    sphere = one.sphere
    noise_map = one.on_sky(noise)
    products = np.zeros(sphere.size)
    harmonics = []
    for field, opposite in ((one, other), (other, one)):
        weighted_noise = (opposite.on_sky(opposite.weight) * noise_map)[field.pixels]
        harmonics.append(np.array([field.analysis(template) for template in field.templates]))
        for template, coefficients in zip(field.templates, harmonics[-1], strict=True):
            products -= coefficients * field.analysis(weighted_noise * template)

    overlaps = np.array([one.templates @ (other.on_sky(b) * noise_map)[one.pixels] for b in other.templates])
    products += np.einsum("km,km->m", harmonics[0], overlaps.T @ harmonics[1])
    return np.bincount(sphere.ell, products) / multiplicity(sphere.lmax)


def unmixing_matrix(mixing: NDArray, edges: NDArray) -> NDArray[np.float64]:
    """U, (bands, bands): the inverse of the mixing between the bands, for a spectrum that is level in each.

    Where the sky is too small to tell the bands apart, U only scales each band.
    """
    binned = np.add.reduceat(mixing[:, : edges[-1]], edges[:-1], axis=1)
    least = max(_LEAST_RESPONSE * np.abs(binned).max(), np.finfo(np.float32).tiny)
    scales = 1 / np.maximum(np.abs(binned).sum(axis=1), least)
    if np.linalg.cond(scales[:, None] * binned) < _ILL_POSED:
        return np.linalg.inv(binned)
    return np.diag(scales)


@dataclass(frozen=True)
class Response:
    """How the bandpowers of one pair of fields follow from the sky.

    Attributes
    ----------
    unmixing : (bands, bands) array
    windows : (bands, 3·nside) array
        Their response to the spectrum of the pixelised fields.
    theory_windows : (bands, 8·nside) array
        Their response to the spectrum of the fields themselves.
    """

    unmixing: NDArray[np.float64]
    windows: NDArray[np.float64]
    theory_windows: NDArray[np.float64]


def response(one: Field, other: Field, mask_cl: NDArray, edges: NDArray) -> Response:
    """The unmixing matrix and the windows of two fields, whose weights have the cross-spectrum `mask_cl`."""
    nside = one.sphere.nside
    length = PIXELISED_LENGTH * nside
    by_mask = mask_mixing(mask_cl, edges)[:, : THEORY_LENGTH * nside]
    mixing = by_mask.copy()
    mixing[:, :length] += projection_mixing(one, other, edges)

    # A map's spectrum runs on level beyond 3·nside, as far as the map has modes of its own. The last
    # multipole stands for them: it takes what is missing from the response to white noise.
    white_response = white_noise_bias(one, other, np.full(len(one.pixels), 1 / one.sphere.area))
    missing = white_response - by_mask[:, :length].sum(axis=1)
    at_most = np.abs(by_mask[:, length:].sum(axis=1))
    pixelised = mixing[:, :length].copy()
    pixelised[:, -1] += np.clip(missing, -at_most, at_most)

    unmixing = unmixing_matrix(mixing, edges)
    return Response(unmixing, unmixing @ pixelised, unmixing @ mixing * _pixel_window(nside) ** 2)


@lru_cache(maxsize=4)
def _pixel_window(nside: int) -> NDArray[np.float64]:
    return pixel_window(nside, THEORY_LENGTH * nside - 1)


def cross_spectrum(sphere: Sphere, one: NDArray, other: NDArray) -> NDArray[np.float64]:
    """The cross-spectrum (lmax + 1,) of two sets of packed harmonics."""
    return np.bincount(sphere.ell, one * other) / multiplicity(sphere.lmax)


class Estimator:
    """Turns the fields' counts into the bandpowers of all pairs of fields, in one row."""

    def __init__(self, fields: Sequence[GalaxyField], edges: NDArray) -> None:
        self.fields = fields
        self.edges = edges
        self.sphere = fields[0].sphere
        self.pairs = list(combinations_with_replacement(range(len(fields)), 2))

        # A band at ℓ responds to the sky at ℓ' through the masks' multipoles up to ℓ + ℓ'.
        wide = Sphere(self.sphere.nside, self.sphere.lmax + THEORY_LENGTH * self.sphere.nside)
        masks = [field.analysis(field.weight, wide) for field in fields]
        self.responses = [
            response(fields[i], fields[j], cross_spectrum(wide, masks[i], masks[j]), edges)
            for i, j in self.pairs
        ]
        self.windows = np.vstack([each.windows for each in self.responses])
        self.theory_windows = np.vstack([each.theory_windows for each in self.responses])
        self.projected_noise = [projection_noise_bias(field, field, 1 / field.expected) for field in fields]

    def __call__(self, counts: Sequence[NDArray]) -> NDArray[np.float64]:
        expected = [field.normalised(each) for field, each in zip(self.fields, counts, strict=True)]
        harmonics = [field.harmonics(counts[i] / expected[i] - 1) for i, field in enumerate(self.fields)]
        powers = []
        for (i, j), each in zip(self.pairs, self.responses, strict=True):
            pseudo = cross_spectrum(self.sphere, harmonics[i], harmonics[j])
            if i == j:
                pseudo -= white_noise_bias(self.fields[i], self.fields[i], counts[i] / expected[i] ** 2)
                pseudo -= self.projected_noise[i]
            powers.append(each.unmixing @ band_powers(pseudo, self.edges))
        return np.concatenate(powers)
