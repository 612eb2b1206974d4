"""Moves an outside map onto a survey's pixels, and says how much that smooths it.

Each of the survey's pixels takes the mean of the map over its area. Averaging over the pixels of one grid
multiplies the harmonics by that grid's pixel window, so every step has a known transfer function.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.frames import rotate_vectors
from galdens.skymap import SkyMap
from galdens.spectra.fields import PIXELISED_LENGTH, THEORY_LENGTH, Field, cached_pixel_window
from galdens.sphere.pixels import CHUNK, blocks, grid, parents, points_in, sum_down
from galdens.sphere.transforms import Sphere

# Where two grids cross, the map is looked up at this many points along each side of its own pixels, having
# first been averaged down to no less than this many of its pixels along each side of the survey's.
_OVERSAMPLING = 2


@dataclass(frozen=True)
class Regridded:
    """A map on another grid."""

    values: NDArray[np.float64]  # (npix,), 0 in the mask
    mask: NDArray[np.float64]  # (npix,)
    transfer: NDArray[np.float64]  # what the regridding multiplies the harmonics by, (8·nside,)


def regrid(sky: SkyMap, nside: int, frame: str) -> Regridded:
    """The mean of a map, weighted by its mask, over each RING pixel of this resolution and frame."""

    def window(resolution: int) -> NDArray:
        return cached_pixel_window(resolution, THEORY_LENGTH * nside)

    maps = [sky.mask * np.nan_to_num(sky.values), sky.mask]
    if frame == sky.frame and sky.nside % nside == 0:
        maps = [_averaged_down(each, sky.nside, nside) for each in maps]
        transfer = window(nside) / window(sky.nside)
    elif frame == sky.frame and nside % sky.nside == 0:
        parent = parents(np.arange(12 * nside**2), nside, sky.nside)
        maps = [each[parent] for each in maps]
        transfer = window(sky.nside) / window(nside)
    else:
        least = min(sky.nside, _OVERSAMPLING * nside)
        middle = next(n for n in range(least, sky.nside + 1) if sky.nside % n == 0)
        maps = [_averaged_down(each, sky.nside, middle) for each in maps]
        transfer = window(middle) / window(sky.nside)

        per_side = math.ceil(_OVERSAMPLING * middle / nside)
        maps = _looked_up(maps, middle, sky.frame, nside, frame, per_side)
        transfer = transfer * window(middle)  # the map is level within each of its pixels
        transfer = transfer * window(nside) / window(per_side * nside)  # the mean over the points

    weighted, mask = maps
    values = np.divide(weighted, mask, out=np.zeros(mask.size), where=mask > 0)
    return Regridded(values, mask, transfer)


def _averaged_down(values: NDArray, nside: int, coarse: int) -> NDArray[np.float64]:
    return values if coarse == nside else sum_down(values, nside, coarse) / (nside // coarse) ** 2


def _looked_up(
    maps: list[NDArray], own: int, own_frame: str, nside: int, frame: str, per_side: int
) -> list[NDArray]:
    """The mean of each map over a lattice of per_side² points in every pixel of another grid."""
    steps = (np.arange(per_side) + 0.5) / per_side
    means = [np.empty(12 * nside**2) for _ in maps]
    for pixels in blocks(12 * nside**2, CHUNK // per_side**2):
        found = grid(own).vec2pix(rotate_vectors(points_in(pixels, nside, steps), frame, own_frame))
        for mean, values in zip(means, maps, strict=True):
            mean[pixels] = values[found].mean(axis=1)
    return means


class MapField(Field):
    """An outside map on a survey's grid, weighted by its mask, with its mean projected out.

    Its bandpowers are those of the map as it would have been made on that grid with no beam: with the grid's
    pixel window if the map has a pixel window, and otherwise with none.
    """

    def __init__(self, sky: SkyMap, nside: int, frame: str, lmax: int | None = None) -> None:
        regridded = regrid(sky, nside, frame)
        pixels = np.flatnonzero(regridded.mask)
        super().__init__(
            Sphere(nside, lmax), pixels, regridded.mask[pixels], np.ones((1, pixels.size), np.float32)
        )

        # The data get a mean of 0 and a size of 1, so that single precision holds a map in any unit.
        values = regridded.values[pixels]
        values -= np.average(values, weights=self.weight)
        self.unit = np.abs(values).max() or 1.0
        self.data = (values / self.unit).astype(np.float32)

        self.resolved = sky.lmax
        length = THEORY_LENGTH * nside
        self.transfer = sky.beam_window(length - 1) * regridded.transfer / self.unit
        if sky.pixel_window:
            self.transfer *= cached_pixel_window(sky.nside, length) / self.pixel_window
        else:
            self.pixel_window = np.ones(length)
            self.transfer[PIXELISED_LENGTH * sky.nside :] = 0  # it was synthesised from no finer harmonics
