r"""The selection function of a catalogue, as weighted points: what a sky with no clustering would give.

The points are the randoms or, without any, the centres of fine pixels of the masks. Their weights a are
scaled to the galaxies' weights w, and multiplied by the response exp(Σ β t) to the templates, such that

.. math:: \sum_\mathrm{galaxies} w\, t = \sum_\mathrm{selection} a\, t \quad \text{for every term } t.

So the difference of the two sets of points has the mean count and the templates projected out.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.catalogue import Catalogue, Points, TemplateMap
from galdens.errors import InputError
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.fine_pixels import is_resolved, observed_pixels, outline
from galdens.sphere.pixels import grid, parents
from galdens.sphere.points import is_regular
from galdens.survey import Survey
from galdens.systematics.completeness_noise import combined_variance
from galdens.systematics.regression import fit_selection, regress, same_terms
from galdens.systematics.weights import Binned, WeightSums, select

_BYTES_A_FINE_PIXEL = 130
_BYTES_A_TERM = 16  # in each cell
# The responses to the templates are chosen in the coarsest pixels of which this many are observed.
_PIXELS_OF_CHOICE = 2500
_MOST_UNDEFINED = 0.01  # of the observed sky, as along its edge, on which a template may have no value
_STRAY = 1e-9  # the galaxies that a cell expects if it has no point of the selection


@dataclass(frozen=True)
class Selection:
    """The points of a selection function, before any scaling.

    `nside` is that of the pixels which they stand for, and 0 for randoms. `level` says whether the
    completeness is level within each of those, and `noisy` whether the points have shot noise.
    """

    vectors: NDArray[np.float64]
    weights: NDArray[np.float64]
    nside: int = 0
    level: bool = False
    noisy: bool = False


def selection_of(catalogue: Catalogue, nside: int) -> Selection:
    """The randoms or, without any, the masks in pixels of this resolution."""
    if catalogue.randoms is not None:
        randoms = catalogue.randoms
        return Selection(randoms.vectors, randoms.weights, noisy=not is_regular(randoms.vectors))

    coarse, cells = outline(catalogue.footprint, nside)
    check_fits_in_memory(
        _BYTES_A_FINE_PIXEL * cells.size * (nside // coarse) ** 2,
        f"the footprint of {catalogue.name}, at the nside {nside} that these bands need,",
        "end the bands at a lower ℓ (--edges), or give --randoms",
    )
    pixels, shares = observed_pixels(catalogue.footprint, nside)
    return Selection(grid(nside).pix2vec(pixels), shares, nside, is_resolved(catalogue.footprint, nside))


def covered_galaxies(catalogue: Catalogue) -> Points:
    """The galaxies that count: not those of weight 0, nor those in a coarse pixel that has no randoms."""
    galaxies = catalogue.galaxies
    kept = galaxies.weights > 0
    if catalogue.randoms is not None:
        nside = galaxies.coarse_nside
        randoms = catalogue.randoms
        area = np.bincount(grid(nside).vec2pix(randoms.vectors), randoms.weights, 12 * nside**2)
        kept &= area[grid(nside).vec2pix(galaxies.vectors)] > 0
    if not kept.any():
        raise InputError(f"no galaxy of {catalogue.name} lies among its randoms: check --randoms.")
    return galaxies if kept.all() else galaxies[kept]


@dataclass(frozen=True)
class Cells:
    """The pixels within which the templates are taken to be level, as a `regression.Sky`."""

    completeness: NDArray[np.float64]
    templates: Mapping[str, NDArray[np.float64]]

    @property
    def observed(self) -> NDArray[np.bool_]:
        """Which cells hold some of the selection."""
        return self.completeness > 0


class PointFit:
    """The regression of a catalogue's galaxies on its templates, in cells of this `nside`.

    Attributes
    ----------
    pixels : (cells,) array
        The RING pixels that hold a point of either set.
    galaxy_cells, selection_cells : arrays
        The place of each point's cell among those.
    coarse : Fit
        The regression in coarse pixels, which chose the terms, and on which the null tests are made.
    maps : (terms, cells) array
    expected : (cells,) array
        Σ a in each cell.
    weights : array
        The a of the selection's points.
    """

    def __init__(
        self, catalogue: Catalogue, galaxies: Points, selection: Selection, nside: int, *, dipole: bool
    ) -> None:
        self.nside = nside
        self._catalogue = catalogue
        self._galaxies = galaxies
        self._selection = selection
        self.pixels, self.galaxy_cells, self.selection_cells = _cells(galaxies, selection, nside)
        self._centres = grid(nside).pix2vec(self.pixels)

        area: NDArray = np.bincount(self.selection_cells, selection.weights, self.pixels.size)
        templates = {name: self._in_cells(name, each, area) for name, each in catalogue.templates.items()}
        self.coarse = fit_selection(self._coarse_survey(area, templates), dipole=dipole, generous=True)
        check_fits_in_memory(
            _BYTES_A_TERM * len(self.coarse.terms) * self.pixels.size,
            f"the regression of {catalogue.name} on its templates",
            "give fewer or coarser templates",
        )
        terms = same_terms(self.coarse.terms, Cells(area, templates), self._centres)
        self.maps = np.array([term.values for term in terms])

        counts = np.bincount(self.galaxy_cells, galaxies.weights * galaxies.multiplicities, self.pixels.size)
        typical = counts.sum() / len(galaxies)  # the regression's prior is made for a weight of 1
        uniform = np.maximum(area * len(galaxies) / area.sum(), _STRAY)
        _, fitted, _ = regress(self.maps, counts / typical, uniform, overdispersion=0)
        response = fitted / uniform
        response *= counts.sum() / (response @ area)
        self.expected = response * area
        self.weights = selection.weights * response[self.selection_cells]

    def _in_cells(self, name: str, template: TemplateMap, area: NDArray) -> NDArray[np.float64]:
        """A template's mean over the observed part of each cell."""
        frame = self._catalogue.frame
        values = template.at(self._centres, frame)
        if self.nside % template.nside or template.frame != frame:
            at_points = template.at(self._selection.vectors, frame)
            weights = np.where(np.isnan(at_points), 0, self._selection.weights)
            total = np.bincount(self.selection_cells, weights * np.nan_to_num(at_points), values.size)
            weight = np.bincount(self.selection_cells, weights, values.size)
            np.divide(total, weight, out=values, where=weight > 0)

        undefined = ~np.isfinite(values)
        share = area[undefined].sum() / area.sum()
        if share > _MOST_UNDEFINED:
            raise InputError(
                f"the template {name!r} is undefined on {share:.0%} of the observed sky: fill it in, or mask "
                "that sky with a further --mask."
            )
        values[undefined] = np.average(values[~undefined], weights=area[~undefined])
        return values

    def _coarse_survey(self, area: NDArray, templates: Mapping[str, NDArray]) -> Survey:
        """The catalogue in the pixels in which the terms are chosen."""
        galaxies = self._galaxies
        nside = min(galaxies.coarse_nside, self.nside)
        coarse = parents(self.pixels, self.nside, nside)
        while np.count_nonzero(np.bincount(coarse)) >= 4 * _PIXELS_OF_CHOICE:
            coarse = parents(coarse, nside, nside // 2)
            nside //= 2

        def summed(values: NDArray, cells: NDArray | slice = slice(None)) -> NDArray:
            return np.bincount(coarse[cells], values, 12 * nside**2)

        def of_galaxies(power: int) -> NDArray:
            return summed(galaxies.multiplicities * galaxies.weights**power, self.galaxy_cells)

        coarse_area = summed(area)
        counts = np.where(coarse_area > 0, of_galaxies(0), 0)
        randoms = None
        if self._selection.noisy:
            randoms = WeightSums(coarse_area, summed(self._selection.weights**2, self.selection_cells))
        weights = WeightSums(of_galaxies(1), of_galaxies(2)) if self._catalogue.weighted else None
        binned = select(
            Binned(counts, coarse_area / coarse_area.max(), np.zeros(counts.size)), randoms, weights
        )

        divisor = np.where(coarse_area > 0, coarse_area, np.nan)
        return Survey(
            binned.counts,
            binned.completeness,
            self._catalogue.frame,
            completeness_error=np.sqrt(combined_variance(binned.weights_variance, binned.randoms_variance)),
            templates={name: summed(area * values) / divisor for name, values in templates.items()},
            name=self._catalogue.name,
        )


def _cells(galaxies: Points, selection: Selection, nside: int) -> tuple[NDArray, NDArray, NDArray]:
    """The pixels that hold a point of either set, and the place among them of each point's pixel."""
    of_galaxies, of_selection = (grid(nside).vec2pix(each.vectors) for each in (galaxies, selection))
    first = min(of_galaxies.min(), of_selection.min())
    held = np.zeros(max(of_galaxies.max(), of_selection.max()) + 1 - first, bool)
    held[of_galaxies - first] = True
    held[of_selection - first] = True
    places = np.cumsum(held, dtype=np.int32) - 1
    return first + np.flatnonzero(held), places[of_galaxies - first], places[of_selection - first]
