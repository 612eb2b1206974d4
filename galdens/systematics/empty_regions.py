"""Regions that a footprint calls observed, and that the counts show not to be.

`large_empty_regions` is the quick test behind the reader's warning. `unobserved_pixels` is what `trim` cuts.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import betainc

from galdens.frames import to_angles
from galdens.sphere.pixels import coarse_pixels, grid, sum_in_cells
from galdens.survey import nside_of

# The quick test looks at cells that expect this many galaxies, or a quarter of that at the footprint's edge.
_CELL_COUNT = 12
_FINEST_QUICK_CELL = 64  # as an nside
# An empty region is larger than any void if it has this many cells, and lacks this many galaxies and this
# share of all of them.
_LEAST_CELLS = 6
_LEAST_MISSING = 100
_LEAST_SHARE = 0.01

# A cut is traced in cells that expect at least this many galaxies, so that an empty one means something.
_LEAST_EXPECTED = 8
_FINEST_CELL = 512  # as an nside
_LEAST_WINDOWS = 150  # fewer do not measure the scatter of the density
_FALSE_ALARM = 1e-4  # the chance that a clean sky has a window as empty, at one scale and under the model
_DEPLETED = 0.3  # of the typical density: a region above it was observed, if less deeply
_NEARLY_EMPTY = 0.15  # of the typical density: the core of an unobserved region is below it
_CORES_OVER_TAIL = 1.5  # in a tail that falls towards 0, the nearly empty windows are the fewer
_LOW_CHANCE = 0.01  # a depleted cell that is this improbable joins an unobserved region which it touches
_EDGE_CHANCE = 1e-3  # and one that is this improbable starts a region, at the edge of a footprint in doubt
_SLIVER = 0.75  # of a typical cell's area: the cells at an edge that have less are judged together
_DEPLETED_SLIVERS = 0.9  # and are all cut if they have under this share of the density
# Large empty regions are no voids if they hold this share of all the empty cells, and the sky two cells
# away has this share of the mean density.
_SHARE_OF_EMPTY_CELLS = 0.75
_SHARP_BORDER = 0.6
_LEAST_VARIANCE = 1e-3  # of the density, where the counts show none beyond their shot noise
_PASSES = 3  # each fits the model to the sky that the last one kept


@dataclass(frozen=True)
class Regions:
    """Connected regions of RING cells. `labels` (cells,) numbers them from 0, largest first; -1 is none."""

    labels: NDArray[np.int64]
    shares: NDArray[np.float64]  # (regions,) of the observed sky

    @property
    def share(self) -> float:
        """The share of the observed sky in all the regions."""
        return float(self.shares.sum())

    def pixels(self, nside: int) -> NDArray[np.bool_]:
        """Which pixels at this resolution lie in a region."""
        return _at_resolution(self.labels >= 0, nside)

    def places(self, frame: str | None, most: int = 3) -> str:
        """Where the largest regions are, for a message."""
        places = []
        for label, share in enumerate(self.shares[:most]):
            vectors = grid(nside_of(self.labels)).pix2vec(np.flatnonzero(self.labels == label))
            middle = vectors[np.argmax(vectors @ vectors.mean(axis=0))]  # a band's mean is not on the band
            longitude, latitude = to_angles(middle)
            places.append(f"{100 * share:.2g}% around ({longitude:.0f}°, {latitude:+.0f}°)")
        if self.shares.size > most:
            places.append(f"and {self.shares.size - most} more")
        return f"in {frame or 'the input'} coordinates, {'; '.join(places)}"


def regions_of(chosen: NDArray[np.bool_], area: NDArray) -> Regions:
    """The connected regions of the chosen cells (cells,), with their shares of the `area` (cells,)."""
    labels = np.full(chosen.size, -1)
    cells = np.flatnonzero(chosen)
    if cells.size == 0:
        return Regions(labels, np.empty(0))
    neighbours = grid(nside_of(chosen)).neighbors(cells)
    rows, sides = np.nonzero((neighbours >= 0) & chosen[neighbours])
    columns = np.searchsorted(cells, neighbours[rows, sides])
    links = coo_array((np.ones(rows.size, bool), (rows, columns)), shape=(cells.size, cells.size))
    _, components = connected_components(links, directed=False)

    shares = np.bincount(components, area[cells]) / area.sum()
    order = np.argsort(-shares, kind="stable")
    labels[cells] = np.argsort(order)[components]
    return Regions(labels, shares[order])


def large_empty_regions(counts: NDArray, completeness: NDArray, mean_count: float) -> Regions:
    """The connected regions that have no galaxy at all, and are too large to be voids."""
    affordable = math.isqrt(int(mean_count * counts.size / 12 / _CELL_COUNT))
    nside = max(1, min(affordable, nside_of(counts), _FINEST_QUICK_CELL))
    expected = sum_in_cells(completeness, nside) * mean_count
    empty = (sum_in_cells(counts, nside) == 0) & (expected >= _CELL_COUNT / 4)
    regions = regions_of(empty, expected)

    sizes = np.bincount(regions.labels[empty])
    missing = regions.shares * expected.sum()
    large = (sizes >= _LEAST_CELLS) & (missing >= _LEAST_MISSING) & (regions.shares >= _LEAST_SHARE)
    return regions_of(np.isin(regions.labels, np.flatnonzero(large)), expected)


def unobserved_pixels(counts: NDArray, completeness: NDArray) -> NDArray[np.bool_]:
    """Which observed pixels (npix,) lie in regions that are too depleted for clustering to explain.

    A region needs a core: a window that is improbably empty, or one of `large_empty_regions`. It then takes
    in the depleted cells that it touches, and a margin of one cell, which its border may cross. The margin
    goes whatever its counts, so that the sky which is kept is not chosen for its density.
    """
    observed = completeness > 0
    cut = np.zeros(counts.size, bool)
    barren = np.zeros(counts.size, bool)
    for _ in range(_PASSES):
        kept_counts = np.where(cut, 0, counts)
        kept_area = np.where(cut, 0, completeness)
        mean_count = kept_counts.sum() / kept_area.sum()
        barren |= _barren(kept_counts, kept_area, mean_count)

        found = observed & _traced(_Windows(counts, completeness * mean_count, cut | barren), barren)
        if np.array_equal(found, cut) or not counts[~found].any():
            break
        cut = found
    return cut


def weightless_pixels(counts: NDArray, weightless: NDArray, expected: NDArray) -> NDArray[np.bool_]:
    """Which observed pixels (npix,) lie in regions where every galaxy has a weight of 0.

    `counts` are the other galaxies. Weights of 0 that are scattered among those, as of objects that got no
    fibre, mark no region: if they are a share p of the rows, a cell of n rows has only such by chance pⁿ.
    """
    nside = nside_of(counts)
    observed = expected > 0
    weightless = np.where(observed, weightless, 0)
    rows = counts.sum() + weightless.sum()
    cell = cell_resolution(nside, rows / np.count_nonzero(observed))
    others = sum_in_cells(counts, cell)
    zeros = sum_in_cells(weightless, cell)

    mixed = others > 0
    scattered = (zeros[mixed].sum() + 1) / (zeros[mixed].sum() + others.sum() + 1)
    cores = ~mixed & (scattered**zeros < _FALSE_ALARM / np.count_nonzero(others + zeros))
    labels = regions_of(~mixed & (zeros > 0), others + zeros).labels
    regions = np.isin(labels, labels[cores])
    cut = with_neighbours(regions) & ((zeros > 0) | ~mixed)  # with the cells that their border crosses
    return observed & _at_resolution(cut, nside)


def with_neighbours(chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The chosen cells (cells,), and those that touch them."""
    grown = chosen.copy()
    if chosen.any():
        neighbours = grid(nside_of(chosen)).neighbors(np.flatnonzero(chosen))
        grown[neighbours[neighbours >= 0]] = True
    return grown


def cell_resolution(nside: int, mean_count: float) -> int:
    """The finest nside, halving from this one, whose cells expect enough galaxies to be judged."""
    cell = nside
    while cell > _FINEST_CELL or (cell > 1 and mean_count * (nside / cell) ** 2 < _LEAST_EXPECTED):
        cell //= 2
    return cell


def _barren(counts: NDArray, completeness: NDArray, mean_count: float) -> NDArray[np.bool_]:
    """The pixels of the large empty regions, unless they look like the voids of a strongly clustered sky.

    Voids come in all sizes, and the density falls gradually towards them.
    """
    inside = large_empty_regions(counts, completeness, mean_count).labels >= 0
    none = np.zeros(counts.size, bool)
    if not inside.any():
        return none
    cells = _Windows(counts, completeness * mean_count, none).in_cells(nside_of(inside))
    empty = (cells.counts == 0) & (cells.expected >= _CELL_COUNT / 4)
    if inside.sum() < _SHARE_OF_EMPTY_CELLS * empty.sum():
        return none

    bordered = with_neighbours(inside)
    around = with_neighbours(bordered) & ~bordered
    if cells.density(around) < _SHARP_BORDER * cells.density(~bordered):
        return none
    return _at_resolution(inside, nside_of(counts))


def _traced(pixels: "_Windows", barren: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """One pass: the pixels to cut, which include the `barren` ones."""
    nside = nside_of(pixels.counts)
    cell = cell_resolution(nside, float(np.median(pixels.expected[pixels.expected > 0])))
    cells = pixels.in_cells(cell)
    observed = cells.expected > 0
    chance, _ = cells.judged()

    barren = sum_in_cells(barren, cell) > 0
    low = observed & ((cells.counts == 0) | (chance < _LOW_CHANCE))
    cores = low & (barren | _improbable(cells))
    if not cores.any():
        return np.zeros(pixels.counts.size, bool)

    # The footprint is now known to be too wide somewhere, and so its whole edge is in doubt.
    edge = observed & with_neighbours(~observed)
    cores |= edge & (chance < _EDGE_CHANCE)
    labels = regions_of(low, cells.expected).labels
    cut = with_neighbours(np.isin(labels, labels[cores]))

    slivers = edge & ~cut & (cells.expected < _SLIVER * np.median(cells.expected[observed]))
    if cells.density(slivers) < _DEPLETED_SLIVERS * cells.density(~cut):
        cut |= slivers
    return _at_resolution(cut, nside)


def _improbable(cells: "_Windows") -> NDArray[np.bool_]:
    """The cells within a window, of any scale, that no clean sky would leave so empty."""
    finest = nside = nside_of(cells.counts)
    found = np.zeros(cells.counts.size, bool)
    while nside >= 1:
        level = cells.in_cells(nside)
        if np.count_nonzero(level.expected) < _LEAST_WINDOWS:
            break
        cores = level.cores() | with_neighbours(level.with_neighbours().cores())
        found |= _at_resolution(cores, finest)
        nside //= 2
    return found


@dataclass(frozen=True)
class _Windows:
    """RING maps (cells,) of the galaxies found and expected in a window at each cell."""

    counts: NDArray
    expected: NDArray
    doubted: NDArray  # above 0 where a window is unfit to measure the clustering

    def in_cells(self, nside: int) -> "_Windows":
        """The sums over coarser cells."""
        return _Windows(*(sum_in_cells(each, nside) for each in (self.counts, self.expected, self.doubted)))

    def with_neighbours(self) -> "_Windows":
        """The sums over each observed cell and the eight around it."""
        cells = np.flatnonzero(self.expected)
        neighbours = grid(nside_of(self.counts)).neighbors(cells)

        def summed(values: NDArray) -> NDArray:
            total = np.zeros(values.size)
            total[cells] = values[cells] + np.where(neighbours >= 0, values[neighbours], 0).sum(axis=1)
            return total

        return _Windows(summed(self.counts), summed(self.expected), summed(self.doubted))

    def density(self, chosen: NDArray[np.bool_]) -> float:
        """The galaxies found in these windows over those expected; 1 if none are expected."""
        expected = self.expected[chosen].sum()
        return float(self.counts[chosen].sum() / expected) if expected else 1.0

    def cores(self) -> NDArray[np.bool_]:
        """The improbably empty windows, unless they are merely the tip of a tail of depleted ones."""
        chance, density = self.judged()
        nearly_empty = self.counts < _NEARLY_EMPTY * density * self.expected
        cores = nearly_empty & (chance < _FALSE_ALARM / np.count_nonzero(self.expected))
        tail = ~nearly_empty & (chance < _LOW_CHANCE)
        if cores.sum() < _CORES_OVER_TAIL * tail.sum():
            cores[:] = False
        return cores

    def judged(self) -> tuple[NDArray[np.float64], float]:
        r"""The chance of so few galaxies in each depleted window (1 in the others), and the typical density.

        The density is taken to follow a gamma distribution of variance 1/k, whose low tail is heavier than
        a log-normal's or gravity's. Counts y of mean μ are then negative binomial, with

        .. math:: P(Y \le y) = I_{k / (k + \mu)}(k, y + 1).

        The cube root of a gamma variable is nearly normal (Wilson & Hilferty 1931), with a relative width
        a third as large. Its median and its 84th percentile give μ and k, and empty sky hardly moves them.
        """
        chance = np.ones(self.counts.size)
        trusted = (self.expected > 0) & (self.doubted == 0)
        if not trusted.any():
            return chance, 0.0
        typical = np.median(self.expected[trusted])
        trusted &= self.expected >= typical / 2
        median, upper = np.quantile(np.cbrt(self.counts[trusted] / self.expected[trusted]), [0.5, 0.84])
        if median == 0:
            return chance, 0.0
        density = median**3
        variance = max((3 * (upper / median - 1)) ** 2 - 1 / (typical * density), _LEAST_VARIANCE)

        depleted = self.counts < _DEPLETED * density * self.expected
        mean = density * self.expected[depleted]
        # A window that the footprint cuts short averages over less sky, and so scatters more.
        shape = np.minimum(self.expected[depleted] / typical, 1) / variance
        chance[depleted] = betainc(shape, self.counts[depleted] + 1, shape / (shape + mean))
        return chance, density


def _at_resolution(chosen: NDArray[np.bool_], nside: int) -> NDArray[np.bool_]:
    """A map of cells on finer pixels, each of which follows the cell of its centre."""
    if nside == nside_of(chosen):
        return chosen
    if not chosen.any():
        return np.zeros(12 * nside**2, bool)
    return chosen[coarse_pixels(nside, nside_of(chosen))]
