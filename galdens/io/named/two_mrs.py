"""The 2MASS Redshift Survey (2MRS), with each galaxy's group."""

import numpy as np
from numpy.typing import NDArray

from galdens.catalogue import Catalogue, Points
from galdens.distances import SPEED_OF_LIGHT
from galdens.errors import check_choice, check_flag
from galdens.frames import to_angles, to_vectors
from galdens.io.named.downloads import fetch
from galdens.sphere.masks import Footprint, Mask
from galdens.sphere.pixels import grid

FILE = "2mrs_groups.dat"
CREDIT = (
    "2MRS: Huchra et al. (2012) and Macri et al. (2019), in the groups of Tully (2015), as Lilow & Nusser "
    "(2021) prepared them. Cite these."
)
# The Sun's motion in each frame, as km/s towards Galactic (l, b). They are those of Planck Collaboration
# (2020) and of Diaz et al. (2014), as Lilow & Nusser's code CORAS quotes them.
SOLAR_MOTIONS = {
    "cmb": (369.82, 264.021, 48.253),
    "local_group": (299.0, 98.4, -5.9),
    "heliocentric": (0.0, 0.0, 0.0),
}

# The survey leaves out |b| < 5°, and |b| < 8° within 30° of longitude of the Galactic centre.
_PLANE = 5.0
_BULGE = (30.0, 8.0)
_MASK_NSIDE = 256
# The latitude, the longitude and the heliocentric cz, of a galaxy and of its group.
_COLUMNS = (1, 2, 3, 7, 8, 9)


def footprint() -> Footprint:
    """The sky that 2MRS observed."""
    lon, lat = to_angles(grid(_MASK_NSIDE).pix2vec(np.arange(12 * _MASK_NSIDE**2)))
    in_bulge = (np.minimum(lon, 360 - lon) < _BULGE[0]) & (np.abs(lat) < _BULGE[1])
    return Footprint("galactic", (Mask(~in_bulge, "galactic"),), _PLANE)


def solar_velocity(rest_frame: str) -> NDArray[np.float64]:
    """The Sun's velocity in a rest frame, as a Galactic vector in km/s."""
    speed, lon, lat = SOLAR_MOTIONS[check_choice("rest_frame", rest_frame, SOLAR_MOTIONS)]
    return speed * to_vectors(lon, lat)


def load_2mrs(groups: bool = True, rest_frame: str = "cmb") -> Catalogue:
    """See `load_catalogue`."""
    groups = check_flag("groups", groups)
    sun = solar_velocity(rest_frame)
    lat, lon, cz, group_lat, group_lon, group_cz = np.loadtxt(fetch(FILE), usecols=_COLUMNS, unpack=True)
    vectors = to_vectors(lon, lat)
    # A group's own direction gives all its members one redshift in any frame.
    heliocentric, towards = (group_cz, to_vectors(group_lon, group_lat)) if groups else (cz, vectors)
    redshifts = (1 + heliocentric / SPEED_OF_LIGHT) / (1 - towards @ sun / SPEED_OF_LIGHT) - 1

    sky = footprint()
    kept = sky.keeps(vectors)
    ones = np.ones(len(vectors))
    whose = "its group's, which is free of the fingers of God" if groups else "its own"
    notes = (
        CREDIT,
        f"Mask: |b| < {_PLANE:g}°, and |b| < {_BULGE[1]:g}° within {_BULGE[0]:g}° of the Galactic centre, "
        f"which hides {np.count_nonzero(~kept):,} of the file's {len(kept):,} galaxies",
        f"Redshifts: each galaxy has {whose}, in the rest frame {rest_frame}",
    )
    return Catalogue(
        galaxies=Points(vectors, ones, ones, redshifts)[kept], footprint=sky, name="2MRS", notes=notes
    )
