from itertools import permutations

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from galdens import InputError
from galdens.frames import rotate_directions, rotate_map

ASTROPY = {"galactic": "galactic", "equatorial": "icrs", "ecliptic": "barycentricmeanecliptic"}


@pytest.mark.parametrize(("source", "target"), list(permutations(ASTROPY, 2)))
def test_directions_agree_with_astropy(source, target):
    angles = np.random.default_rng(0).uniform([0, -90], [360, 90], (50, 2)).T
    expected = SkyCoord(*angles, unit="deg", frame=ASTROPY[source]).transform_to(ASTROPY[target])
    found = SkyCoord(*rotate_directions(*angles, source, target), unit="deg", frame=ASTROPY[target])
    assert found.separation(expected).arcsec.max() < 0.1


def test_a_rotated_map_has_the_galactic_centre_at_its_origin():
    values = hp.ang2vec(266.405, -28.936, lonlat=True) @ hp.pix2vec(32, np.arange(12 * 32**2))
    assert (
        np.abs(rotate_map(values, "equatorial", "galactic") - hp.pix2vec(32, np.arange(values.size))[0]).max()
        < 0.04
    )
    with pytest.raises(InputError, match="frame is unknown"):
        rotate_map(values, None, "galactic")
