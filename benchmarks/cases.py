"""The surveys on which the samplers are timed and compared. Real ones come from the folder GALDENS_DATA."""

import warnings
from collections.abc import Callable

import numpy as np

import galdens
from benchmarks.gravity import gravity_shells
from benchmarks.mocks import glass_mock, gravity_mock, observe
from galdens import Survey
from galdens.io.named.downloads import data_folder
from galdens.simulate import mock_survey
from galdens.validate import split_galaxies


def mock_of(galaxies: float, nside: int) -> Survey:
    """A log-normal mock of 2MASS's spectrum under a Galactic mask, with this many on the full sky."""
    mean_count = galaxies / (12 * nside**2)
    if nside > 128:  # GLASS would need minutes
        return mock_survey(nside, mean_count=mean_count, rng=0).survey
    return glass_mock(nside, mean_count, seed=1)[0]


def sdss(*, trim: bool) -> Survey:
    """SDSS galaxies at 0.4 < z < 0.6 in the BOSS footprint, of which they leave about 5% nearly empty."""
    counts = data_folder() / "sdss_z0.4-0.6_counts_n128_equ.fits.gz"
    mask = data_folder() / "boss_footprint_n128_nested_equ.fits"
    with warnings.catch_warnings(action="ignore"):
        return galdens.read_survey(counts, mask=mask, mask_frame="equatorial", nside=64, trim=trim)


def tomographic_bins() -> list[Survey]:
    """Four neighbouring shells of a particle-mesh mock, with ten galaxies a pixel."""
    rng = np.random.default_rng(0)
    return [observe(shell, 10, "galactic", rng, "gravity")[0] for shell in gravity_shells(64, 9, 260)]


# All but the larger mocks are at nside 64.
CASES: dict[str, Callable[[], list[Survey]]] = {
    "mock-64": lambda: [mock_of(1e6, 64)],
    "mock-128": lambda: [mock_of(1e7, 128)],
    "mock-256": lambda: [mock_of(1e7, 256)],
    "mock-1024": lambda: [mock_of(5e7, 1024)],
    "2mass": lambda: [galdens.load_survey("2mass")],
    "catwise": lambda: [galdens.load_survey("catwise")],
    "sdss": lambda: [sdss(trim=False)],
    "sdss-trimmed": lambda: [sdss(trim=True)],
    "particle-mesh": lambda: [gravity_mock(3, seed=9)[0]],
    "disc": lambda: [glass_mock(64, 400, "disc", seed=1)[0]],
    "halves": lambda: list(split_galaxies(galdens.load_survey("2mass"), rng=0)),
    "bins": tomographic_bins,
}
KEYWORDS = {"catwise": {"dipole": True}}
