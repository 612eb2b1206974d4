"""Means over the pixels of one grid, of functions and of maps on another grid."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from galdens.frames import rotate_vectors
from galdens.sphere.pixels import CHUNK, blocks, grid, parents, points_in

OnSphere = Callable[[NDArray[np.float64]], NDArray]  # of unit vectors (..., 3)

# A lattice shares this many points among its pixels, which takes about a second, within these limits
# on the points along a pixel's side.
_POINTS = 2**23
_FEWEST_PER_SIDE = 3
_AMPLE_PER_SIDE = 32
_MOST_PER_SIDE = 2048
# Where two grids cross, a map is first summed into cells this much finer than the target's pixels, and
# then sampled at this many points along a cell's side, up to a limit for the pixel's side.
_FINER_CELLS = 8
_PER_CELL = 4
_FIRST_PER_SIDE = 16
# A value of weight 0 gets this weight instead, so that it counts only in a pixel that has no other.
_LAST_RESORT = 1e-15


def lattice_size(pixels: int, finer: int = 1) -> int:
    """The points along the side of each of so many pixels.

    It is a multiple of `finer`, so that the pixels of a grid that is this much finer get equal weights.
    """
    affordable = math.isqrt(_POINTS // max(pixels, 1))
    affordable = min(max(affordable, _FEWEST_PER_SIDE), _AMPLE_PER_SIDE)
    return min(finer * math.ceil(affordable / finer), _MOST_PER_SIDE)


def lattice_mean(function: OnSphere, pixels: NDArray, nside: int, per_side: int) -> NDArray[np.float64]:
    """The mean of a function over each of these RING pixels."""
    steps = (np.arange(per_side) + 0.5) / per_side
    return _over_lattice(np.mean, function, pixels, nside, steps)


def lattice_minimum(function: OnSphere, pixels: NDArray, nside: int, per_side: int) -> NDArray[np.float64]:
    """The minimum of a function over each of these RING pixels, their corners included."""
    return _over_lattice(np.min, function, pixels, nside, np.linspace(0, 1, per_side))


def _over_lattice(
    reduce: Callable[..., NDArray], function: OnSphere, pixels: NDArray, nside: int, steps: NDArray
) -> NDArray[np.float64]:
    result = np.empty(pixels.size)
    for some in blocks(pixels.size, CHUNK // steps.size**2):
        result[some] = reduce(function(points_in(pixels[some], nside, steps)), axis=1)
    return result


def mean_over_pixels(
    pieces: Iterable[tuple[NDArray, NDArray, NDArray]],
    own_nside: int,
    own_frame: str | None,
    nside: int,
    frame: str | None,
) -> NDArray[np.float64]:
    """The weighted mean Σwv / Σw of a map's defined values over each RING pixel of another grid.

    The map comes in `pieces` of RING pixels, their values v and their weights w. A pixel whose weights are
    all 0 gets the plain mean, and one with no defined value gets NaN. An unknown frame is taken to agree.
    """
    frame = frame or own_frame
    own_frame = own_frame or frame
    aligned = own_frame == frame and (own_nside % nside == 0 or nside % own_nside == 0)
    least = min(own_nside, nside if aligned else _FINER_CELLS * nside)
    cell_nside = next(n for n in range(least, own_nside + 1) if own_nside % n == 0)

    cell_totals = np.zeros(12 * cell_nside**2)
    cell_weights = np.zeros(12 * cell_nside**2)
    for pixels, values, weights in pieces:
        defined = np.isfinite(values)
        cells = parents(pixels[defined], own_nside, cell_nside)
        weights = np.maximum(weights[defined], _LAST_RESORT, dtype=float)
        np.add.at(cell_totals, cells, weights * values[defined])
        np.add.at(cell_weights, cells, weights)

    def sampled(cell_values: NDArray, pixels: NDArray, per_side: int) -> NDArray[np.float64]:
        if aligned:
            return cell_values[parents(pixels, nside, cell_nside)]

        def at(vectors: NDArray) -> NDArray:
            return cell_values[grid(cell_nside).vec2pix(rotate_vectors(vectors, frame, own_frame))]

        return lattice_mean(at, pixels, nside, per_side)

    pixels = np.arange(12 * nside**2)
    per_side = 1 if aligned else min(_PER_CELL * math.ceil(cell_nside / nside), _FIRST_PER_SIDE)
    total = sampled(cell_totals, pixels, per_side)
    weight = sampled(cell_weights, pixels, per_side)
    if not aligned:  # a finer lattice seeks the slivers that the first one missed
        missed = np.flatnonzero(weight <= 2 * _LAST_RESORT * (own_nside // cell_nside) ** 2)
        per_side = lattice_size(missed.size)
        finer_weight = sampled(cell_weights, missed, per_side)
        found = finer_weight > 0
        weight[missed[found]] = finer_weight[found]
        total[missed[found]] = sampled(cell_totals, missed[found], per_side)
    return total / np.where(weight > 0, weight, np.nan)
