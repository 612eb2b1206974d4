"""Operations on packed harmonics, (..., (lmax + 1)²), that need no pixels."""

import math
from collections.abc import Iterator

import ducc0
import numpy as np
from numpy.typing import NDArray

from galdens.frames import rotate_vectors
from galdens.runtime.workers import transform_threads
from galdens.sphere.transforms import degrees, pack, unpack

# Above this lmax, an array of every coefficient's ℓ would take more memory than a loop over m takes time.
LARGEST_INDEXED = 2048


def lmax_of(packed: NDArray) -> int:
    """The band limit."""
    return math.isqrt(packed.shape[-1]) - 1


def _orders(lmax: int) -> Iterator[tuple[int, slice]]:
    """Each m from 1, and where its coefficients are: a real and an imaginary part for each ℓ from m."""
    start = lmax + 1
    for m in range(1, lmax + 1):
        end = start + 2 * (lmax + 1 - m)
        yield m, slice(start, end)
        start = end


def truncated(packed: NDArray, lmax: int) -> NDArray:
    """The harmonics up to a band limit that is no higher."""
    if lmax == lmax_of(packed):
        return packed
    parts = [packed[..., : lmax + 1]]
    for m, places in _orders(lmax_of(packed)):
        if m > lmax:
            break
        parts.append(packed[..., places][..., : 2 * (lmax + 1 - m)])
    return np.concatenate(parts, axis=-1)


def filtered(packed: NDArray, factors: NDArray) -> NDArray:
    """The harmonics, each times the factor of its ℓ."""
    lmax = lmax_of(packed)
    factors = factors[: lmax + 1].astype(packed.dtype)
    if lmax <= LARGEST_INDEXED:
        return packed * factors.take(degrees(lmax))
    twice = factors.repeat(2)
    return packed * np.concatenate([factors, *(twice[2 * m :] for m in range(1, lmax + 1))])


def sum_over_m(values: NDArray) -> NDArray[np.float64]:
    """The sum at each ℓ of a number for each coefficient: ((lmax + 1)²,) → (lmax + 1,)."""
    lmax = lmax_of(values)
    if lmax <= LARGEST_INDEXED:
        return np.bincount(degrees(lmax), values).astype(float, copy=False)
    total = values[: lmax + 1].astype(float)
    for m, places in _orders(lmax):
        total[m:] += values[places][::2] + values[places][1::2]
    return total


def rotated(packed: NDArray, source: str, target: str) -> NDArray:
    """The harmonics, in the frame `target`, of a field that has these in the frame `source`."""
    from scipy.spatial.transform import Rotation  # slow to import

    if source == target:
        return packed
    matrix = rotate_vectors(np.eye(3), source, target).T
    angles = Rotation.from_matrix(matrix).as_euler("zyz")
    lmax = lmax_of(packed)
    return pack(ducc0.sht.rotate_alm(unpack(packed, lmax), lmax, *angles, transform_threads()), lmax)
