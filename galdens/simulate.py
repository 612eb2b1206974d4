"""Mock surveys with a known truth: a log-normal field, Poisson counts and a Galactic mask."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_number
from galdens.runtime.seeds import Seed, generator
from galdens.spectra.tools import check_spectrum, to_gaussian
from galdens.sphere.pixels import angles
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey, blanks_as_nan
from galdens.theory import theory_cl

__all__ = ["Mock", "galactic_mask", "mock_survey"]


@dataclass(frozen=True)
class Mock:
    """A simulated survey and the truth behind it.

    Attributes
    ----------
    survey : Survey
        The masked counts.
    delta : (npix,) array
        The true overdensity δ, of mean 0. Its Gaussian field is log(1 + δ).
    full_counts : (npix,) array
        The counts that a complete survey would have seen.
    mean_count : float
        The true m̄.
    cl, log_cl : arrays
        The ensemble spectra of δ and of log(1 + δ).
    """

    survey: Survey
    delta: NDArray[np.float64]
    full_counts: NDArray[np.int64]
    mean_count: float
    cl: NDArray[np.float64]
    log_cl: NDArray[np.float64]


def galactic_mask(nside: int, width: float = 10.0) -> NDArray[np.float64]:
    """A Milky Way in Galactic coordinates: 0 within `width` degrees of the plane, more at the bulge.

    The bulge reaches 2.6 times the width. The default leaves 77% of the sky.
    """
    width = check_number("width", width, 0, 80)
    theta, phi = np.degrees(angles(nside))
    bulge = np.exp(-0.5 * (((phi + 180) % 360 - 180) / 30) ** 2)
    return (np.abs(90 - theta) >= width * (1 + 1.6 * bulge)).astype(float)


def mock_survey(
    nside: int = 128,
    *,
    mean_count: float | None = None,
    cl: ArrayLike | None = None,
    amplitude: float = 1.0,
    completeness: ArrayLike | None = None,
    rng: Seed = None,
) -> Mock:
    r"""Simulate a survey of a log-normal sky: z is Gaussian, and

    .. math:: 1 + \delta \propto e^z, \qquad y \sim \mathrm{Poisson}\big(w\,\bar m\,(1 + \delta)\big).

    Parameters
    ----------
    mean_count : float
        Galaxies per complete pixel, m̄. By default the whole sky holds a million.
    cl : array
        The spectrum of the pixelised δ, used up to ℓ = 3·nside - 1. By default, that of 2MASS.
    amplitude : float
        Multiplies the rms of δ, so its square multiplies `cl`.
    completeness : (npix,) array
        The mask w, in Galactic coordinates. By default `galactic_mask(nside)`.

    References
    ----------
    Coles & Jones (1991), https://doi.org/10.1093/mnras/248.1.1

    Examples
    --------
    >>> mock = mock_survey(32, mean_count=50, rng=0)
    >>> round(mock.survey.sky_fraction, 2), round(float(mock.full_counts.mean()))
    (0.77, 50)
    """
    npix, random = Sphere(nside).npix, generator(rng)
    mean_count = 1e6 / npix if mean_count is None else check_number("mean_count", mean_count, 0, strict=True)
    weight = galactic_mask(nside) if completeness is None else blanks_as_nan(completeness, "completeness")
    if weight.shape != (npix,):
        raise InputError(f"completeness has shape {weight.shape}: give {npix} pixels, for nside {nside}.")
    lmax = 3 * nside - 1
    spectrum = (
        theory_cl("2mass-xsc", lmax, nside=nside) if cl is None else check_spectrum("cl", cl)[: lmax + 1]
    )
    spectrum = spectrum * check_number("amplitude", amplitude, 0) ** 2
    log_cl = to_gaussian(spectrum)

    density = np.exp(Sphere(nside, len(log_cl) - 1).random_field(log_cl, random))
    density /= density.mean()
    full_counts = random.poisson(mean_count * density)
    counts = random.binomial(full_counts, np.nan_to_num(weight).clip(0, 1))
    survey = Survey(counts, weight, "galactic", name="2MASS-like" if cl is None else "log-normal", mock=True)
    return Mock(survey, density - 1, full_counts, mean_count, spectrum, log_cl)
