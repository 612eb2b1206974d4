"""How often the seam test passes a true sky and three false fillings: python -m benchmarks.seams"""

import healpy as hp
import numpy as np

from benchmarks.mocks import glass_mock
from benchmarks.report import header, row
from galdens.validate import seam_test
from galdens.validate.inpainting import SEAMLESS

MOCKS = 40


def contrasts(nside: int, seed: int) -> list[float]:
    """The contrast of each filling of one GLASS sky's Galactic gap."""
    (survey, truth), (_, other) = (glass_mock(nside, 10, seed=each) for each in (seed, seed + MOCKS))
    white = np.random.default_rng(seed).permutation(truth)
    smooth = hp.smoothing(truth, fwhm=3 * hp.nside2resol(nside))
    seen = survey.observed
    return [seam_test(np.where(seen, truth, fill), seen).contrast for fill in (truth, white, smooth, other)]


if __name__ == "__main__":
    header("nside", "the true sky", "white noise", "the truth, smoothed", "another sky")
    for nside in (16, 32, 64):
        columns = np.transpose([contrasts(nside, seed) for seed in range(MOCKS)])
        row(nside, *(f"{np.sum(c <= SEAMLESS)} ({c.min():.2f} to {c.max():.2f})" for c in columns))
