"""Maps as compact bytes, which `static/maps.js` reads back.

Pixels go face by face and row by row, as an array (12, y, x). That order exists at any nside, and the browser
finds a direction's place in it in a few operations.

A value is rounded to the last decimal that the viewer shows, so that the read-out is the true value, rounded.
It is stored as a whole number of those steps, whose bytes are split into planes and deflated.
"""

import math
import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from galdens.sphere.pixels import blocks, grid
from galdens.survey import nside_of

_STEPS_IN_SPREAD = 200  # at least, in a map's 16% to 84% range: about as many as the colours
_MOST_STEPS = 8e6  # on each side of 0: single precision still holds the last digit
_COMPRESSION = 3  # zlib's level. Noise gains nothing from a higher one


@dataclass(frozen=True)
class Packed:
    """One map. Its value is (code + offset)·10^exponent, and the code 0 is a blank."""

    data: bytes
    nside: int
    exponent: int
    offset: int


def on_faces(values: NDArray, nside: int) -> NDArray[np.float64]:
    """A RING map as (12, nside, nside). If it is finer, each pixel is the mean of its values that exist."""
    fine = nside_of(values)
    faces = values.take(_ring_numbers(fine))
    if fine == nside:
        return faces.astype(float)
    blank = np.isnan(faces)
    if not blank.any():
        return _block_sums(faces, nside) / (fine // nside) ** 2
    number = _block_sums(~blank, nside)
    return _block_sums(np.where(blank, 0, faces), nside) / np.where(number > 0, number, np.nan)


def _block_sums(faces: NDArray, nside: int) -> NDArray[np.float64]:
    factor = faces.shape[1] // nside
    rows = faces.reshape(12, nside, factor, -1).sum(axis=2, dtype=float)
    return rows.reshape(12, nside, nside, factor) @ np.ones(factor)  # a sum over so short an axis is slow


@lru_cache(maxsize=1)
def _ring_numbers(nside: int) -> NDArray[np.int32]:
    numbers = np.empty((12, nside, nside), np.int32)
    for pixels in blocks(numbers.size):
        x, y, face = grid(nside).pix2xyf(pixels).T
        numbers[face, y, x] = pixels
    return numbers


def last_digit(values: NDArray) -> int:
    """The power of ten to which a map is worth showing."""
    finite = values[np.isfinite(values)]
    if np.array_equal(finite, np.rint(finite)):
        return 0
    low, high = np.quantile(finite, [0.16, 0.84])
    spread = (high - low) or np.ptp(finite) or abs(finite[0])
    return math.floor(math.log10(spread / _STEPS_IN_SPREAD))


def pack(faces: NDArray[np.float64], exponent: int) -> Packed:
    """A map from `on_faces`, rounded to 10^exponent, or more coarsely if its range demands."""
    exists = np.isfinite(faces)
    largest = np.max(np.abs(faces), where=exists, initial=0)
    if largest > _MOST_STEPS * 10.0**exponent:
        exponent = math.ceil(math.log10(largest / _MOST_STEPS))
    steps = np.rint(faces / 10.0**exponent)
    offset = int(np.min(steps, where=exists, initial=0)) - 1
    codes = np.where(exists, steps - offset, 0).astype("<u4")
    planes = max(math.ceil(int(codes.max()).bit_length() / 8), 1)
    by_plane = codes.view(np.uint8).reshape(-1, 4).T[:planes]
    return Packed(zlib.compress(by_plane.tobytes(), _COMPRESSION), faces.shape[1], exponent, offset)
