"""A quick spectrum of masked counts at each ℓ, with no errors: the methods' first guess and their prior."""

from dataclasses import dataclass

import numpy as np
import transformcl
from numpy.typing import NDArray

from galdens.spectra.tools import (
    band_edges,
    band_powers,
    correlation_function,
    fit_bands,
    from_bands,
    map_spectrum,
    variance,
)
from galdens.sphere.transforms import Sphere, stable_lmax
from galdens.survey import Survey, check_survey


@dataclass(frozen=True)
class MeasuredSpectrum:
    """The spectrum of a survey's pixelised δ, with the shot noise and the mask taken out.

    Attributes
    ----------
    cl : (lmax + 1,) array
        The estimate at each ℓ. It is noisy, and may be negative.
    smooth : (lmax + 1,) array
        A smooth, positive curve through it, fit to be a prior.
    white : float
        The variance of a white field that has the power seen above lmax.
    """

    cl: NDArray[np.float64]
    smooth: NDArray[np.float64]
    white: float

    def correlated(self, area: float) -> NDArray[np.float64]:
        """`smooth` without the white field's share, for pixels of this area."""
        return np.maximum(self.smooth - self.white * area, self.smooth / 20)


def measure_spectrum(survey: Survey, lmax: int | None = None) -> MeasuredSpectrum:
    r"""Estimate the spectrum of δ from the masked counts, by the pseudo-C_ℓ method.

    The field (y - w m̄)/m̄ is wδ plus shot noise, so its correlation function is that of δ times
    that of w:

    .. math:: \tilde\xi(\theta) = \xi_\delta(\theta)\,\xi_w(\theta).

    A smooth spectrum is adjusted until, coupled in this way, it has the measured band
    powers. The estimate at each ℓ is that spectrum plus the residual, scaled by the sky fraction.

    References
    ----------
    Hivon et al. (2002), https://arxiv.org/abs/astro-ph/0105302

    Examples
    --------
    >>> from galdens.simulate import mock_survey
    >>> mock = mock_survey(32, rng=0)
    >>> measured, true = band_powers([measure_spectrum(mock.survey).cl, map_spectrum(mock.delta)], [20, 65])
    >>> round((measured / true).item(), 1)
    1.0
    """
    check_survey(survey)
    sphere = Sphere(survey.nside, stable_lmax(survey.nside, lmax))
    weight = survey.completeness.astype(np.float32)
    field = survey.counts.astype(np.float32) / survey.mean_count - weight
    share = float(np.mean(weight**2, dtype=float))
    shot = survey.sky_fraction / survey.mean_count / share
    pseudo = sphere.power(sphere.analysis(field)) / share - shot * sphere.area
    total = float(np.mean(field**2, dtype=float)) / share - shot

    size = 3 * survey.nside + 1
    window = correlation_function(map_spectrum(weight, size - 1), 2 * size) / share
    edges = band_edges(sphere.lmax)
    measured = band_powers(pseudo, edges)
    floor = 0.3 * shot * sphere.area * np.sqrt(2 / np.diff(edges**2))  # below what the band can detect
    floor = np.minimum(floor, 0.01 / edges[1:])  # and, for very few galaxies, no more than galaxies cluster
    smooth = from_bands(np.maximum(measured, floor), edges)
    for last in (False, False, False, True):
        smooth[0] = 0
        white = max(0.0, (total - variance(smooth)) / (1 - sphere.size / sphere.npix))
        level = min(white * sphere.area, smooth[-1])
        coupled = (
            transformcl.cl(correlation_function(smooth - level, 2 * size) * window)[: sphere.lmax + 1] + level
        )
        if not last:
            powers = band_powers(smooth, edges)
            gain = np.clip(measured / np.maximum(band_powers(coupled, edges), floor), 0.7, 1.4)
            smooth = fit_bands(smooth, np.maximum(powers * gain, floor), edges)
    cl = smooth + pseudo - coupled
    cl[0] = 0
    return MeasuredSpectrum(cl, smooth, white)
