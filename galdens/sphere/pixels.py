"""HEALPix geometry, in RING order and at any nside.

It rests on ducc0 because importing healpy imports matplotlib.
"""

import math
from collections.abc import Iterator

import numpy as np
from ducc0.healpix import Healpix_Base
from numpy.typing import NDArray

from galdens.errors import check_integer
from galdens.survey import blanks_as_nan, nside_of

MAX_NSIDE = 8192  # the finest resolution at which a full map is read or held
SQUARE_DEGREES = 41253  # on the sky
CHUNK = 2**19  # pixels, points or rows handled at a time
_FINE = 2**12  # a point in a pixel is placed to within this fraction of its side

# An array looks NESTED if, on this many pixels, its neighbours then differ less by this many standard
# errors, and by this share.
_TESTED_PIXELS = 2**16
_NESTED_SIGMAS = 6
_NESTED_GAIN = 0.01


def grid(nside: int, ordering: str = "RING") -> Healpix_Base:
    """The pixelisation."""
    return Healpix_Base(nside, ordering)


def blocks(size: int, step: int = CHUNK) -> Iterator[NDArray[np.int64]]:
    """The indices up to `size`, `step` at a time."""
    step = max(step, 1)
    for start in range(0, size, step):
        yield np.arange(start, min(start + step, size))


def angles(nside: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The colatitude and the longitude of each RING pixel, in radians."""
    nside = check_integer("nside", nside, 1, MAX_NSIDE)
    theta, phi = grid(nside).pix2ang(np.arange(12 * nside**2)).T
    return theta, phi


def coarse_pixels(nside: int, coarse: int) -> NDArray[np.int64]:
    """The RING pixel at resolution `coarse` that holds the centre of each pixel of `nside`."""
    return grid(coarse).ang2pix(np.stack(angles(nside), axis=1))


def distance_to(region: NDArray[np.bool_], limit: float = math.pi) -> NDArray[np.float64]:
    """The radians from each pixel's centre to that of the nearest in a region. A low `limit` saves time."""
    from scipy.spatial import KDTree  # slow to import

    vectors = grid(nside_of(region)).pix2vec(np.arange(region.size))
    chord, _ = KDTree(vectors[region]).query(vectors[~region], distance_upper_bound=limit)
    distance = np.zeros(region.size)
    distance[~region] = np.minimum(2 * np.arcsin(chord.clip(0, 2) / 2), limit)
    return distance


def neighbours_median(values: NDArray, known: NDArray[np.bool_]) -> NDArray[np.float64]:
    """For each `known` pixel, a map's median over its known neighbours; with none, its own value."""
    pixels = np.flatnonzero(known)
    medians = np.empty(pixels.size)
    for part in blocks(pixels.size):
        neighbours = grid(nside_of(values)).neighbors(pixels[part])
        usable = (neighbours >= 0) & known[neighbours]
        ranked = np.sort(np.where(usable, values[neighbours], np.inf), axis=1)
        count = usable.sum(axis=1, keepdims=True)
        middle = np.take_along_axis(ranked, np.hstack([(count - 1) // 2, count // 2]), axis=1).mean(axis=1)
        medians[part] = np.where(count[:, 0] > 0, middle, values[pixels[part]])
    return medians


def parents(pixels: NDArray[np.int64], nside: int, coarse: int) -> NDArray[np.int64]:
    """The pixels at `coarse`, a divisor of `nside`, that hold these."""
    if coarse == nside or pixels.size == 0:
        return pixels
    xyf = grid(nside).pix2xyf(pixels)
    xyf[..., :2] //= nside // coarse
    return grid(coarse).xyf2pix(xyf)


def sum_down(values: NDArray, nside: int, coarse: int) -> NDArray[np.float64]:
    """The sum of a map over each pixel at `coarse`, a divisor of `nside`."""
    total = np.zeros(12 * coarse**2)
    for pixels in blocks(values.size):
        filled = pixels[values[pixels] != 0]
        np.add.at(total, parents(filled, nside, coarse), values[filled].astype(float))
    return total


def sum_in_cells(values: NDArray, nside: int) -> NDArray:
    """A map summed into the cells of any coarser nside, each pixel going to the cell of its centre."""
    if nside == nside_of(values):
        return values
    total = np.zeros(12 * nside**2)
    for pixels in blocks(values.size):
        filled = pixels[values[pixels] != 0]
        if filled.size:
            cells = grid(nside).vec2pix(grid(nside_of(values)).pix2vec(filled))
            total += np.bincount(cells, values[filled], total.size)
    return total


def points_in(pixels: NDArray[np.int64], nside: int, steps: NDArray[np.float64]) -> NDArray[np.float64]:
    """Vectors (pixels, steps², 3) on a lattice in each pixel. `steps` runs from 0 to 1 along a side."""
    offsets = np.minimum(steps * _FINE, _FINE - 1).astype(np.int64)
    x, y = np.meshgrid(offsets, offsets)
    lattice = np.stack([x.ravel(), y.ravel(), np.zeros(x.size, np.int64)], axis=-1)
    corners = grid(nside).pix2xyf(pixels) * [_FINE, _FINE, 1]
    fine = grid(nside * _FINE)
    return fine.pix2vec(fine.xyf2pix(corners[:, None] + lattice))


def looks_nested(values: NDArray, nside: int) -> bool:
    """Whether neighbouring pixels are clearly more alike when the array is read as NESTED.

    Values are compared by their ranks, so that neither their scale nor a few extreme ones matter.
    """
    if nside < 4 or int(nside).bit_count() != 1:
        return False
    stride = (values.size // _TESTED_PIXELS) | 1  # an odd one meets every place within the NESTED blocks
    pixels = np.arange(0, values.size, stride)
    neighbours = grid(nside).neighbors(pixels)[:, [0, 2]].T  # across two sides, so they always exist
    pairs = np.stack([np.tile(pixels, 2), neighbours.ravel()])

    ends = values[np.stack([pairs, grid(nside).ring2nest(pairs)])]  # (ordering, end, pair)
    ends = np.nan_to_num(blanks_as_nan(ends), nan=-1)
    ranks = np.searchsorted(np.sort(ends, axis=None), ends)
    as_ring, as_nested = np.abs(ranks[:, 0] - ranks[:, 1])
    gain = as_ring - as_nested
    significant = gain.mean() > _NESTED_SIGMAS * gain.std() / math.sqrt(gain.size)
    return bool(significant and gain.mean() > _NESTED_GAIN * as_ring.mean())
