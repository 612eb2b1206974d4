"""Rotations between the Galactic, equatorial (ICRS) and ecliptic (J2000) frames."""

from functools import cache

import numpy as np
from ducc0.healpix import Healpix_Base
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_choice
from galdens.survey import FRAMES, nside_of

__all__ = ["rotate_directions", "rotate_map"]

# Right ascension and declination, in degrees, of each frame's origin and north pole.
_AXES = {
    "equatorial": ((0.0, 0.0), (0.0, 90.0)),
    "galactic": ((266.4049883, -28.9361778), (192.8594779, 27.1282524)),
    "ecliptic": ((0.0, 0.0), (270.0, 66.5607206)),
}


def to_vectors(longitude: ArrayLike, latitude: ArrayLike) -> NDArray[np.float64]:
    """Unit vectors, (..., 3), from angles in degrees."""
    lon, lat = np.broadcast_arrays(np.radians(longitude, dtype=float), np.radians(latitude, dtype=float))
    radius = np.cos(lat)
    return np.stack([radius * np.cos(lon), radius * np.sin(lon), np.sin(lat)], axis=-1)


def to_angles(vectors: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Longitude (0 to 360) and latitude in degrees, from vectors (..., 3)."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def rotate_vectors(
    vectors: NDArray[np.float64], source: str | None, target: str | None
) -> NDArray[np.float64]:
    """Vectors (..., 3) of the frame `source`, in the frame `target`."""
    if source == target:
        return vectors
    if source is None or target is None:
        raise InputError("the frame is unknown, so nothing can be rotated: give it with --frame (frame=).")
    check_choice("frame", source, FRAMES)
    check_choice("frame", target, FRAMES)
    return vectors @ (_basis(source) @ _basis(target).T)


def rotate_directions(
    longitude: ArrayLike, latitude: ArrayLike, source: str | None, target: str | None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Longitude and latitude, in degrees, of directions of the frame `source` in the frame `target`."""
    return to_angles(rotate_vectors(to_vectors(longitude, latitude), source, target))


def rotate_map(values: ArrayLike, source: str | None, target: str | None) -> NDArray:
    """A RING map (npix,) in another frame, each pixel taking the value found at its centre.

    This is for display only. It repeats some pixels and skips others, so rotated counts are not Poisson.
    """
    values = np.asanyarray(values)
    if source == target:
        return values
    grid = Healpix_Base(nside_of(values), "RING")
    return values[grid.vec2pix(rotate_vectors(grid.pix2vec(np.arange(values.size)), target, source))]


@cache
def _basis(frame: str) -> NDArray[np.float64]:
    """The frame's three axes, as rows, in equatorial coordinates."""
    origin, pole = (to_vectors(*angles) for angles in _AXES[frame])
    east = np.cross(pole, origin)
    east /= np.linalg.norm(east)
    return np.array([np.cross(east, pole), east, pole])
