"""Means of maps over discs, for any number of discs at once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from galdens.sphere.pixels import CHUNK, blocks, grid
from galdens.sphere.transforms import rings
from galdens.survey import nside_of

_RINGS_PER_RADIAN = 1.5  # times nside: HEALPix's rings are never closer than this


def disc_means(
    maps: Sequence[NDArray], centres: NDArray[np.float64], radii: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The mean of each RING map over each disc, (maps, discs), and the number of pixels in each disc.

    `centres` are unit vectors (discs, 3), and `radii` are in radians. A disc holds the pixels whose centres
    lie within it, and always the pixel of its own centre, so that none is empty.

    A disc cuts each ring in a run of consecutive pixels, and a run's sum is the difference of two cumulative
    sums. So the cost grows with a disc's radius, and not with its area.
    """
    nside = nside_of(maps[0])
    if not radii.any():
        pixels = grid(nside).vec2pix(centres) if len(centres) else np.empty(0, int)
        return np.array([values[pixels] for values in maps], float), np.ones(len(pixels), int)

    means = np.empty((len(maps), len(centres)))
    sizes = np.empty(len(centres), int)
    north_to_south = np.argsort(-centres[:, 2])  # so that a block of discs needs only a band of each map
    most_rings = int(2 * radii.max() * _RINGS_PER_RADIAN * nside) + 1
    for block in blocks(len(centres), CHUNK // most_rings):
        discs = north_to_south[block]
        owner, start, stop = _runs(nside, centres[discs], radii[discs])
        sizes[discs] = np.bincount(owner, stop - start)

        first, last = start.min(), stop.max()
        signs = np.repeat([1.0, -1.0], len(owner))
        entries = np.tile(owner, 2), np.concatenate([stop, start]) - first
        differences = csr_array((signs, entries), (len(discs), last - first + 1))
        cumulative = np.zeros(last - first + 1)
        for row, values in enumerate(maps):
            np.cumsum(values[first:last], dtype=float, out=cumulative[1:])
            means[row, discs] = differences @ cumulative / sizes[discs]
    return means, sizes


def _runs(nside: int, centres: NDArray, radii: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The runs of pixels, start ≤ p < stop, that make up the discs, and the disc that owns each."""
    layout = rings(nside)
    theta = np.arctan2(np.hypot(centres[:, 0], centres[:, 1]), centres[:, 2])
    phi = np.arctan2(centres[:, 1], centres[:, 0])

    # One entry for each ring that each disc crosses.
    top = np.searchsorted(layout["theta"], theta - radii, "left")
    crossed = np.searchsorted(layout["theta"], theta + radii, "right") - top
    owner = np.repeat(np.arange(len(centres)), crossed)
    ring = np.arange(len(owner)) + (top - np.cumsum(crossed) + crossed)[owner]

    # The law of haversines gives the longitude by which a disc reaches to either side along a ring.
    room = np.sin(radii / 2)[owner] ** 2 - np.sin((layout["theta"][ring] - theta[owner]) / 2) ** 2
    girth = np.sin(layout["theta"])[ring] * np.sin(theta)[owner]
    reach = 2 * np.arcsin(np.sqrt(np.clip(room / np.maximum(girth, 1e-300), 0, 1)))

    length = layout["nphi"].astype(int)[ring]
    offset = phi[owner] - layout["phi0"][ring]
    west = np.ceil((offset - reach) * length / (2 * np.pi)).astype(int)
    east = np.floor((offset + reach) * length / (2 * np.pi)).astype(int)
    count = np.where(reach >= np.pi, length, np.clip(east - west + 1, 0, length))
    west %= length

    # A run that passes the ring's last pixel goes on from its first.
    wrapped = np.maximum(west + count - length, 0)
    origin = layout["ringstart"].astype(int)[ring]
    owner = np.tile(owner, 2)
    start = np.concatenate([origin + west, origin])
    stop = np.concatenate([origin + west + count - wrapped, origin + wrapped])

    own = grid(nside).vec2pix(centres)
    holds_own = (start <= own[owner]) & (own[owner] < stop)
    lacking = np.flatnonzero(np.bincount(owner, holds_own, len(centres)) == 0)
    filled = stop > start
    return (
        np.concatenate([owner[filled], lacking]),
        np.concatenate([start[filled], own[lacking]]),
        np.concatenate([stop[filled], own[lacking] + 1]),
    )
