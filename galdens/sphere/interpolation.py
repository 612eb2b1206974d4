"""Between a map's pixels and the field behind them: interpolation, and the pixel window."""

import math

import numpy as np
from numpy.typing import NDArray

from galdens.sphere.transforms import Sphere, rings


def square_pixel_window(sphere: Sphere) -> NDArray[np.float64]:
    """What a mean over each pixel does to a_ℓm: that of a Gaussian with the variance of a square pixel."""
    ell = np.arange(sphere.lmax + 1)
    return np.exp(-ell * (ell + 1) * sphere.area / 24)


def bilinear_weights(nside: int, vectors: NDArray) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The pixels and their weights, (n, 8) each, that interpolate a map in these directions (n, 3).

    The weights are linear in longitude along the ring above and the ring below, and linear in colatitude
    between the two. A pole stands for a ring whose value is the mean of its four pixels.
    """
    geometry = rings(nside)
    colatitude = np.arctan2(np.hypot(vectors[:, 0], vectors[:, 1]), vectors[:, 2])
    longitude = np.arctan2(vectors[:, 1], vectors[:, 0])
    levels = np.concatenate([[0], geometry["theta"], [math.pi]])
    position = np.interp(colatitude, levels, np.arange(len(levels)))
    above = np.minimum(position.astype(int), len(levels) - 2)

    pixels = []
    weights = []
    for level, share in ((above, 1 - (position - above)), (above + 1, position - above)):
        ring = (level - 1).clip(0, len(levels) - 3)
        length = geometry["nphi"][ring].astype(np.intp)
        along = (longitude - geometry["phi0"][ring]) * length / (2 * math.pi)
        before = np.floor(along).astype(np.intp)
        on_ring = np.zeros((len(vectors), 4))
        on_ring[:, 0] = 1 - (along - before)
        on_ring[:, 1] = along - before
        on_ring[(level == 0) | (level == len(levels) - 1)] = 1 / 4
        steps = (before[:, None] + np.arange(4)) % length[:, None]
        pixels.append(geometry["ringstart"][ring].astype(np.intp)[:, None] + steps)
        weights.append(share[:, None] * on_ring)
    return np.hstack(pixels), np.hstack(weights)
