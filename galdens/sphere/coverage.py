"""Parts of the sky that are too finely drawn to hold as a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from galdens.sphere.pixels import grid

DEEPEST_ORDER = 29  # of HEALPix in 64-bit integers, and so of a MOC
FINEST = 2**DEEPEST_ORDER
SKY = 12 * FINEST**2


@dataclass(frozen=True)
class Coverage:
    """Part of the sky, as the rising starts and ends of ranges of NESTED pixels at nside 2²⁹."""

    edges: NDArray[np.int64]

    @classmethod
    def union(cls, ranges: NDArray[np.int64]) -> "Coverage":
        """The sky in any of these ranges (n, 2)."""
        from mocpy import MOC

        merged = MOC.from_depth29_ranges(DEEPEST_ORDER, ranges)
        return cls(merged.to_depth29_ranges.astype(np.int64).ravel())

    @property
    def nside(self) -> int:
        """The coarsest resolution whose pixels are each wholly inside or wholly outside."""
        bits = int(np.bitwise_or.reduce(self.edges, initial=FINEST**2))
        trailing_zeros = (bits & -bits).bit_length() - 1
        return FINEST >> (trailing_zeros // 2)

    def count(self, nside: int) -> int:
        """The area inside, in pixels of this resolution."""
        return int(np.diff(self.edges)[::2].sum()) // (FINEST // nside) ** 2

    def complement(self) -> "Coverage":
        """The rest of the sky."""
        return Coverage(np.r_[0, self.edges, SKY])

    def holds(self, vectors: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether each direction (..., 3) is inside, which it is after an odd number of edges."""
        return np.searchsorted(self.edges, grid(FINEST, "NEST").vec2pix(vectors), "right") % 2 == 1

    def share(self, nside: int, pixels: NDArray[np.int64] | None = None) -> NDArray[np.float64]:
        """The share that is inside of these NESTED pixels, or of all: the rise of the running area."""
        pixel_size = (FINEST // nside) ** 2
        if pixels is None:
            return np.diff(self._area_before(np.arange(12 * nside**2 + 1) * pixel_size)) / pixel_size
        starts = pixels * pixel_size
        return (self._area_before(starts + pixel_size) - self._area_before(starts)) / pixel_size

    def _area_before(self, places: NDArray[np.int64]) -> NDArray[np.int64]:
        """The area inside, along the NESTED curve up to each of these pixels of nside 2²⁹."""
        edges, area_before_edge = self._running_area
        last_edge = np.searchsorted(edges, places, "right") - 1
        area_since_edge = np.where(last_edge % 2 == 1, places - edges[last_edge], 0)
        return area_before_edge[last_edge] + area_since_edge

    @cached_property
    def _running_area(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        edges = np.r_[0, self.edges]
        lengths = np.diff(edges)
        lengths[::2] = 0  # the stretches between the ranges
        return edges, np.cumsum(np.r_[0, lengths])


def runs(pixels: NDArray[np.int64], nside: int) -> NDArray[np.int64]:
    """The ranges (n, 2) that these sorted NESTED pixels cover."""
    breaks = np.flatnonzero(np.diff(pixels, prepend=-2, append=-2) != 1)
    starts = pixels[breaks[:-1]]
    ends = pixels[breaks[1:] - 1] + 1
    return np.stack([starts, ends], axis=1) * (FINEST // nside) ** 2
