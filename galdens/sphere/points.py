"""Points on the sphere: their harmonics, and which of them two sets have in common."""

import math
from dataclasses import dataclass, field

import ducc0
import numpy as np
from numpy.typing import NDArray

from galdens.runtime.workers import transform_threads
from galdens.sphere.coverage import FINEST
from galdens.sphere.pixels import blocks, grid
from galdens.sphere.transforms import pack

_ACCURACY = 1e-5  # of the transform, relative to the largest harmonics; single precision allows little more
# Two points this near, in radians, are one. Single precision rounds a longitude by a quarter of that.
SAME_POSITION = math.radians(0.2 / 3600)

# Points are tested for regularity if they are this many, on a patch of at most that many. Independent ones
# then have half of their close pairs, or fewer, by a chance of five standard errors.
_TESTED_POINTS = (5000, 20_000)
_CLOSE_PAIR = 0.04

_KEY_NSIDE = 2**19  # a key stands for a pixel of 0.4 arcseconds
_MIXERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)  # SplitMix64's, which spread a number over all bits
_SKETCH_SIZE = 4096  # keys, which measure an overlap of 1% to a sixth of itself


def point_harmonics(vectors: NDArray[np.float64], weights: NDArray, lmax: int) -> NDArray[np.float32]:
    """Σ w Y_ℓm over some points (n, 3), packed as `Sphere` does: ((lmax + 1)²,)."""
    if not len(vectors):
        return np.zeros((lmax + 1) ** 2, np.float32)
    alm = ducc0.sht.adjoint_synthesis_general(
        map=weights.astype(np.float32)[None],
        loc=ducc0.healpix.vec2ang(vectors),
        spin=0,
        lmax=lmax,
        epsilon=_ACCURACY,
        nthreads=transform_threads(),
    )
    return pack(alm[0], lmax)


class PositionIndex:
    """Finds the points of another set that are at the positions of these (n, 3).

    Along the NESTED curve, which fills the sphere, points at nearly one position are neighbours.
    """

    def __init__(self, vectors: NDArray[np.float64]) -> None:
        places = grid(FINEST, "NEST").vec2pix(vectors)
        self._vectors = vectors
        self._order = np.argsort(places)
        self._places = places[self._order]

    def matches(self, other: "PositionIndex") -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The rows, of this set and of the other, of the points that both have."""
        mine, theirs = [], []
        for part in blocks(self._order.size):
            rows = self._order[part]
            vectors = self._vectors[rows]
            following = np.searchsorted(other._places, self._places[part])
            candidates = other._order.take([following - 1, following], mode="clip")
            distances = np.linalg.norm(other._vectors[candidates] - vectors, axis=-1)
            found = distances.min(axis=0) < SAME_POSITION
            mine.append(rows[found])
            theirs.append(np.where(distances[0] < distances[1], *candidates)[found])
        return np.concatenate(mine), np.concatenate(theirs)


def is_regular(vectors: NDArray[np.float64]) -> bool:
    """Whether points (n, 3) lie on a lattice, or are quasi-random, and so have no shot noise.

    Among independent points, the nearest neighbour's squared distance over the next one's is uniform from 0
    to 1, whatever their density and their mask. Regular points lack the close pairs.
    """
    from scipy.spatial import KDTree  # slow to import

    if len(vectors) < _TESTED_POINTS[0]:
        return False
    count = min(len(vectors), _TESTED_POINTS[1])
    patch = vectors[np.argpartition(vectors @ -vectors[0], count - 1)[:count]]
    nearest, second = KDTree(patch).query(patch, [2, 3])[0].T
    return bool(np.mean(nearest**2 <= _CLOSE_PAIR * second**2) < _CLOSE_PAIR / 2)


def position_keys(vectors: NDArray[np.float64]) -> NDArray[np.uint64]:
    """A number for each position (n, 3). Equal positions get equal ones, and all are evenly spread."""
    keys = grid(_KEY_NSIDE, "NEST").vec2pix(vectors).astype(np.uint64)
    for mixer in _MIXERS:
        keys = (keys ^ (keys >> 30)) * np.uint64(mixer)
    return keys ^ (keys >> 31)


@dataclass
class Sketch:
    """The lowest keys of some points. They are a fair sample, and the same one in any set (Broder 1997)."""

    keys: NDArray[np.uint64] = field(default_factory=lambda: np.empty(0, np.uint64))

    @property
    def limit(self) -> np.uint64:
        """The sketch has every key of its points up to this."""
        return self.keys[-1] if self.keys.size == _SKETCH_SIZE else np.uint64(2**64 - 1)

    def add(self, keys: NDArray[np.uint64]) -> None:
        """Take in the keys of more points."""
        ranked = np.sort(np.append(self.keys, keys[keys <= self.limit]))
        self.keys = ranked[np.diff(ranked, append=np.uint64(0)) != 0][:_SKETCH_SIZE].copy()

    def overlap(self, other: "Sketch") -> tuple[int, float]:
        """The keys that both have, and their share of the geometric mean of the two sets' sizes."""
        limit = min(self.limit, other.limit)
        mine, theirs = (each.keys[each.keys <= limit] for each in (self, other))
        common = np.intersect1d(mine, theirs).size
        return common, common / math.sqrt(max(mine.size * theirs.size, 1))
