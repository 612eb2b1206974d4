"""Masks, and the completeness that they give to the pixels of a survey."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.frames import rotate_vectors
from galdens.io.limits import check_fits_in_memory
from galdens.io.maps import SkyMap
from galdens.io.pixels import CHUNK, blocks, grid, parents, points_in, sum_down
from galdens.survey import nside_of

_ROUNDING = 1e-6
_SAMPLES = 2**23  # points shared among the pixels on a mask's edge, which get at least nine each


@dataclass(frozen=True)
class Mask:
    """A RING map of completeness, of type bool if the mask is binary."""

    values: NDArray
    frame: str | None

    @property
    def nside(self) -> int:
        """The mask's own resolution."""
        return nside_of(self.values)

    @property
    def binary(self) -> bool:
        """Whether every value is 0 or 1."""
        return self.values.dtype == bool

    def at(self, vectors: NDArray[np.float64], frame: str | None) -> NDArray:
        """The mask in these directions. An unknown frame is taken to agree."""
        return self.values[grid(self.nside).vec2pix(rotate_vectors(vectors, frame, self.frame or frame))]


def load_mask(source: SkyMap) -> Mask:
    """Read a mask. Blank and absent pixels are unobserved."""
    size, remedy = 12 * source.nside**2, "save it at a lower resolution, near the --nside of the run"
    check_fits_in_memory(size, f"the mask {source.label}", remedy)
    mask = np.zeros(size, bool)
    for pixels, values in source.blocks:
        values[np.isnan(values) | (np.abs(values) < 1e-12)] = 0
        outside = (values < -_ROUNDING) | (values > 1 + _ROUNDING)
        if outside.any():
            raise InputError(
                f"the mask {source.label} holds the value {values[outside][0]:g}: "
                "scale it to lie between 0 (masked) and 1 (observed)."
            )
        values[values < 0], values[values > 1 - _ROUNDING] = 0, 1
        if mask.dtype == bool and (values % 1).any():
            check_fits_in_memory(9 * size, f"the mask {source.label}", remedy)
            mask = mask.astype(float)
        mask[pixels] = values
    if not mask.any():
        raise InputError(
            f"nothing is observed: the mask {source.label} must be above 0 where the survey has data."
        )
    return Mask(mask, source.frame)


@dataclass(frozen=True)
class Footprint:
    """The observed sky, seen from a survey's frame: a mask, less the band |b| < `latitude_cut`."""

    frame: str | None
    mask: Mask | None = None
    latitude_cut: float = 0

    def __post_init__(self) -> None:
        if self.latitude_cut and self.frame is None:
            raise InputError("a Galactic latitude cut needs the frame of the input: give it with --frame.")

    def at(self, vectors: NDArray[np.float64]) -> NDArray:
        """The completeness in these directions."""
        values = np.ones(vectors.shape[:-1], bool) if self.mask is None else self.mask.at(vectors, self.frame)
        return values * (self._height(vectors) >= -1e-12) if self.latitude_cut else values

    def completeness(self, nside: int, *, whole_pixels: bool) -> NDArray:
        """The observed share of each pixel.

        With `whole_pixels`, a pixel that a binary mask or the cut hides in part is unobserved. That is for
        counts binned already, which may include whatever the mask hides.
        """
        if self.mask is None:
            values = np.ones(12 * nside**2, bool)
        else:
            values = _regrid(self.mask, nside, self.frame, whole=whole_pixels and self.mask.binary)
        if not self.latitude_cut:
            return values
        height = np.concatenate([self._height(grid(nside).pix2vec(part)) for part in blocks(values.size)])
        edge = np.flatnonzero(np.abs(height) <= grid(nside).max_pixrad())
        if whole_pixels:
            kept = height > 0
            kept[edge] = _sample(lambda points: self._height(points) >= -1e-12, edge, nside, 9, whole=True)
            return values * kept
        values = np.where(height > 0, values, 0.0)
        values[edge] = _sample(self.at, edge, nside, _per_side(edge.size, nside, self.mask), whole=False)
        return values

    def _height(self, vectors: NDArray[np.float64]) -> NDArray[np.float64]:
        """|b| less the cut, in radians."""
        sine = np.abs(rotate_vectors(vectors, self.frame, "galactic")[..., 2])
        return np.arcsin(np.minimum(sine, 1)) - math.radians(self.latitude_cut)


def _regrid(mask: Mask, nside: int, frame: str | None, *, whole: bool) -> NDArray:
    """The mean of a mask over each pixel of another grid or, if `whole`, its minimum."""
    size, aligned = 12 * nside**2, mask.frame in (None, frame)
    if aligned and nside % mask.nside == 0:
        return np.concatenate([mask.values[parents(part, nside, mask.nside)] for part in blocks(size)])
    if aligned and mask.nside % nside == 0:
        share = sum_down(mask.values, mask.nside, nside) / (mask.nside // nside) ** 2
        return share == 1 if whole else share

    # The grids cross. Away from the mask's edges a pixel's centre decides; near them, a lattice of points.
    values = np.concatenate([mask.at(grid(nside).pix2vec(part), frame) for part in blocks(size)])
    touched = _touched_by_edges(mask, nside, frame)
    near = touched.copy()
    for part in blocks(size):
        if (pixels := part[touched[part]]).size:
            neighbours = grid(nside).neighbors(pixels)
            near[neighbours[neighbours >= 0]] = True
    if whole:
        values &= ~touched
        near &= values
    else:
        values = values.astype(float)
    edge = np.flatnonzero(near)
    per_side = _per_side(edge.size, nside, mask)
    values[edge] = _sample(lambda points: mask.at(points, frame), edge, nside, per_side, whole=whole)
    return values


def _touched_by_edges(mask: Mask, nside: int, frame: str | None) -> NDArray[np.bool_]:
    """The pixels of another grid that overlap a mask pixel with a lower value than a neighbour."""
    touched = np.zeros(12 * nside**2, bool)
    steps = np.linspace(0, 1, math.ceil(2 * nside / mask.nside) + 1)
    for part in blocks(mask.values.size):
        neighbours = grid(mask.nside).neighbors(part)
        edge = part[((mask.values[neighbours] > mask.values[part, None]) & (neighbours >= 0)).any(axis=1)]
        for some in blocks(edge.size, CHUNK // steps.size**2):
            points = rotate_vectors(points_in(edge[some], mask.nside, steps), mask.frame or frame, frame)
            touched[grid(nside).vec2pix(points)] = True
    return touched


def _per_side(pixels: int, nside: int, mask: Mask | None) -> int:
    affordable = min(max(math.isqrt(_SAMPLES // max(pixels, 1)), 3), 32)
    ratio = 1 if mask is None else math.ceil(mask.nside / nside)
    return min(ratio * math.ceil(affordable / ratio), 2048)  # a multiple weights the mask's pixels equally


def _sample(
    function: Callable[[NDArray[np.float64]], NDArray],
    pixels: NDArray,
    nside: int,
    per_side: int,
    *,
    whole: bool,
) -> NDArray[np.float64]:
    """The mean of a function over each pixel or, if `whole`, its minimum, corners included."""
    steps = np.linspace(0, 1, per_side) if whole else (np.arange(per_side) + 0.5) / per_side
    result = np.empty(pixels.size)
    for some in blocks(pixels.size, CHUNK // per_side**2):
        values = function(points_in(pixels[some], nside, steps))
        result[some] = values.min(axis=1) if whole else values.mean(axis=1)
    return result
