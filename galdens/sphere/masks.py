"""The geometry of the observed sky, and what a map on another grid gives to the pixels of a survey."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from galdens.frames import rotate_vectors
from galdens.sphere.pixels import CHUNK, blocks, grid, parents, points_in, sum_down
from galdens.survey import nside_of

FINEST = 2**29
SKY = 12 * FINEST**2
_SAMPLES = 2**23  # points shared among the pixels on a mask's edge, which get at least nine each


@dataclass(frozen=True)
class Coverage:
    """Part of the sky, as the rising starts and ends of ranges of NESTED pixels at nside 2²⁹."""

    edges: NDArray[np.int64]

    @classmethod
    def union(cls, ranges: NDArray[np.int64]) -> "Coverage":
        """The sky in any of these ranges (n, 2)."""
        from mocpy import MOC

        return cls(MOC.from_depth29_ranges(29, ranges).to_depth29_ranges.astype(np.int64).ravel())

    def complement(self) -> "Coverage":
        """The rest of the sky."""
        return Coverage(np.r_[0, self.edges, SKY])

    def holds(self, vectors: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether each direction is inside."""
        return np.searchsorted(self.edges, grid(FINEST, "NEST").vec2pix(vectors), "right") % 2 == 1

    def share(self, nside: int) -> NDArray[np.float64]:
        """The share of each NESTED pixel that is inside."""
        size, edges = (FINEST // nside) ** 2, np.r_[0, self.edges]
        before = np.cumsum(np.r_[0, np.diff(edges) * (np.arange(self.edges.size) % 2)])
        borders = np.arange(12 * nside**2 + 1) * size
        last = np.searchsorted(edges, borders, "right") - 1
        return np.diff(before[last] + (borders - edges[last]) * (last % 2)) / size


def runs(pixels: NDArray[np.int64], nside: int) -> NDArray[np.int64]:
    """The ranges (n, 2) that these NESTED pixels cover."""
    breaks = np.flatnonzero(np.diff(pixels, prepend=-2, append=-2) != 1)
    return np.stack([pixels[breaks[:-1]], pixels[breaks[1:] - 1] + 1], axis=1) * (FINEST // nside) ** 2


@dataclass(frozen=True)
class Mask:
    """A RING map of completeness. `coverage` is the observed sky, if it is known more finely."""

    values: NDArray
    frame: str | None
    coverage: Coverage | None = None
    fractional: bool = False
    description: str = ""

    @property
    def nside(self) -> int:
        """The resolution of `values`."""
        return nside_of(self.values)

    def at(self, vectors: NDArray[np.float64], frame: str | None) -> NDArray:
        """The mask in these directions. An unknown frame is taken to agree."""
        return self.values[grid(self.nside).vec2pix(rotate_vectors(vectors, frame, self.frame or frame))]


@dataclass(frozen=True)
class Footprint:
    """The observed sky, seen from a survey's frame: a mask, less the band |b| < `latitude_cut`."""

    frame: str | None
    mask: Mask | None = None
    latitude_cut: float = 0

    def at(self, vectors: NDArray[np.float64]) -> NDArray:
        """The completeness in these directions."""
        values = np.ones(vectors.shape[:-1], bool) if self.mask is None else self.mask.at(vectors, self.frame)
        return values * (self._height(vectors) >= -1e-12) if self.latitude_cut else values

    def keeps(self, vectors: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether these directions are observed, at the mask's own fineness."""
        kept = self.at(vectors) > 0
        if self.mask and self.mask.coverage:
            kept &= self.mask.coverage.holds(
                rotate_vectors(vectors, self.frame, self.mask.frame or self.frame)
            )
        return kept

    def completeness(self, nside: int, *, whole_pixels: bool) -> NDArray:
        """The observed share of each pixel.

        With `whole_pixels`, a pixel that a binary mask or the cut hides in part is unobserved. That is for
        counts binned already, which may include whatever the mask hides.
        """
        if self.mask is None:
            values = np.ones(12 * nside**2, bool)
        else:
            values = _regrid(self.mask, nside, self.frame, whole=whole_pixels and not self.mask.fractional)
        if not self.latitude_cut:
            return values
        height = np.concatenate([self._height(grid(nside).pix2vec(part)) for part in blocks(values.size)])
        edge = np.flatnonzero(np.abs(height) <= grid(nside).max_pixrad())
        if whole_pixels:
            kept = height > 0
            kept[edge] = _sample(lambda points: self._height(points) >= -1e-12, edge, nside, 9, whole=True)
            return values * kept
        values = np.where(height > 0, values, 0.0)
        values[edge] = _sample(self.at, edge, nside, _per_side(edge.size, nside, self.mask))
        return values

    def _height(self, vectors: NDArray[np.float64]) -> NDArray[np.float64]:
        """|b| less the cut, in radians."""
        sine = np.abs(rotate_vectors(vectors, self.frame, "galactic")[..., 2])
        return np.arcsin(np.minimum(sine, 1)) - math.radians(self.latitude_cut)


def mean_over_pixels(
    pieces: Iterable[tuple[NDArray, NDArray]], own: int, own_frame: str | None, nside: int, frame: str | None
) -> NDArray[np.float64]:
    """The mean of a map's defined values over each RING pixel of a survey; NaN where there are none.

    The map has nside `own`, and comes in `pieces` of RING pixels and their values.
    """
    frame = frame or own_frame
    aligned = own_frame in (None, frame) and (own % nside == 0 or nside % own == 0)
    fine = next(n for n in range(min(own, nside if aligned else 8 * nside), own + 1) if own % n == 0)
    total, defined = np.zeros((2, 12 * fine**2))
    for pixels, values in pieces:
        coarse = parents(pixels[known := np.isfinite(values)], own, fine)
        np.add.at(total, coarse, values[known])
        np.add.at(defined, coarse, 1.0)
    mean = np.full(12 * nside**2, np.nan)
    for per_side in [1] if aligned else [min(4 * math.ceil(fine / nside), 16), 0]:
        left = np.flatnonzero(np.isnan(mean))  # the second, finer lattice seeks the slivers that are defined
        per_side = per_side or _per_side(left.size, nside, None)
        sums = [
            _sample(partial(Mask(each, own_frame).at, frame=frame), left, nside, per_side)
            for each in (total, defined)
        ]
        mean[left] = sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
    return mean


def _regrid(mask: Mask, nside: int, frame: str | None, *, whole: bool) -> NDArray:
    """The mean of a mask over each pixel of another grid or, if `whole`, its minimum."""
    mask = Mask(mask.values == 1, mask.frame) if whole and mask.coverage else mask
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
    function: Callable[[NDArray], NDArray], pixels: NDArray, nside: int, per_side: int, whole: bool = False
) -> NDArray[np.float64]:
    """The mean of a function over each pixel or, if `whole`, its minimum, corners included."""
    steps = np.linspace(0, 1, per_side) if whole else (np.arange(per_side) + 0.5) / per_side
    result = np.empty(pixels.size)
    for some in blocks(pixels.size, CHUNK // per_side**2):
        values = function(points_in(pixels[some], nside, steps))
        result[some] = values.min(axis=1) if whole else values.mean(axis=1)
    return result
