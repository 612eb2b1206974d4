"""Statistics that show what clustering cannot explain: repeated positions, hot pixels and empty regions."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from galdens.errors import warn
from galdens.frames import to_angles
from galdens.sphere.pixels import grid, sum_in_cells
from galdens.survey import Survey, nside_of

_CELL_COUNT = 12  # galaxies expected in a cell, for its emptiness to mean something


class Repeats:
    """Rows that repeat a position. Memory stays level, as only a share of a long catalogue is compared."""

    def __init__(self) -> None:
        self.keys, self.halvings = np.empty(0, np.uint64), 0

    def add(self, vectors: NDArray[np.float64]) -> None:
        """Take in a block of positions. Equal ones have equal keys, so all or none of them are kept."""
        bits = np.ascontiguousarray(vectors).view(np.uint64)
        keys = (
            bits[:, 0] * 0x9E3779B97F4A7C15 ^ bits[:, 1] * 0xC2B2AE3D27D4EB4F ^ bits[:, 2]
        ) * 0xD6E8FEB86659FD93
        self.keys = np.append(self.keys, keys[keys <= (2**64 - 1) >> self.halvings])
        while self.keys.size > 2**21 and self.halvings < 32:
            self.halvings += 1
            self.keys = self.keys[self.keys <= (2**64 - 1) >> self.halvings]

    def report(self) -> None:
        """Warn of their number."""
        if number := np.count_nonzero(np.diff(np.sort(self.keys)) == 0) << self.halvings:
            warn(
                f"{'about ' * bool(self.halvings)}{number:,} rows repeat the position of another, and each "
                "counts as a galaxy: if they are duplicates, as from a cross-match, remove them."
            )


def warn_of_hot_pixels(survey: Survey) -> None:
    """Warn of the places, from one pixel to a few degrees wide, with more counts than clustering explains."""
    for nside in [survey.nside, *(coarse for coarse in (128, 32) if coarse < survey.nside)]:
        counts, completeness = sum_in_cells(survey.counts, nside), sum_in_cells(survey.completeness, nside)
        hot = _hot(counts, completeness)
        if hot.size:
            break
    else:
        return
    vectors = grid(nside).pix2vec(hot)
    places: list[str] = []
    left = np.ones(hot.size, bool)
    while left.any() and len(places) < 5:  # name each place once, by its worst pixel
        worst = left.argmax()
        longitude, latitude = to_angles(vectors[worst])
        expected = completeness[hot[worst]] * survey.mean_count
        places.append(
            f"({longitude:.1f}°, {latitude:+.1f}°) has {counts[hot[worst]]:,.0f} for a mean of {expected:.3g}"
        )
        left &= vectors @ vectors[worst] < math.cos(math.radians(5))
    warn(
        f"far more counts than clustering can explain lie in {hot.size} of the pixels at nside {nside}: in "
        f"{survey.frame or 'the input'} coordinates, {'; '.join(places)}{'; …' * bool(left.any())}. "
        "If they are stars, a Magellanic Cloud or artefacts, mask them."
    )


def empty_share(counts: NDArray, weights: NDArray, mean_count: float) -> float:
    """The share of the weight in connected empty regions that are too large to be voids."""
    affordable = math.isqrt(int(mean_count * counts.size / 12 / _CELL_COUNT))
    nside = max(1, min(affordable, nside_of(counts), 64))
    expected = sum_in_cells(weights, nside) * mean_count
    empty = (sum_in_cells(counts, nside) == 0) & (expected >= _CELL_COUNT / 4)
    cells = np.flatnonzero(empty)
    if cells.size == 0:
        return 0.0
    neighbours = grid(nside).neighbors(cells)
    rows, sides = np.nonzero((neighbours >= 0) & empty[neighbours])
    links = coo_array((np.ones(rows.size), (cells[rows], neighbours[rows, sides])), shape=(empty.size,) * 2)
    regions = connected_components(links, directed=False)[1][cells]
    missing = np.bincount(regions, expected[cells])
    large = (np.bincount(regions) >= 6) & (missing >= max(100, 0.01 * expected.sum()))
    return float(missing[large].sum() / expected.sum())


def _hot(counts: NDArray, completeness: NDArray) -> NDArray[np.int64]:
    """The pixels, worst first, that lie far out in the tail of a log-normal fitted to the others."""
    pixels = np.flatnonzero(completeness > 0)
    if pixels.size < 30:
        return pixels[:0]
    counts, weights = counts[pixels].astype(float), completeness[pixels]
    least = np.maximum(np.sqrt(counts) - 2, 0) ** 2 / weights  # the rate is at least this, by four sigma
    suspects = max(3, int(0.005 * np.count_nonzero(counts)))
    usual = least <= np.partition(least, -suspects - 1)[-suspects - 1]
    mean = counts[usual].sum() / weights[usual].sum()
    if mean == 0:
        return pixels[:0]
    # Counts y have E[y(y - 1)] = (w·mean)² exp(σ²), where σ² is the variance of the log density.
    ratio = (counts * (counts - 1))[usual].sum() / ((weights[usual] * mean) ** 2).sum()
    sigma = math.sqrt(math.log(max(ratio, 1)))
    # One map in a hundred reaches `extreme`. The margins allow for the error in σ, and for real clusters.
    extreme = -ndtri(0.01 / pixels.size)
    limit = mean * max(3, 1.3 * math.exp((extreme + 0.6) * sigma - sigma**2 / 2))
    hot = np.flatnonzero((least > limit) & (counts >= 30))
    return pixels[hot[np.argsort(-least[hot])]]
