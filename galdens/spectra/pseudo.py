r"""The pseudo-C_ℓ estimator of bandpowers, with templates projected out.

The pseudo-spectrum of two fields is the cross-spectrum of their weighted maps M d (see `fields.Field`). It is
quadratic in the data, so its mean over each band b is exactly linear in the true spectrum:

.. math:: \langle \tilde C_b \rangle = \sum_\ell K_{b\ell}\, C_\ell + \tilde N_b

K is the mixing matrix (see `mixing`), and Ñ is the noise bias (see `noise`).
The bandpowers are U (C̃ - Ñ), where U undoes the mixing between the bands, and their
windows are U K.

See Hivon et al. (2002) for the method, Elsner, Leistedt & Peiris (2017) for the projection, and Alonso,
Sanchez & Slosar (2019) for the windows.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.spectra.fields import Counts, Field, GalaxyField, error_covariance
from galdens.spectra.mixing import mixing_matrices
from galdens.spectra.noise import error_share, noise_estimate
from galdens.spectra.tools import band_edges, band_powers, cross_spectrum, multiplicity

# From this condition number on, undoing the mixing would amplify the noise, and the bands are left coupled.
_ILL_POSED = 20
# A band that responds less than this, relative to the strongest, is scaled as if it responded so much.
_LEAST_RESPONSE = 1e-6


def white_noise_bias(one: Field, other: Field, noise: NDArray) -> float:
    r"""The pseudo-spectrum of noise that is independent between pixels, before any projection.

    .. math:: \tilde N = \frac{\Omega^2}{4\pi} \sum_p W_p W'_p N_p

    `noise` is the covariance N of the two fields' noise, on the pixels of `one`.
    """
    other_weight = other.on_pixels_of(one, other.weight)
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
    least = max(_LEAST_RESPONSE * np.abs(binned).max(), np.finfo(float).tiny)
    scales = 1 / np.maximum(np.abs(binned).sum(axis=1), least)
    if np.linalg.cond(scales[:, None] * binned) < _ILL_POSED:
        return np.linalg.inv(binned)
    return np.diag(scales)


class Estimator:
    """The bandpowers of some fields. The galaxy fields come first, and then any outside maps.

    Attributes
    ----------
    pairs : list of (int, int)
        The fields of each spectrum. Two outside maps are not paired, since their noise is unknown.
    unmixing : (p, p) array
        U for all spectra, whose bands follow each other in the order of `pairs`.
    windows, theory_windows : (p, 3·nside) and (p, 8·nside) arrays
        The response to the spectrum of the pixelised fields, and to that of the fields themselves.
    model_edges : array
        Bands over all multipoles, in which the mocks' model is fitted.
    mixing : dict of Mixing
        That of each pair, in bands that can be merged into both `edges` and `model_edges`.
    """

    def __init__(self, fields: Sequence[Field], edges: NDArray) -> None:
        self.fields = fields
        self.galaxies = [field for field in fields if isinstance(field, GalaxyField)]
        self.edges = edges
        self.sphere = fields[0].sphere
        every_pair = combinations_with_replacement(range(len(fields)), 2)
        self.pairs = [(i, j) for i, j in every_pair if i < len(self.galaxies)]

        self.model_edges = np.array([0, *band_edges(self.sphere.lmax, lmin=2)])
        mixings = mixing_matrices(fields, self.pairs, np.union1d(edges, self.model_edges))
        self.mixing = dict(zip(self.pairs, mixings, strict=True))

        unmixing, windows, theory_windows = [], [], []
        for (i, j), finer in self.mixing.items():
            mixing = finer.merged(edges)
            inverse = unmixing_matrix(mixing.sampled, edges)
            unmixing.append(inverse)
            windows.append(inverse @ mixing.pixelised)
            theory_windows.append(inverse @ mixing.sampled * fields[i].pixel_window * fields[j].pixel_window)
        self.unmixing = scipy.linalg.block_diag(*unmixing)
        self.windows = np.vstack(windows)
        self.theory_windows = np.vstack(theory_windows)

        self._error_shares: dict[tuple[int, int], NDArray] = {}
        self._projected_noise = np.zeros((len(fields), len(fields), self.sphere.lmax + 1))
        for i, j in self.pairs:
            noise = error_covariance(fields[i], fields[j])
            if noise is not None:
                self._error_shares[i, j] = error_share(noise)
            if i == j:
                noise = self.galaxies[i].shot_noise + (0 if noise is None else noise)
            if noise is not None:
                bias = projection_noise_bias(fields[i], fields[j], noise)
                self._projected_noise[i, j] = self._projected_noise[j, i] = bias

    def pseudo_spectra(self, harmonics: Sequence[NDArray]) -> NDArray[np.float64]:
        """C̃_ℓ of every two fields, from the harmonics of each M d: (n, n, lmax + 1)."""
        spectra = np.empty_like(self._projected_noise)
        for i, j in combinations_with_replacement(range(len(harmonics)), 2):
            spectra[i, j] = spectra[j, i] = cross_spectrum(harmonics[i], harmonics[j])
        return spectra

    def white_noise(self, counts: Sequence[Counts]) -> NDArray[np.float64]:
        """The `white_noise_bias` of every two fields, as the galaxy fields' counts give it: (n, n)."""
        levels = np.zeros((len(self.fields),) * 2)
        for i, j in self.pairs:
            share = self._error_shares.get((i, j))
            if i == j and share is None:
                noise = counts[i].shot_noise
            elif share is None:
                continue
            elif i == j:
                noise = noise_estimate(counts[i].ratio, counts[i].shot_noise, share)
            else:
                noise = share * counts[i].ratio * self.fields[j].on_pixels_of(self.fields[i], counts[j].ratio)
            levels[i, j] = levels[j, i] = white_noise_bias(self.fields[i], self.fields[j], noise)
        return levels

    def noise_bias(self, counts: Sequence[Counts]) -> NDArray[np.float64]:
        """Ñ_ℓ of every two fields: (n, n, lmax + 1)."""
        return self.white_noise(counts)[..., None] + self._projected_noise

    def binned(self, spectra: NDArray) -> NDArray[np.float64]:
        """The bands of all `pairs` in one row (p,), from spectra (n, n, lmax + 1)."""
        return np.concatenate([band_powers(spectra[i, j], self.edges) for i, j in self.pairs])

    def measure(self) -> NDArray[np.float64]:
        """The bandpowers U (C̃ - Ñ) of the fields' own data, (p,)."""
        harmonics = [field.analysis(field.weighted(field.data)) for field in self.fields]
        noise = self.noise_bias([field.counts for field in self.galaxies])
        return self.unmixing @ self.binned(self.pseudo_spectra(harmonics) - noise)
