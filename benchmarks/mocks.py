"""Mocks that are not galdens's own model: GLASS fields at twice the resolution, averaged down."""

from functools import cache

import glass
import healpy as hp
import numpy as np
from numpy.typing import NDArray

from galdens import Survey
from galdens.simulate import galactic_mask
from galdens.theory import theory_cl

FOOTPRINTS = ("galactic", "quarter", "smooth")


def footprint(name: str, nside: int) -> NDArray:
    """A Galactic mask, a quarter of the sky, or a completeness that runs smoothly from 0 to 1."""
    if name == "galactic":
        return galactic_mask(nside)
    height = np.array([0.6, 0, 0.8]) @ hp.pix2vec(nside, np.arange(12 * nside**2))
    if name == "quarter":
        return (height > 0.5).astype(float)
    return np.sin(np.pi / 2 * np.clip((height + 0.7) / 1.4, 0, 1)) ** 2


@cache
def _gaussian_spectra(nside: int, theory: str) -> tuple:
    fields = glass.lognormal_fields([glass.RadialWindow(np.array([0.0, 1.0]), np.ones(2), 0.5)])
    return fields, glass.solve_gaussian_spectra(fields, [theory_cl(theory, 3 * nside - 1)])


def glass_mock(
    nside: int, mean_count: float, mask: str = "galactic", *, seed: int, theory: str = "2mass-xsc"
) -> tuple[Survey, NDArray]:
    """A survey and its true δ."""
    rng = np.random.default_rng(seed)
    fields, spectra = _gaussian_spectra(2 * nside, theory)
    density = hp.ud_grade(
        1 + next(glass.generate(fields, glass.regularized_spectra(spectra), 2 * nside, rng=rng)), nside
    )
    density /= density.mean()
    completeness = footprint(mask, nside)
    counts = rng.poisson(completeness * mean_count * density)
    return Survey(counts, completeness, "galactic", name="GLASS", mock=True), density - 1
