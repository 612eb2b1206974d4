"""The one file that the algorithms open: the dust map of the null tests, if it has been downloaded.

Its checksum shows that it is the known file, so it needs none of the readers.
"""

import io
import os
from contextlib import suppress
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from galdens.errors import check_integer, warn
from galdens.runtime.data_folder import data_folder, is_intact, registry
from galdens.sphere.averages import mean_over_pixels
from galdens.sphere.pixels import MAX_NSIDE
from galdens.survey import nside_of

DUST = "sfd_ebv_n64_gal.fits"  # Galactic, in RING order


def dust_map(nside: int, frame: str | None) -> NDArray[np.float64] | None:
    """The SFD reddening E(B-V) on RING pixels, if the frame is known and the data folder holds the map."""
    content = None if frame is None else _downloaded()
    if content is None:
        return None
    return _regridded(content, check_integer("nside", nside, 1, MAX_NSIDE), frame).copy()


@lru_cache(maxsize=4)  # every method runs the null tests
def _regridded(content: bytes, nside: int, frame: str) -> NDArray[np.float64]:
    from astropy.io import fits  # slow to import

    reddening = fits.getdata(io.BytesIO(content)).field(0).astype(float).ravel()
    whole_map = [(np.arange(reddening.size), reddening, np.ones(reddening.size))]
    return mean_over_pixels(iter(whole_map), nside_of(reddening), "galactic", nside, frame)


def _downloaded() -> bytes | None:
    path = data_folder() / DUST
    if not os.path.isfile(path):
        return None
    with suppress(OSError):
        if is_intact(path, registry()[DUST]):
            return path.read_bytes()
    warn(f"the dust map {path} is damaged or may not be read, so nothing is tested against dust: delete it.")
    return None
