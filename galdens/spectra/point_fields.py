r"""Fields whose harmonics owe nothing to pixels: those of catalogues, and the outside maps beside them.

A catalogue's field is its galaxies less its selection function (see `systematics.point_selection`):

.. math:: f_{\ell m} = \sum_\mathrm{galaxies} w\, Y^*_{\ell m} - \sum_\mathrm{selection} a\, Y^*_{\ell m}.

Nothing is divided by a noisy number, and nothing is smoothed or aliased. The noise of a spectrum is the sum
over the points that both fields have, of the products of their weights, over 4π. The selection's own
harmonics are those of the mask. See Baleato Lizancos & White (2024), and Wolz, Alonso & Nicola (2024).

Each of these fields is also binned on a grid, as any `Field` is. The grid serves only the covariance, and the
small share of the windows that the templates take.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.catalogue import Catalogue
from galdens.frames import rotate_vectors
from galdens.skymap import SkyMap
from galdens.spectra.fields import (
    PIXELISED_LENGTH,
    CountField,
    Counts,
    Regions,
    analysis_by_region,
    cached_pixel_window,
)
from galdens.spectra.regridding import MapField
from galdens.spectra.tools import band_powers, cross_spectrum
from galdens.sphere.harmonics import filtered, rotated, truncated
from galdens.sphere.patches import Patch
from galdens.sphere.pixels import grid, parents
from galdens.sphere.points import PositionIndex, point_harmonics
from galdens.sphere.transforms import Sphere
from galdens.systematics.point_selection import PointFit, covered_galaxies, selection_of
from galdens.systematics.regression import gram, orthonormalising

HIGHEST_MULTIPOLE = 8192
# Holes in a mask couple small scales into every band, so the windows reach this many times the last one.
WINDOW_REACH = 8
# A mask's harmonics are taken to 4 times the last band, within these limits, and at least to 1.5 times it.
# Their cost grows as the cube of that, and their spectrum is extrapolated from there.
_MASK_REACH = 4
_MASK_LIMITS = (512, 2048)
_LEAST_MASK_REACH = 1.5
_FINE_OVER_LMAX = 2  # the least nside of a mask's fine pixels, over lmax: they then add under 1% of power
_FINEST_CELLS = 8  # templates are resolved up to this nside over lmax
_MOST_ABSORBED = 0.1  # of the variance of δ by the fit: a correction of first order holds no further
# The grid has at least this nside, and this many pixels on the footprint.
_LEAST_NSIDE = 16
_LEAST_PIXELS = 400


def power_of_two(least: float) -> int:
    """The first power of two that reaches a number."""
    return 1 << (math.ceil(least) - 1).bit_length()


def observed_share(catalogue: Catalogue) -> float:
    """About the share of the sky over which a catalogue's galaxies spread."""
    nside = catalogue.galaxies.coarse_nside
    return np.count_nonzero(np.bincount(grid(nside).vec2pix(catalogue.galaxies.vectors))) / (12 * nside**2)


def sphere_for(catalogues: Sequence[Catalogue], lmax: int) -> Sphere:
    """The coarsest grid that serves bands up to `lmax`."""
    share = min(observed_share(each) for each in catalogues)
    nside = power_of_two(max(lmax / 2, _LEAST_NSIDE, math.sqrt(_LEAST_PIXELS / (12 * share))))
    return Sphere(nside, max(lmax, nside))


def mask_lmax(lmax: int) -> int:
    """The last multipole of a mask that is computed, for bands up to `lmax`."""
    affordable = max(np.clip(_MASK_REACH * lmax, *_MASK_LIMITS), _LEAST_MASK_REACH * lmax)
    return int(min(affordable, (WINDOW_REACH + 1) * lmax))


class _Noisy(NamedTuple):
    """Points that have shot noise. Each stands for as many as its multiplicity, with its weight each."""

    positions: PositionIndex
    weights: NDArray[np.float64]
    multiplicities: NDArray[np.float64]

    def shared_with(self, other: "_Noisy") -> float:
        """Σ w w' over the points that both have."""
        mine, theirs = self.positions.matches(other.positions)
        number = np.minimum(self.multiplicities[mine], other.multiplicities[theirs])
        return float(np.sum(number * self.weights[mine] * other.weights[theirs]))


class PointField(CountField):
    """A catalogue's galaxies less its selection function, which is also its weight W.

    Attributes
    ----------
    fit : Fit
        The regression in coarse pixels, for the null tests.
    """

    pixel_free = True

    def __init__(self, catalogue: Catalogue, sphere: Sphere, *, dipole: bool = False) -> None:
        self.mock = catalogue.mock
        self._galaxies = covered_galaxies(catalogue)
        self._selection = selection_of(catalogue, _fine_nside(catalogue, sphere))
        fit = PointFit(
            catalogue, self._galaxies, self._selection, _cell_nside(catalogue, sphere), dipole=dipole
        )
        self.fit = fit.coarse
        self._selection_weights = fit.weights

        # A galaxy in a pixel that holds none of the selection joins the next pixel that does.
        of_cells = parents(fit.pixels, fit.nside, sphere.nside)
        patch = Patch.holding(sphere.nside, of_cells[fit.expected > 0])
        places = patch.places_of(of_cells).astype(np.int32)
        self._galaxy_places = places[fit.galaxy_cells]
        self._selection_places = places[fit.selection_cells]
        expected = np.bincount(places, fit.expected)
        super().__init__(sphere, patch.pixels, expected, np.ones((1, expected.size), np.float32))
        self._unit = sphere.area / self.scale  # of a point's weight, in which its pixel has the weight W
        self._bin(expected)

        # The terms are made orthonormal in the cells, so what they hold within a pixel is not counted twice.
        cell_weight = fit.expected / self.scale
        in_pixels = [np.bincount(places, cell_weight * each, expected.size) for each in fit.maps]
        self.templates = (orthonormalising(gram(fit.maps, cell_weight)) @ in_pixels).astype(np.float32)

        # The clustering p that the fit absorbs stays in W, and makes W² too large by 1 + ⟨p²⟩.
        absorbed = min(self.fit.absorbed_variance, _MOST_ABSORBED)
        self.transfer = np.full(WINDOW_REACH * sphere.lmax, (1 + absorbed) ** -0.5)

        self._mask = self._of_selection(slice(None), mask_lmax(sphere.lmax))
        self._harmonics = self._of_galaxies(slice(None)) - truncated(self._mask, sphere.lmax)
        self.signal = self._typical_signal()

    def _typical_signal(self) -> float:
        """The spectrum in the middle third of the multipoles, less the noise, over the pixel's area."""
        lmax = self.sphere.lmax
        (power,) = band_powers(cross_spectrum(self._harmonics, self._harmonics), [lmax // 3, 2 * lmax // 3])
        squares = self.weight.astype(float) ** 2
        as_white_noise = power * 4 * np.pi / self.sphere.area**2  # the Σ W² N that would give that power
        return max(as_white_noise - squares @ self.shot_noise, 0) / squares.sum()

    def _bin(self, expected: NDArray) -> None:
        """Set the data and the noise on the grid, from the weighted galaxies that each pixel expects."""
        galaxies = self._galaxies

        def moment(power: int) -> tuple[NDArray, NDArray]:
            """Σ wᵏ over each pixel's galaxies, and Σ (-a)ᵏ over its randoms."""
            values = galaxies.multiplicities * galaxies.weights**power
            of_galaxies = np.bincount(self._galaxy_places, values, expected.size)
            if not self._selection.noisy:
                return of_galaxies, np.zeros(expected.size)
            return of_galaxies, np.bincount(self._selection_places, (-self._selection_weights) ** power)

        counts, _ = moment(1)
        squares, squares_of_randoms = moment(2)
        ratio = counts / expected
        self.data = (ratio - 1).astype(np.float32)
        noise = (squares + squares_of_randoms) / expected**2
        self.counts = Counts(ratio.astype(np.float32), noise.astype(np.float32))
        self._third_cumulant = sum(moment(3)) / expected**3
        self.error = np.zeros(expected.size)
        self.mean_weight = (expected / expected.sum()).astype(np.float32)

        # On a uniform sky Σ w² is the expected Σ w times their ratio, which is measured in coarse pixels.
        coarse = parents(self.pixels, self.sphere.nside, min(self.fit.survey.nside, self.sphere.nside))
        overall = squares.sum() / counts.sum()
        typical = (np.bincount(coarse, squares) + overall**2) / (np.bincount(coarse, counts) + overall)
        self.shot_noise = ((expected * typical[coarse] + squares_of_randoms) / expected**2).astype(np.float32)

    def _of_galaxies(self, rows: NDArray | slice) -> NDArray[np.float32]:
        galaxies = self._galaxies
        weights = self._unit * galaxies.weights[rows] * galaxies.multiplicities[rows]
        return point_harmonics(galaxies.vectors[rows], weights, self.sphere.lmax)

    def _of_selection(self, rows: NDArray | slice, lmax: int) -> NDArray[np.float32]:
        selection = self._selection
        harmonics = point_harmonics(selection.vectors[rows], self._unit * self._selection_weights[rows], lmax)
        if not selection.nside:
            return harmonics
        # A level pixel is its centre, smoothed. Of a finer mask, the pixels' means are the smoothed ones.
        window = cached_pixel_window(selection.nside, lmax + 1)
        return filtered(harmonics, window if selection.level else 1 / window)

    def harmonics(self) -> NDArray[np.float32]:
        return self._harmonics

    def mask_harmonics(self, lmax: int) -> NDArray[np.float32]:
        return self._mask

    def regional_harmonics(self, regions: Regions, count: int) -> Iterator[NDArray[np.float32]]:
        numbers = regions(self.patch.vectors).astype(np.int16)
        of_galaxies, of_selection = numbers[self._galaxy_places], numbers[self._selection_places]
        for number in range(count):
            selection = self._of_selection(np.flatnonzero(of_selection == number), self.sphere.lmax)
            yield self._of_galaxies(np.flatnonzero(of_galaxies == number)) - selection

    def moments(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The sums over a pixel's pairs and triples of distinct points."""
        data, noise = self.data.astype(float), self.counts.shot_noise.astype(float)
        return data**2 - noise, data**3 - 3 * data * noise + 2 * self._third_cumulant

    def shared_shot_noise(self, other: CountField) -> float:
        assert isinstance(other, PointField)
        of_galaxies = self._noisy_galaxies.shared_with(other._noisy_galaxies)
        return of_galaxies * self._unit * other._unit / (4 * np.pi) + self.mask_noise(other)

    def mask_noise(self, other: "PointField") -> float:
        """The white spectrum that the randoms of both fields add to that of their masks."""
        if not (self._selection.noisy and other._selection.noisy):
            return 0.0
        if other._selection.vectors is self._selection.vectors:
            total = self._selection_weights @ other._selection_weights
        else:
            total = self._noisy_randoms.shared_with(other._noisy_randoms)
        return float(total * self._unit * other._unit / (4 * np.pi))

    @cached_property
    def _noisy_galaxies(self) -> _Noisy:
        galaxies = self._galaxies
        return _Noisy(PositionIndex(galaxies.vectors), galaxies.weights, galaxies.multiplicities)

    @cached_property
    def _noisy_randoms(self) -> _Noisy:
        weights = self._selection_weights
        return _Noisy(PositionIndex(self._selection.vectors), weights, np.broadcast_to(1.0, weights.shape))


def _finest(catalogue: Catalogue) -> int:
    """The resolution that the templates need. Those of another frame need twice their own."""
    templates = catalogue.templates.values()
    needed = [each.nside if each.frame == catalogue.frame else 2 * each.nside for each in templates]
    return power_of_two(max(needed, default=1))


def _fine_nside(catalogue: Catalogue, sphere: Sphere) -> int:
    """The resolution of the pixels that stand for the masks."""
    for_harmonics = power_of_two(max(_FINE_OVER_LMAX * sphere.lmax, mask_lmax(sphere.lmax) / 2))
    of_templates = max((each.nside for each in catalogue.templates.values()), default=1)
    return max(for_harmonics, power_of_two(of_templates), _cell_nside(catalogue, sphere))


def _cell_nside(catalogue: Catalogue, sphere: Sphere) -> int:
    """The resolution at which the templates are fitted."""
    return max(sphere.nside, min(_finest(catalogue), power_of_two(_FINEST_CELLS * sphere.lmax)))


class RotatedMapField(MapField):
    """An outside map whose harmonics are taken in its own pixels, and then rotated to the catalogues' frame.

    Its bandpowers are those of the sky: its beam and its pixel window are both undone.
    """

    def __init__(self, sky: SkyMap, sphere: Sphere, frame: str) -> None:
        super().__init__(sky, sphere.nside, frame, sphere.lmax)
        self.pixel_free = True
        self._frames = sky.frame, frame
        self._own = Patch(sky.nside, np.flatnonzero(sky.mask))
        self._own_weight = sky.mask[self._own.pixels] / self.scale
        values = sky.values[self._own.pixels]
        self._own_data = (
            self._own_weight * (values - np.average(values, weights=self._own_weight)) / self.unit
        )

        length = WINDOW_REACH * sphere.lmax
        self.pixel_window = np.ones(length)
        self.transfer = sky.beam_window(length - 1) / self.unit
        held = min(PIXELISED_LENGTH * sky.nside, length)  # finer scales are not in the map
        self.transfer[held:] = 0
        if sky.pixel_window:
            self.transfer[:held] *= cached_pixel_window(sky.nside, held)

    def harmonics(self) -> NDArray[np.float32]:
        return rotated(self._own.analysis(self._own_data, self.sphere.lmax), *self._frames)

    def mask_harmonics(self, lmax: int) -> NDArray[np.float32]:
        known = min(mask_lmax(self.sphere.lmax), PIXELISED_LENGTH * self._own.nside)
        return rotated(self._own.analysis(self._own_weight, known), *self._frames)

    def regional_harmonics(self, regions: Regions, count: int) -> Iterator[NDArray[np.float32]]:
        cells = grid(self.sphere.nside)  # the regions are made of the grid's pixels
        numbers = regions(cells.pix2vec(cells.vec2pix(rotate_vectors(self._own.vectors, *self._frames))))
        for each in analysis_by_region(self._own, self._own_data, numbers, count, self.sphere.lmax):
            yield rotated(each, *self._frames)
