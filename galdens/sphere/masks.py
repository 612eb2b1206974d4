"""The geometry of the observed sky: masks, their intersection, and the share of each pixel that they show."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from galdens.frames import rotate_vectors
from galdens.sphere.averages import lattice_mean, lattice_minimum, lattice_size
from galdens.sphere.coverage import Coverage
from galdens.sphere.pixels import CHUNK, blocks, grid, parents, points_in, sum_down
from galdens.survey import nside_of

_ON_THE_CUT = 1e-12  # radians: a point this near to the latitude cut is observed, whatever the rounding
_CUT_PER_SIDE = 9  # points along a pixel's side, to tell whether the cut, a smooth curve, touches it
_EXACT_POINTS = 2**24  # the overlap of masks is traced at their own fineness if this many points do it
# A mask of ranges is also held as a map: this much finer than the survey, within these limits on its nside.
_HELD_FINER = 8
_LEAST_HELD = 256
AMPLE_HELD = 1024


def nside_to_hold(nside: int) -> int:
    """The resolution at which a mask of ranges is held as a map, for a survey of this one."""
    wanted = min(max(_HELD_FINER * nside, _LEAST_HELD), max(nside, AMPLE_HELD))
    return 1 << (wanted - 1).bit_length()  # the next power of two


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
        """The values in these directions (..., 3) of `frame`. An unknown frame is taken to agree."""
        return self.values[grid(self.nside).vec2pix(self._own(vectors, frame))]

    def finely_at(self, vectors: NDArray[np.float64], frame: str | None) -> NDArray:
        """As `at`, but 0 outside the coverage, and 1 within that of a binary mask."""
        if self.coverage is None:
            return self.at(vectors, frame)
        inside = self.coverage.holds(self._own(vectors, frame))
        return np.where(inside, self.at(vectors, frame), 0) if self.fractional else inside

    def _own(self, vectors: NDArray[np.float64], frame: str | None) -> NDArray[np.float64]:
        return rotate_vectors(vectors, frame, self.frame or frame)


@dataclass(frozen=True)
class Footprint:
    """The observed sky, seen from a frame: the product of masks, less the band |b| < `latitude_cut`."""

    frame: str | None
    masks: tuple[Mask, ...] = ()
    latitude_cut: float = 0

    @property
    def nside(self) -> int:
        """The resolution of the finest mask's values, or 1."""
        return max((mask.nside for mask in self.masks), default=1)

    def seen_from(self, frame: str | None) -> "Footprint":
        """The same sky, for the directions and the pixels of another frame."""
        if frame is None or self.frame is None:
            return self
        masks = tuple(replace(mask, frame=mask.frame or self.frame) for mask in self.masks)
        return Footprint(frame, masks, self.latitude_cut)

    def held_for(self, nside: int) -> "Footprint":
        """The same sky, with each binary mask of ranges held finely enough for a survey of this nside."""
        held = nside_to_hold(nside)
        masks = []
        for mask in self.masks:
            if mask.coverage is not None and not mask.fractional and mask.nside < held:
                nested = grid(held).ring2nest(np.arange(12 * held**2))
                mask = replace(mask, values=mask.coverage.share(held, nested))
            masks.append(mask)
        return replace(self, masks=tuple(masks))

    def at(self, vectors: NDArray[np.float64]) -> NDArray:
        """The completeness in these directions (..., 3)."""
        values = np.ones(vectors.shape[:-1], bool)
        for mask in self.masks:
            values = values * mask.at(vectors, self.frame)
        if self.latitude_cut:
            values = values * self._clears_cut(vectors)
        return values

    def keeps(self, vectors: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether these directions (..., 3) are observed, at each mask's own fineness."""
        kept = self.at(vectors) > 0
        for mask in self.masks:
            if mask.coverage is not None:
                kept &= mask.finely_at(vectors, self.frame) > 0
        return kept

    def completeness(self, nside: int, *, whole_pixels: bool) -> NDArray:
        """The observed share (npix,) of each RING pixel.

        With `whole_pixels`, a pixel that a binary mask or the cut hides in part is unobserved. That is for
        counts binned already, which may include whatever the mask hides.
        """
        values = self._intersection(nside, whole_pixels)
        if not self.latitude_cut:
            return values
        return self.with_cut(values, np.arange(values.size), nside, whole_pixels=whole_pixels)

    def with_cut(
        self, values: NDArray, pixels: NDArray, nside: int, *, whole_pixels: bool = False
    ) -> NDArray:
        """The observed share of these RING pixels, from the `values` that the masks alone give them."""
        centres = grid(nside).pix2vec
        height = np.concatenate([self._height(centres(pixels[part])) for part in blocks(pixels.size)])
        edge = np.flatnonzero(np.abs(height) <= grid(nside).max_pixrad())
        if whole_pixels:
            kept = height > 0
            kept[edge] = lattice_minimum(self._clears_cut, pixels[edge], nside, _CUT_PER_SIDE)
            return values * kept
        values = np.where(height > 0, values, 0.0)
        per_side = lattice_size(edge.size, math.ceil(self.nside / nside))
        values[edge] = lattice_mean(self.at, pixels[edge], nside, per_side)
        return values

    def _intersection(self, nside: int, whole_pixels: bool) -> NDArray:
        if not self.masks:
            return np.ones(12 * nside**2, bool)
        means = [
            _regrid(mask, nside, self.frame, whole=whole_pixels and not mask.fractional)
            for mask in self.masks
        ]
        return self.product_of(means, None, nside)

    def product_of(self, means: list[NDArray], pixels: NDArray | None, nside: int) -> NDArray:
        """The mean ⟨ab⟩ of the masks' product over these RING pixels, or all, from each mask's `means`.

        It is ⟨a⟩⟨b⟩, unless several masks vary within the pixel. There, that is multiplied by the ratio
        ⟨ab⟩ / ⟨a⟩⟨b⟩ on a lattice, so that a hole which is in both masks is not taken out twice.
        """
        product = reduce(np.multiply, means)
        if len(means) == 1 or product.dtype == bool:
            return product
        varying = [
            (mean < 1) & self._varies_within_pixels(mask, nside)
            for mask, mean in zip(self.masks, means, strict=True)
        ]
        shared = np.flatnonzero((product > 0) & (np.sum(varying, axis=0, dtype=np.int16) > 1))
        least = np.min([mean[shared] for mean in means], axis=0)
        ratio = self._overlap_ratio(shared if pixels is None else pixels[shared], nside)
        product[shared] = np.minimum(product[shared] * ratio, least)
        return product

    def _varies_within_pixels(self, mask: Mask, nside: int) -> bool:
        aligned = mask.frame in (None, self.frame) and nside % mask.nside == 0
        return mask.coverage is not None or not aligned

    def _overlap_ratio(self, pixels: NDArray[np.int64], nside: int) -> NDArray[np.float64]:
        """⟨ab⟩ / ⟨a⟩⟨b⟩ over each of these pixels, for any number of masks."""
        finest = max(mask.coverage.nside if mask.coverage else mask.nside for mask in self.masks)
        if pixels.size * (finest / nside) ** 2 > _EXACT_POINTS:
            finest = self.nside
        per_side = lattice_size(pixels.size, math.ceil(finest / nside))
        steps = (np.arange(per_side) + 0.5) / per_side

        ratio = np.ones(pixels.size)
        for some in blocks(pixels.size, CHUNK // per_side**2):
            points = points_in(pixels[some], nside, steps)
            values = np.array([mask.finely_at(points, self.frame) for mask in self.masks], float)
            together = values.prod(axis=0).mean(axis=1)
            apart = values.mean(axis=2).prod(axis=0)
            ratio[some] = np.divide(together, apart, out=np.ones(some.size), where=apart > 0)
        return ratio

    def _clears_cut(self, vectors: NDArray[np.float64]) -> NDArray[np.bool_]:
        return self._height(vectors) >= -_ON_THE_CUT

    def _height(self, vectors: NDArray[np.float64]) -> NDArray[np.float64]:
        """|b| less the cut, in radians."""
        sine = np.abs(rotate_vectors(vectors, self.frame, "galactic")[..., 2])
        return np.arcsin(np.minimum(sine, 1)) - math.radians(self.latitude_cut)


def _regrid(mask: Mask, nside: int, frame: str | None, *, whole: bool) -> NDArray:
    """The mean of a mask over each pixel of another grid or, if `whole`, its minimum."""
    if whole and mask.coverage is not None:
        mask = Mask(mask.values == 1, mask.frame)
    if mask.frame in (None, frame):
        if nside % mask.nside == 0:
            parts = blocks(12 * nside**2)
            return np.concatenate([mask.values[parents(part, nside, mask.nside)] for part in parts])
        if mask.nside % nside == 0:
            share = sum_down(mask.values, mask.nside, nside) / (mask.nside // nside) ** 2
            return share == 1 if whole else share
    return _regrid_across(mask, nside, frame, whole=whole)


def _regrid_across(mask: Mask, nside: int, frame: str | None, *, whole: bool) -> NDArray:
    """`_regrid` for grids that cross. A pixel's centre decides or, near the mask's edges, a lattice."""
    size = 12 * nside**2
    values = np.concatenate([mask.at(grid(nside).pix2vec(part), frame) for part in blocks(size)])
    touched = _touched_by_edges(mask, nside, frame)
    near = touched.copy()
    for part in blocks(size):
        pixels = part[touched[part]]
        if pixels.size:
            neighbours = grid(nside).neighbors(pixels)
            near[neighbours[neighbours >= 0]] = True

    if whole:
        values &= ~touched
        near &= values
    else:
        values = values.astype(float)
    edge = np.flatnonzero(near)
    over_lattice = lattice_minimum if whole else lattice_mean
    per_side = lattice_size(edge.size, math.ceil(mask.nside / nside))
    values[edge] = over_lattice(partial(mask.at, frame=frame), edge, nside, per_side)
    return values


def _touched_by_edges(mask: Mask, nside: int, frame: str | None) -> NDArray[np.bool_]:
    """The pixels of another grid that overlap a mask pixel with a lower value than a neighbour."""
    touched = np.zeros(12 * nside**2, bool)
    steps = np.linspace(0, 1, math.ceil(2 * nside / mask.nside) + 1)  # two points to a pixel's side
    for part in blocks(mask.values.size):
        neighbours = grid(mask.nside).neighbors(part)
        higher = (mask.values[neighbours] > mask.values[part, None]) & (neighbours >= 0)
        edge = part[higher.any(axis=1)]
        for some in blocks(edge.size, CHUNK // steps.size**2):
            points = rotate_vectors(points_in(edge[some], mask.nside, steps), mask.frame or frame, frame)
            touched[grid(nside).vec2pix(points)] = True
    return touched
