"""A mock survey in the form that real ones come in: a catalogue, and a mask in another frame."""

from pathlib import Path

import healpy as hp
import numpy as np

from galdens.frames import rotate_directions
from galdens.runtime.seeds import generator
from galdens.simulate import mock_survey

__all__ = ["write_mock_files"]

_NSIDE = 64
_SPLIT = 2**14  # sub-pixels along the side of a pixel, over which its galaxies are scattered


def write_mock_files(folder: Path, seed: int) -> tuple[Path, Path]:
    """Write galaxies.csv, in equatorial coordinates, and mask.fits, in Galactic ones. Returns their paths."""
    random = generator(seed)
    survey = mock_survey(_NSIDE, mean_count=6.0, rng=random).survey
    pixels = hp.ring2nest(_NSIDE, np.arange(survey.counts.size)).repeat(survey.counts)
    fine = random.permutation(pixels) * _SPLIT**2 + random.integers(_SPLIT**2, size=pixels.size)
    longitude, latitude = hp.pix2ang(_NSIDE * _SPLIT, fine, nest=True, lonlat=True)
    positions = np.column_stack(rotate_directions(longitude, latitude, "galactic", "equatorial"))

    catalogue, mask = folder / "galaxies.csv", folder / "mask.fits"
    np.savetxt(catalogue, positions, fmt="%.5f", delimiter=",", header="ra,dec", comments="")
    hp.write_map(mask, survey.completeness, coord="G", dtype=np.float32)
    return catalogue, mask
