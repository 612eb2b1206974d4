r"""What the projection of the templates takes from a pseudo-spectrum.

Let F multiply each mode by a factor F_ℓ, and let ⟨f, g⟩_ℓ sum the products of two maps' harmonics at ℓ. With
M = W - Σ b bᵀ for one field and M' = W' - Σ b' b'ᵀ for the other, M F M' has three terms beside W F W':

.. math:: \Delta_\ell[F] = \sum_{kl} (b_k F b'_l)\, \langle b_k, b'_l \rangle_\ell
    - \sum_k \langle b_k, W' F b_k \rangle_\ell - \sum_l \langle b'_l, W F b'_l \rangle_\ell

If F averages over a band, Δ_ℓ is the change of that band's row of the mixing matrix. If F is a spectrum, it
is the change of its pseudo-spectrum, summed over m. Either takes two transforms for each template.

The lowest bands lose much of their power, and get their own rows, on a grid that is just fine enough. The
others lose a few per cent at most, and hardly more for one spectrum than for another, so one fiducial
spectrum gives the share that each of them loses (Elsner, Leistedt & Peiris 2017).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from galdens.runtime.stages import Stages
from galdens.spectra.fields import PIXELISED_LENGTH, Field, cached_pixel_window, sky_fraction
from galdens.spectra.tools import Pair, band_powers, multiplicity
from galdens.sphere.harmonics import filtered, sum_over_m, truncated
from galdens.sphere.patches import Patch
from galdens.sphere.pixels import parents

# A band gets its own row if fewer modes than this lie below it on the observed sky, for each template.
_MODES_A_TEMPLATE = 12
_LEAST_MODES = 100
_CHEAP_NSIDE = 16  # up to which every band does. No row's grid is coarser
_KERNEL_WIDTHS = 3  # nor has it an nside below this many widths of the footprint's kernel
_FIDUCIAL_TURNOVER = 5  # the fiducial spectrum is 1 / (ℓ + this)


@dataclass(frozen=True)
class Projection:
    """The change of one pair's mixing matrix."""

    rows: list[NDArray[np.float64]]  # of the lowest bands
    loss: NDArray[np.float64]  # the change of the fiducial spectrum's pseudo-spectrum, in every band
    fiducial: NDArray[np.float64]

    def change(self, by_mask: NDArray) -> NDArray[np.float64]:
        """What to add to the masks' mixing matrix (bands, length)."""
        coupled = by_mask[:, : len(self.fiducial)] @ self.fiducial
        share = np.divide(self.loss, coupled, out=np.zeros(len(coupled)), where=coupled > 0)
        change = share.clip(-1, 1)[:, None] * by_mask
        for band, row in enumerate(self.rows):
            change[band, : len(row)] = row
        return change


class Projector:
    """The projections of these pairs of fields, in the bands with these `edges`.

    Below `lmin` only the auto-spectra need theirs, for the model of the mocks.
    """

    def __init__(self, fields: Sequence[Field], pairs: Sequence[Pair], edges: NDArray, lmin: int) -> None:
        self.lmin = lmin
        self.fields = fields
        self.pairs = pairs
        self.edges = edges
        self.sphere = fields[0].sphere
        self._grids = self._grids_of_rows()
        reach = max([self.sphere.lmax, *map(self._reach, self._grids)])
        self._templates = [
            np.array([self._analysis(field, template, reach) for template in field.templates])
            for field in fields
        ]

    def _grids_of_rows(self) -> list[int]:
        """The nside on which each of the lowest bands gets its own row."""
        nside = self.sphere.nside
        templates = max(len(field.templates) for field in self.fields)
        plain = templates == 1 and not self.fields[0].pixel_free
        if plain or nside <= _CHEAP_NSIDE:
            return [nside] * (len(self.edges) - 1)
        share = min(sky_fraction(field, field) for field in self.fields)
        most_modes = max(_MODES_A_TEMPLATE * templates, _LEAST_MODES)
        width = math.sqrt(math.pi / share)  # of the footprint's kernel in ℓ
        grids = []
        for low, high in pairwise(self.edges):
            if low**2 * share < most_modes:
                least = min(max(high, _CHEAP_NSIDE, math.ceil(_KERNEL_WIDTHS * width)), nside)
                grids.append(next(n for n in range(least, nside + 1) if nside % n == 0))
        return grids

    def _reach(self, nside: int) -> int:
        """The last multipole of a row on this grid. The fiducial spectrum's loss serves beyond it."""
        return PIXELISED_LENGTH * nside - 1 if nside == self.sphere.nside else 2 * nside

    def _analysis(self, field: Field, values: NDArray, lmax: int) -> NDArray[np.float32]:
        """The harmonics of a map of a field, as they would be without its grid if the field has no pixels."""
        harmonics = field.analysis(values, lmax)
        if field.pixel_free:
            return filtered(harmonics, 1 / cached_pixel_window(self.sphere.nside, lmax + 1))
        return harmonics

    def projections(self, stages: Stages) -> dict[Pair, Projection]:
        """The change of each pair's mixing matrix."""
        lmax = self.sphere.lmax
        fiducial = 1 / (np.arange(lmax + 1) + _FIDUCIAL_TURNOVER)
        jobs = []
        for nside, (low, high) in zip(self._grids, pairwise(self.edges), strict=False):
            average = np.where(np.arange(high) >= low, 1 / (high**2 - low**2), 0)
            jobs.append((average, nside, self._reach(nside)))
        rows = len(jobs)
        if rows < len(self.edges) - 1:
            jobs.append((fiducial, self.sphere.nside, lmax))

        found = [{pair: np.zeros(reach + 1) for pair in self.pairs} for _, _, reach in jobs]
        steps = [(job, i) for job in range(len(jobs)) for i in range(len(self.fields))]
        weights = {nside: [self._weight(each, nside) for each in self.fields] for _, nside, _ in jobs}
        for job, i in stages.through("templates", steps):
            factors, nside, reach = jobs[job]
            for pair, change in self._terms_of(i, factors, weights[nside], reach).items():
                found[job][pair] += change

        projections = {}
        for pair in self.pairs:
            loss = np.zeros(len(self.edges) - 1)
            if rows < len(jobs):
                loss = band_powers(found[-1][pair] / multiplicity(lmax), self.edges)
            projections[pair] = Projection([each[pair] for each in found[:rows]], loss, fiducial)
        return projections

    def _weight(self, field: Field, nside: int) -> tuple[Patch, NDArray[np.float32]]:
        """A field's pixels and its W, on a grid that is no finer than its own."""
        if nside == self.sphere.nside:
            return field.patch, field.weight
        pixels, places = np.unique(parents(field.pixels, self.sphere.nside, nside), return_inverse=True)
        weight = np.bincount(places, field.weight) * (nside / self.sphere.nside) ** 2
        return Patch(nside, pixels), weight.astype(np.float32)

    def _terms_of(
        self, i: int, factors: NDArray, weights: Sequence[tuple[Patch, NDArray]], reach: int
    ) -> dict[Pair, NDArray]:
        """The terms of Δ_ℓ[F], up to ℓ = `reach`, that the templates of field i give to each of its pairs."""
        narrow = filtered(truncated(self._templates[i], len(factors) - 1), factors)
        wide = truncated(self._templates[i], reach) / self.sphere.area
        partners = {pair: sum(pair) - i for pair in self.pairs if i in pair}
        if len(factors) <= self.lmin:
            partners = {pair: j for pair, j in partners.items() if j == i}
        if not partners:
            return {}

        # F b_k is synthesised once, wherever any partner has weight.
        patches = {j: weights[j][0] for j in partners.values()}
        union = Patch.union(list(patches.values()))
        places = {j: union.places_of(patch.pixels) for j, patch in patches.items()}
        one_side = {j: np.zeros(wide.shape[1], np.float32) for j in patches}
        for each_narrow, each_wide in zip(narrow, wide, strict=True):
            smoothed = union.synthesis(each_narrow)
            for j, patch in patches.items():
                one_side[j] += each_wide * patch.analysis(weights[j][1] * smoothed[places[j]], reach)

        terms = {}
        for pair, j in partners.items():
            products = -2 * one_side[j] if j == i else -one_side[j]
            if i == pair[0]:
                overlaps = narrow @ truncated(self._templates[j], len(factors) - 1).T / self.sphere.area
                products += np.einsum("km,km->m", wide, overlaps @ truncated(self._templates[j], reach))
            terms[pair] = sum_over_m(products)
        return terms

    def noise_bias(self, i: int, j: int, noise: NDArray) -> NDArray[np.float64]:
        r"""What the projection adds to the pseudo-spectrum of white noise, at each ℓ: (lmax + 1,).

        .. math:: \Delta\tilde N_\ell = \sum_{kl} (b_k N b'_l)\, C_\ell[b_k, b'_l]
            - \sum_k C_\ell[b_k, W' N b_k] - \sum_l C_\ell[b'_l, W N b'_l]

        `noise` is the covariance N of the two fields' noise, on the pixels of field i.
        """
        lmax = self.sphere.lmax
        one, other = self.fields[i], self.fields[j]
        first, second = (truncated(self._templates[k], lmax) for k in (i, j))

        def one_side(field: Field, harmonics: NDArray, opposite: Field) -> NDArray:
            weighted_noise = opposite.on_pixels_of(field, opposite.weight) * one.on_pixels_of(field, noise)
            total = np.zeros(self.sphere.size)
            for template, each in zip(field.templates, harmonics, strict=True):
                total += each * self._analysis(field, weighted_noise * template, lmax)
            return total

        products = -one_side(one, first, other)
        products += products if i == j else -one_side(other, second, one)
        overlaps = (one.templates * noise) @ other.on_pixels_of(one, other.templates).T
        products += np.einsum("km,km->m", first, overlaps @ second)
        return sum_over_m(products) / multiplicity(lmax)
