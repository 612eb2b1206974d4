"""A `Cube` as FITS images, with a linear world coordinate system."""

import os
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits

from galdens._version import __version__
from galdens.io.atomic import atomic_output
from galdens.io.files import quietly

if TYPE_CHECKING:
    from galdens.volume import Cube

_PREFIXES = {"galactic": "G", "supergalactic": "SG", "equatorial": "EQ", "ecliptic": "EC", None: ""}


def write_cube(cube: "Cube", path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the images MEAN, STD, OBSERVED and, if the cube has any, DRAWS. FITS's first axis is x."""
    header = fits.Header()
    for number, name in enumerate("XYZ", 1):
        header[f"CTYPE{number}"] = _PREFIXES[cube.frame] + name
        header[f"CUNIT{number}"] = "Mpc", "comoving, for h = 1: that is, Mpc/h"
        header[f"CRPIX{number}"] = (len(cube.axis) + 1) / 2, "the observer"
        header[f"CRVAL{number}"] = 0.0
        header[f"CDELT{number}"] = float(cube.axis[1] - cube.axis[0])
    header["FRAME"] = cube.frame or "unknown", "x points to longitude 0, z to the north pole"
    header["SURVEY"] = cube.name.encode("unicode_escape").decode("ascii")
    header["MOCK"] = bool(cube.mock), "simulated galaxies"
    header["GDVERS"] = __version__, "galdens version"
    header["COMMENT"] = "The overdensity in redshift space, against each shell's own mean."
    header["COMMENT"] = "It is NaN outside the shells."

    images: dict[str, np.ndarray] = {
        "MEAN": cube.mean,
        "STD": cube.std,
        "OBSERVED": cube.observed.astype(np.uint8),
    }
    if len(cube.draws):
        images["DRAWS"] = cube.draws
    hdus = fits.HDUList()
    for name, values in images.items():
        hdus.append(fits.ImageHDU(values.swapaxes(-1, -3).copy(), header, name))
    with atomic_output(path, overwrite) as temporary, quietly():
        hdus.writeto(temporary)
