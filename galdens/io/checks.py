"""Signs that counts and mask do not belong together, or that some counts are not galaxies."""

import math
import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from galdens.errors import DataWarning, InputError
from galdens.frames import to_angles
from galdens.io.binning import Binned
from galdens.io.pixels import blocks, grid
from galdens.survey import Survey, nside_of

_CELL_COUNT = 12  # galaxies expected in a cell, for its emptiness to mean something


def check_not_inverted(binned: Binned) -> None:
    """Refuse a mask that hides the galaxies and shows the empty sky."""
    kept, hidden, share = binned.counts.sum(), binned.hidden.sum(), binned.completeness.mean()
    if hidden <= kept:
        return
    if share == 0:
        raise InputError(
            "nothing is observed: no pixel with data lies wholly inside the mask. It may be inverted "
            "(it must be 1 where the survey has data), or too patchy for the count map's pixels."
        )
    barren = binned.completeness[binned.counts > 0].sum() < 0.2 * binned.completeness.sum()
    inverted = barren and kept < 0.05 * hidden and kept * (1 - share) < 0.02 * hidden * share
    if not inverted and share < 0.5:
        masked = binned.completeness == 0
        density = (kept + hidden) / masked.size
        inside = _empty_share(binned.counts, binned.completeness, density)
        inverted = inside > 0.1 and _empty_share(binned.hidden, masked, density) < inside / 10
    if inverted:
        found = "no galaxies" if kept == 0 else f"only {kept:,.0f} galaxies, and empty regions"
        raise InputError(
            f"the mask seems inverted: it hides {hidden:,.0f} galaxies, and the sky that it calls observed "
            f"has {found}. It must be 1 where the survey has data and 0 elsewhere; check the frames too."
        )


def warn_of_empty_sky(survey: Survey, *, masked: bool) -> None:
    """Warn if a large region counts as observed and has no galaxies."""
    share = _empty_share(survey.counts, survey.completeness, survey.mean_count)
    if share == 0:
        return
    remedy = (
        "the counts do not fit the mask. Check its coverage, and the frames (--frame, --mask-frame)."
        if masked
        else "a mask seems to be missing. Give one with --mask, or cut the plane with --latitude-cut."
    )
    message = f"large empty regions cover at least {share:.0%} of the sky taken as observed: {remedy}"
    warnings.warn(message, DataWarning, stacklevel=3)


def warn_of_hot_pixels(survey: Survey) -> None:
    """Warn of the places, from one pixel to a few degrees wide, with more counts than clustering explains."""
    for nside in [survey.nside, *(coarse for coarse in (128, 32) if coarse < survey.nside)]:
        counts, completeness = _cells(survey.counts, nside), _cells(survey.completeness, nside)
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
    warnings.warn(
        f"far more counts than clustering can explain lie in {hot.size} of the pixels at nside {nside}: in "
        f"{survey.frame or 'the input'} coordinates, {'; '.join(places)}{'; …' * bool(left.any())}. "
        "If they are stars, a Magellanic Cloud or artefacts, mask them.",
        DataWarning,
        stacklevel=3,
    )


def _cells(values: NDArray, nside: int) -> NDArray:
    """A map summed into coarser cells, each pixel going to the cell of its centre."""
    if nside == nside_of(values):
        return values
    total = np.zeros(12 * nside**2)
    for pixels in blocks(values.size):
        cells = grid(nside).vec2pix(grid(nside_of(values)).pix2vec(pixels))
        total += np.bincount(cells, values[pixels], total.size)
    return total


def _empty_share(counts: NDArray, weights: NDArray, mean_count: float) -> float:
    """The share of the weight in connected empty regions that are too large to be voids."""
    affordable = math.isqrt(int(mean_count * counts.size / 12 / _CELL_COUNT))
    nside = max(1, min(affordable, nside_of(counts), 64))
    expected = _cells(weights, nside) * mean_count
    empty = (_cells(counts, nside) == 0) & (expected >= _CELL_COUNT / 4)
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
