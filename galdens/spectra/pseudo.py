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

from galdens.runtime.stages import Stages
from galdens.spectra.fields import CountField, Counts, Field, weight_overlap
from galdens.spectra.mixing import MaskCoupling, Mixing, mask_spectra, mixing_of, mixing_on_grid
from galdens.spectra.noise import error_share, noise_estimate
from galdens.spectra.projection import Projector
from galdens.spectra.tools import Pair, band_edges, band_powers, cross_spectrum, variance

# From this condition number on, undoing the mixing would amplify the noise, and the bands are left coupled.
_ILL_POSED = 20
# A band that responds less than this, relative to the strongest, is scaled as if it responded so much.
_LEAST_RESPONSE = 1e-6
# Two fields have no sky in common if under this share of the smaller one lies within the other.
_LEAST_OVERLAP = 0.01
_LEAST_PROJECTED = 1e-3  # of a noise that correlates less, the templates' share is nothing


def white_noise_bias(one: Field, other: Field, noise: NDArray) -> float:
    r"""The pseudo-spectrum of noise that is independent between pixels, before any projection.

    .. math:: \tilde N = \frac{\Omega^2}{4\pi} \sum_p W_p W'_p N_p

    `noise` is the covariance N of the two fields' noise, on the pixels of `one`.
    """
    other_weight = other.on_pixels_of(one, other.weight)
    total = np.sum(one.weight * other_weight * noise, dtype=float)
    return float(total * one.sphere.area**2 / (4 * np.pi))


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
    disjoint : list of (int, int)
        The pairs that have no sky in common. They are left out, unless `every_pair` is asked for.
    lengths : list of int
        The number of bands of each spectrum, which ends where one of its fields does.
    unmixing : (p, p) array
        U for all spectra, whose bands follow each other in the order of `pairs`.
    windows, theory_windows : (p, multipoles) arrays
        The response to the spectrum of the pixelised fields, and to that of the fields themselves.
    model_edges : array
        Bands over all multipoles, in which the mocks' model is fitted.
    mixing : dict of Mixing
        That of each pair, in bands that can be merged into both `edges` and `model_edges`.
    harmonics : list of arrays
        Those of each field's M d.
    noise_correlation : (g, g) array
        That of the galaxy fields' shot noise, from the points that they share.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        edges: NDArray,
        stages: Stages | None = None,
        *,
        every_pair: bool = False,
    ) -> None:
        stages = stages or Stages()
        self.fields = fields
        self.galaxies = [field for field in fields if isinstance(field, CountField)]
        self.edges = edges
        self.sphere = fields[0].sphere
        self.harmonics = [field.harmonics() for field in fields]

        all_pairs = list(combinations_with_replacement(range(len(fields)), 2))
        masks = mask_spectra(fields, all_pairs)
        overlaps = {(i, j): weight_overlap(fields[i], fields[j]) for i, j in all_pairs}
        if fields[0].pixel_free:  # two footprints may share a pixel, and no sky
            overlaps = {pair: variance(cl) for pair, cl in masks.items()}
        self.disjoint: list[Pair] = []
        self.pairs: list[Pair] = []
        for i, j in all_pairs:
            apart = overlaps[i, j] < _LEAST_OVERLAP * min(overlaps[i, i], overlaps[j, j])
            if i < len(self.galaxies):
                (self.disjoint if apart and not every_pair else self.pairs).append((i, j))
        ends = [min(fields[i].resolved, fields[j].resolved) + 1 for i, j in self.pairs]
        self.lengths = [int(np.sum(edges[1:] <= end)) for end in ends]

        self.model_edges = np.array([0, *band_edges(self.sphere.lmax, lmin=2)])
        self._fine_edges = np.union1d(edges, self.model_edges)
        projector = Projector(fields, self.pairs, self._fine_edges, edges[0])
        self._projections = projector.projections(stages)
        coupling = MaskCoupling(self._fine_edges, len(fields[0].transfer))
        self.mixing = {}
        for i, j in stages.through("windows", self.pairs):
            by_mask = coupling.matrix(masks[i, j])
            self.mixing[i, j] = mixing_of(
                fields[i], fields[j], self._fine_edges, by_mask, self._projections[i, j]
            )
        self._make_windows()
        self._measure_noise(projector, stages)

    def _make_windows(self) -> None:
        unmixing, windows, theory_windows = [], [], []
        for (i, j), length in zip(self.pairs, self.lengths, strict=True):
            edges = self.edges[: length + 1]
            mixing = self.mixing[i, j].merged(edges)
            inverse = unmixing_matrix(mixing.sampled, edges)
            unmixing.append(inverse)
            windows.append(inverse @ mixing.pixelised)
            smoothing = self.fields[i].pixel_window * self.fields[j].pixel_window
            theory_windows.append(inverse @ mixing.sampled * smoothing)
        self.unmixing = scipy.linalg.block_diag(*unmixing)
        self.windows = np.vstack(windows)
        self.theory_windows = np.vstack(theory_windows)

    def _measure_noise(self, projector: Projector, stages: Stages) -> None:
        """Set all of the noise that does not follow the counts, and so is the same in every mock."""
        self._error_shares: dict[Pair, NDArray] = {}
        self._shared_noise = np.zeros((len(self.fields),) * 2)
        self._projected_noise = np.zeros((*self._shared_noise.shape, self.sphere.lmax + 1))
        self.noise_correlation = np.eye(len(self.galaxies))
        for i, j in stages.through("noise", [(i, j) for i, j in self.pairs if j < len(self.galaxies)]):
            one, other = self.galaxies[i], self.galaxies[j]
            noise = np.sqrt(one.shot_noise * other.on_pixels_of(one, other.shot_noise))
            if i != j:
                shared = one.shared_shot_noise(other)
                correlation = min(shared / white_noise_bias(one, other, noise), 1) if shared else 0.0
                self._shared_noise[i, j] = self._shared_noise[j, i] = shared
                self.noise_correlation[i, j] = self.noise_correlation[j, i] = correlation
                noise *= correlation if correlation > _LEAST_PROJECTED else 0
            errors = one.error_covariance(other)
            if errors is not None:
                self._error_shares[i, j] = error_share(errors)
                noise += errors
            if noise.any():
                self._projected_noise[i, j] = self._projected_noise[j, i] = projector.noise_bias(i, j, noise)

    def mixing_in_mocks(self, i: int) -> Mixing:
        """The mixing of a galaxy field with itself, on its grid."""
        if self.fields[i].pixel_free:
            return mixing_on_grid(self.fields[i], self._fine_edges, self._projections[i, i])
        return self.mixing[i, i]

    def pseudo_spectra(self, harmonics: Sequence[NDArray]) -> NDArray[np.float64]:
        """C̃_ℓ of every two fields, from the harmonics of each M d: (n, n, lmax + 1)."""
        spectra = np.empty_like(self._projected_noise)
        for i, j in combinations_with_replacement(range(len(harmonics)), 2):
            spectra[i, j] = spectra[j, i] = cross_spectrum(harmonics[i], harmonics[j])
        return spectra

    def noise_map(self, i: int, j: int, counts: Sequence[Counts]) -> NDArray | None:
        """The covariance of two fields' noise on the pixels of the first, as far as their counts give it."""
        share = self._error_shares.get((i, j))
        if share is None:
            return counts[i].shot_noise if i == j else None
        if i == j:
            return noise_estimate(counts[i].ratio, counts[i].shot_noise, share)
        return share * counts[i].ratio * self.fields[j].on_pixels_of(self.fields[i], counts[j].ratio)

    def white_noise(self, counts: Sequence[Counts]) -> NDArray[np.float64]:
        """The `white_noise_bias` of every two fields: (n, n)."""
        levels = self._shared_noise.copy()
        for i, j in self.pairs:
            noise = self.noise_map(i, j, counts)
            if noise is not None:
                levels[i, j] = levels[j, i] = white_noise_bias(self.fields[i], self.fields[j], noise)
        return levels

    def noise_bias(self, counts: Sequence[Counts] | None = None) -> NDArray[np.float64]:
        """Ñ_ℓ of every two fields, (n, n, lmax + 1), for a mock's counts or for the fields' own."""
        counts = counts or [field.counts for field in self.galaxies]
        return self.white_noise(counts)[..., None] + self._projected_noise

    def binned(self, spectra: NDArray) -> NDArray[np.float64]:
        """The bands of all `pairs` in one row (p,), from spectra (n, n, lmax + 1)."""
        powers = band_powers(spectra, self.edges)
        return np.concatenate([powers[pair][:n] for pair, n in zip(self.pairs, self.lengths, strict=True)])

    def split(self, row: NDArray) -> list[NDArray]:
        """The part of a row (p,) that belongs to each spectrum."""
        return np.split(row, np.cumsum(self.lengths)[:-1])

    def measure(self) -> NDArray[np.float64]:
        """The bandpowers U (C̃ - Ñ) of the fields' own data, (p,)."""
        return self.unmixing @ self.binned(self.pseudo_spectra(self.harmonics) - self.noise_bias())
