"""Mocks that are not galdens's own model: GLASS fields made at twice the resolution, and gravity."""

from functools import cache

import glass
import healpy as hp
import numpy as np
from numpy.typing import NDArray

from benchmarks.gravity import gravity_shells
from galdens import SkyMap, Survey
from galdens.simulate import galactic_mask
from galdens.theory import theory_cl

FOOTPRINTS = ("galactic", "quarter", "smooth")


def footprint(name: str, nside: int) -> NDArray:
    """A Galactic mask, a quarter of the sky, a disc of 5%, or a completeness that runs from 0 to 1."""
    if name == "galactic":
        return galactic_mask(nside)
    height = np.array([0.6, 0, 0.8]) @ hp.pix2vec(nside, np.arange(12 * nside**2))
    if name in ("quarter", "disc"):
        return (height > (0.5 if name == "quarter" else 0.9)).astype(float)
    return np.sin(np.pi / 2 * np.clip((height + 0.7) / 1.4, 0, 1)) ** 2


@cache
def _gaussian_spectra(nside: int, theory: str, power: float) -> tuple:
    fields = glass.lognormal_fields([glass.RadialWindow(np.array([0.0, 1.0]), np.ones(2), 0.5)])
    return fields, glass.solve_gaussian_spectra(fields, [power * theory_cl(theory, 3 * nside - 1)])


def observe(
    density: NDArray, mean_count: float, mask: str, rng: np.random.Generator, name: str
) -> tuple[Survey, NDArray]:
    """A survey of this sky, and its true δ."""
    density, completeness = density / density.mean(dtype=float), footprint(mask, hp.get_nside(density))
    counts = rng.poisson(completeness * mean_count * density)
    return Survey(counts, completeness, "galactic", name=name, mock=True), density - 1


def glass_mock(
    nside: int,
    mean_count: float,
    mask: str = "galactic",
    *,
    seed: int,
    theory: str = "2mass-xsc",
    power: float = 1,
) -> tuple[Survey, NDArray]:
    """A log-normal survey and its true δ. `power` multiplies the theory's spectrum."""
    rng = np.random.default_rng(seed)
    fields, spectra = _gaussian_spectra(2 * nside, theory, power)
    delta = next(glass.generate(fields, glass.regularized_spectra(spectra), 2 * nside, rng=rng))
    return observe(hp.ud_grade(1 + delta, nside), mean_count, mask, rng, "GLASS")


def gravity_mock(mean_count: float, *, seed: int) -> tuple[Survey, NDArray]:
    """A survey at nside 64 of one shell of a particle-mesh universe, and its true δ."""
    return observe(
        gravity_shells(64, seed)[seed % 4], mean_count, "galactic", np.random.default_rng(seed), "gravity"
    )


# The mock κ has the galaxies' spectrum, in its own unit, and this correlation coefficient with them.
_CORRELATION = 0.5
_KAPPA_UNIT = 0.02


@cache
def _lensing_spectra(nside: int, power: float, gaussian: bool) -> tuple:
    cl = power * theory_cl("2mass-xsc", 3 * nside - 1)
    fields = [glass.grf.Lognormal(1.0), glass.grf.Normal() if gaussian else glass.grf.Lognormal(1.0)]
    return fields, glass.regularized_spectra(
        glass.solve_gaussian_spectra(fields, [cl, cl, _CORRELATION * cl])
    )


def lensing_mock(
    nside: int, mean_count: float, *, seed: int, power: float = 1, gaussian: bool = False
) -> tuple[Survey, SkyMap, NDArray]:
    """A log-normal survey, a convergence that is correlated with it, and the true δ and κ, (2, npix).

    κ is log-normal too, or else Gaussian. It has a mask of its own, and noise of about its own rms, which
    grows from north to south.
    """
    rng = np.random.default_rng(seed)
    fine = glass.generate(*_lensing_spectra(2 * nside, power, gaussian), 2 * nside, rng=rng)
    delta, kappa = (hp.ud_grade(each, nside) for each in fine)
    survey, delta = observe(1 + delta, mean_count, "galactic", rng, "GLASS")
    kappa *= _KAPPA_UNIT
    noise = _KAPPA_UNIT * 0.25 * power**0.5 * np.linspace(0.5, 1.5, kappa.size) * rng.normal(size=kappa.size)
    mask = galactic_mask(nside, 5) * (footprint("disc", nside) == 0)
    sky = SkyMap(kappa + noise, mask, "galactic", "cmb_convergence", name="kappa", mock=True)
    return survey, sky, np.array([delta, kappa])
