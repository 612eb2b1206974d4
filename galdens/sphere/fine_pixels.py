"""A footprint in pixels that are too many for a map of the whole sky."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from galdens.frames import rotate_vectors
from galdens.sphere.averages import lattice_mean, lattice_size
from galdens.sphere.masks import Footprint, Mask
from galdens.sphere.pixels import blocks, grid

_SEARCH_NSIDE = 128  # at which the footprint is first outlined
_MOST_PER_SIDE = 8  # of the lattice that traces a mask of another frame, however fine it is


def outline(footprint: Footprint, nside: int) -> tuple[int, NDArray[np.int64]]:
    """A resolution of at most `nside`, and NESTED pixels of it that hold all the observed sky."""
    if not footprint.masks:
        return 1, np.arange(12)
    mask = min(footprint.masks, key=lambda each: np.count_nonzero(each.values) / each.values.size)
    coarse = min(nside, _SEARCH_NSIDE, 1 << (mask.nside.bit_length() - 1))
    cells = grid(coarse, "NEST")
    held = np.zeros(12 * coarse**2, bool)
    filled = np.flatnonzero(mask.values)
    for part in blocks(filled.size):
        centres = grid(mask.nside).pix2vec(filled[part])
        held[cells.vec2pix(rotate_vectors(centres, mask.frame or footprint.frame, footprint.frame))] = True
    if not _aligned(mask, footprint.frame):
        for _ in range(2):  # a pixel of the mask reaches less far than this from its centre
            neighbours = cells.neighbors(np.flatnonzero(held))
            held[neighbours[neighbours >= 0]] = True
    return coarse, np.flatnonzero(held)


def observed_pixels(footprint: Footprint, nside: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The RING pixels of a power of two that are observed, and the mean completeness of each."""
    coarse, cells = outline(footprint, nside)
    children = (nside // coarse) ** 2
    nested = (cells[:, None] * children + np.arange(children)).ravel()
    pixels = grid(nside).nest2ring(nested)

    shares = np.ones(pixels.size)
    if footprint.masks:
        means = [_mean_of_mask(mask, nested, pixels, nside, footprint.frame) for mask in footprint.masks]
        shares = footprint.product_of(means, pixels, nside)
    if footprint.latitude_cut:
        shares = footprint.with_cut(shares, pixels, nside)
    return pixels[shares > 0], shares[shares > 0].astype(float)


def is_resolved(footprint: Footprint, nside: int) -> bool:
    """Whether the completeness is level within each pixel of this resolution."""
    level = all(
        _aligned(mask, footprint.frame) and nside % (mask.coverage or mask).nside == 0
        for mask in footprint.masks
    )
    return level and not footprint.latitude_cut


def _aligned(mask: Mask, frame: str | None) -> bool:
    return mask.frame in (None, frame) and mask.nside.bit_count() == 1


def _mean_of_mask(mask: Mask, nested: NDArray, pixels: NDArray, nside: int, frame: str | None) -> NDArray:
    """The mean of one mask over some pixels, which are given in both orderings."""
    if not _aligned(mask, frame):
        finer = min(math.ceil((mask.coverage or mask).nside / nside), _MOST_PER_SIDE)
        at = mask.at if mask.fractional else mask.finely_at
        return lattice_mean(partial(at, frame=frame), pixels, nside, lattice_size(pixels.size, finer))
    if mask.coverage is not None and not mask.fractional:
        return mask.coverage.share(nside, nested)

    if mask.nside >= nside:
        children = (mask.nside // nside) ** 2
        total = np.zeros(nested.size)
        for child in range(children):
            total += mask.values[grid(mask.nside).nest2ring(nested * children + child)]
        return total / children
    parents = nested // (nside // mask.nside) ** 2
    values = mask.values[grid(mask.nside).nest2ring(parents)].astype(float)
    if mask.coverage is not None:  # each value is spread over the part of its pixel that is covered
        covered = mask.coverage.share(mask.nside, parents)
        values *= mask.coverage.share(nside, nested) / np.where(covered > 0, covered, 1)
    return values
