"""The one file that the algorithms open: the dust map of the null tests, if it has been downloaded.

Its checksum shows that it is the known file, so it needs none of the readers.
"""

import os
from contextlib import suppress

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
    reddening = None if frame is None else _downloaded()
    if reddening is None:
        return None
    whole_map = [(np.arange(reddening.size), reddening, np.ones(reddening.size))]
    nside = check_integer("nside", nside, 1, MAX_NSIDE)
    return mean_over_pixels(iter(whole_map), nside_of(reddening), "galactic", nside, frame)


def _downloaded() -> NDArray[np.float64] | None:
    path = data_folder() / DUST
    if not os.path.isfile(path):
        return None
    with suppress(OSError):
        if is_intact(path, registry()[DUST]):
            from astropy.io import fits  # slow to import

            return fits.getdata(path, memmap=False).field(0).astype(float).ravel()
    warn(f"the dust map {path} is damaged or may not be read, so nothing is tested against dust: delete it.")
    return None
