"""Which HEALPix pixel lies under each point of a picture of the sky. Longitude grows to the left."""

from functools import lru_cache

import numpy as np
from ducc0.healpix import Healpix_Base
from numpy.typing import NDArray

from galdens.frames import rotate_vectors, to_vectors

Zoom = tuple[float, float, float]


def shown_frame(frame: str | None) -> str | None:
    """Pictures are in Galactic coordinates, unless the map's frame is unknown."""
    return None if frame is None else "galactic"


def mollweide(longitude: NDArray, latitude: NDArray) -> tuple[NDArray, NDArray]:
    """The position, x from -2 to 2 and y from -1 to 1, of directions given in degrees."""
    angle = np.linspace(-np.pi / 2, np.pi / 2, 721)
    y = np.interp(np.sin(np.radians(latitude)), (2 * angle + np.sin(2 * angle)) / np.pi, np.sin(angle))
    return -((longitude + 180) % 360 - 180) / 90 * np.sqrt(1 - y**2), y


@lru_cache(maxsize=8)
def whole_sky(nside: int, frame: str | None) -> NDArray[np.int64]:
    """The pixels of a Mollweide picture, bottom row first, with -1 outside the sky."""
    rows = int(np.clip(4 * nside, 240, 1000))
    x, y = np.meshgrid(2 * _centres(2 * rows), _centres(rows))
    angle = np.arcsin(y)
    latitude = np.degrees(np.arcsin(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1)))
    longitude = -90 * x / np.cos(angle)
    return np.where(np.abs(longitude) <= 180, _pixels(to_vectors(longitude, latitude), nside, frame), -1)


@lru_cache(maxsize=8)
def close_up(nside: int, frame: str | None, zoom: Zoom) -> NDArray[np.int64]:
    """The pixels of a square picture, true to distances from its centre: (longitude, latitude, side)."""
    longitude, latitude, side = zoom
    x, y = np.meshgrid(*[np.radians(side / 2) * _centres(300)] * 2)
    centre, east = to_vectors(longitude, latitude), to_vectors(longitude + 90, 0)
    offset = y[..., None] * np.cross(centre, east) - x[..., None] * east
    distance = np.hypot(x, y)[..., None]
    return _pixels(np.cos(distance) * centre + np.sinc(distance / np.pi) * offset, nside, frame)


def _centres(count: int) -> NDArray[np.float64]:
    return (2 * np.arange(count) + 1.0) / count - 1


def _pixels(vectors: NDArray, nside: int, frame: str | None) -> NDArray[np.int64]:
    return Healpix_Base(nside, "RING").vec2pix(rotate_vectors(vectors, shown_frame(frame), frame))
