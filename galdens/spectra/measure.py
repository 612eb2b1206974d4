"""A quick spectrum of masked counts at each ℓ, with no errors: the methods' first guess and their prior."""

from dataclasses import dataclass

import numpy as np
import transformcl
from numpy.typing import NDArray

from galdens.spectra.noise import error_share, noise_estimate, steady_completeness, with_unbiased_ratio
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

# The smooth curve stays above this share of a band's error, a power that the band cannot detect. For very
# few galaxies that would be absurdly high, so the floor is at most the ℓ·C_ℓ of the most clustered surveys.
_FLOOR_IN_ERRORS = 0.3
_STRONGEST_CLUSTERING = 0.01
# Undoing the mask is unstable on a small footprint, so it takes a few steps of limited size.
_ADJUSTMENTS = 3
_GAIN_LIMITS = (0.7, 1.4)
# The correlated part keeps at least this share of the power, so that it is never 0.
_LEAST_CORRELATED = 0.05


@dataclass(frozen=True)
class MeasuredSpectrum:
    """The spectrum of a survey's pixelised δ, with the noise and the mask taken out.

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
        return np.maximum(self.smooth - self.white * area, self.smooth * _LEAST_CORRELATED)


def measure_spectrum(survey: Survey, lmax: int | None = None) -> MeasuredSpectrum:
    r"""Estimate the spectrum of δ from the masked counts, by the pseudo-C_ℓ method.

    The field (y - w m̄)/m̄ is wδ plus shot noise, so its correlation function is that of δ times
    that of w:

    .. math:: \tilde\xi(\theta) = \xi_\delta(\theta)\,\xi_w(\theta).

    A smooth spectrum is adjusted until, coupled in this way, it has the measured
    bandpowers. The estimate at each ℓ is that spectrum plus the residual, scaled by the sky fraction.
    The noise of weights and randoms is removed with the shot noise. This is a quick look at every ℓ: it
    ignores the templates, and has neither errors nor windows.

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
    weight, field, noise = _weighted_overdensity(survey)
    share = float(np.mean(weight**2, dtype=float))
    noise /= share
    pseudo = sphere.power(sphere.analysis(field)) / share - noise * sphere.area
    total_variance = float(np.mean(field**2, dtype=float)) / share - noise

    edges = band_edges(sphere.lmax)
    measured = band_powers(pseudo, edges)
    band_errors = noise * sphere.area * np.sqrt(2 / np.diff(edges**2))
    floor = np.minimum(_FLOOR_IN_ERRORS * band_errors, _STRONGEST_CLUSTERING / edges[1:])
    mask_cl = map_spectrum(weight, 3 * survey.nside)
    mask_correlation = correlation_function(mask_cl, 2 * len(mask_cl)) / share

    def with_mask(smooth: NDArray) -> tuple[NDArray, float]:
        """The pseudo-spectrum that a spectrum gives, and the variance that it leaves for a white field."""
        white = max(0.0, (total_variance - variance(smooth)) / (1 - sphere.size / sphere.npix))
        level = min(white * sphere.area, smooth[-1])  # a white spectrum is the same under any mask
        correlation = correlation_function(smooth - level, len(mask_correlation))
        return transformcl.cl(correlation * mask_correlation)[: sphere.lmax + 1] + level, white

    smooth = from_bands(np.maximum(measured, floor), edges)
    smooth[0] = 0
    for _ in range(_ADJUSTMENTS):
        coupled, _white = with_mask(smooth)
        gain = np.clip(measured / np.maximum(band_powers(coupled, edges), floor), *_GAIN_LIMITS)
        smooth = fit_bands(smooth, np.maximum(band_powers(smooth, edges) * gain, floor), edges)
    coupled, white = with_mask(smooth)
    cl = smooth + pseudo - coupled
    cl[0] = 0
    return MeasuredSpectrum(cl, smooth, white)


def _weighted_overdensity(survey: Survey) -> tuple[NDArray, NDArray, float]:
    """The pixel weights w and the map w δ, each (npix,), and the mean variance of that map's noise."""
    weight: NDArray = survey.completeness.astype(np.float32)
    if not survey.completeness_error.any():
        field = survey.counts.astype(np.float32) / survey.mean_count - weight
        return weight, field, survey.sky_fraction / survey.mean_count

    survey = with_unbiased_ratio(survey)
    seen = survey.observed
    weight = steady_completeness(survey)
    corrected = survey.counts[seen] / survey.completeness[seen]
    mean_count = np.average(corrected, weights=weight[seen])
    ratio = corrected / mean_count
    shot_noise = ratio / (mean_count * survey.completeness[seen])
    noise = noise_estimate(ratio, shot_noise, error_share(survey.completeness_error[seen] ** 2))
    field = np.zeros(seen.size, np.float32)
    field[seen] = weight[seen] * (ratio - 1)
    return weight.astype(np.float32), field, float(weight[seen] ** 2 @ noise / seen.size)
