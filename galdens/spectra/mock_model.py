r"""Fits the model of the covariance's mocks to the data: smooth spectra, correlations and skewness.

A spectrum here is *extended*: after ℓ = 0 ... lmax it has one more entry, the mean power of the remaining
modes of the pixels. Those modes are taken to be white.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from galdens.spectra.fields import Field, GalaxyField
from galdens.spectra.mixing import weight_overlap
from galdens.spectra.pseudo import Estimator
from galdens.spectra.tools import band_powers, multiplicity
from galdens.sphere.transforms import Sphere

# Curves are smooth in log(ℓ + _TURNOVER), since galaxy spectra flatten at the lowest ℓ.
_TURNOVER = 3
# The pixels' remaining modes lie between 2 and 3.5 times nside, and stand at this multiple of lmax.
_REMAINING_ELL = 1.4

# Normal priors (centre, width), which matter only in bands with few modes or no signal.
_LOG_POWER = (np.log(1e-4), 3.0)  # the mean of log C over the bands
_SLOPE = (-1.0, 1.0)  # of log C, from the first band to the last
_CURVATURE = 0.5  # the change of that slope over one e-fold of ℓ
_CORRELATION = 0.7  # the width of the mean correlation coefficient of two fields, about 0
_CORRELATION_DRIFT = 0.15  # its change over one e-fold of ℓ
_SKEWNESS = (1.0, 0.5)  # q, which is 1 for a log-normal field
_SKEWNESS_GRID = np.linspace(0.05, 4, 80)

# Fisher scoring ends at a step of log C below the tolerance, and no step is longer than 1.
_MOST_STEPS = 50
_TOLERANCE = 0.01
_TINY = 1e-30  # stands in for a power of 0


@dataclass(frozen=True)
class MockModel:
    """The statistics of n fields, of which the first g are galaxy fields.

    Attributes
    ----------
    power : (n, lmax + 2) array
        The extended spectra: of δ for a galaxy field, and with its noise for an outside map.
    correlation : (lmax + 2, n, n) array
        The correlation coefficients of the fields' modes.
    skewness : (g,) array
        The skewness parameter q of each galaxy field: see `mocks`.
    """

    power: NDArray[np.float64]
    correlation: NDArray[np.float64]
    skewness: NDArray[np.float64]


def extended_multiplicity(sphere: Sphere) -> NDArray[np.int64]:
    """The number of modes of each entry of an extended spectrum."""
    return np.append(multiplicity(sphere.lmax), sphere.npix - sphere.size)


def fit_mock_model(estimator: Estimator) -> MockModel:
    """Fit the model to the pseudo-spectra and the pixel moments of the estimator's fields."""
    fields = estimator.fields
    bands = _ModelBands(estimator.sphere, estimator.model_edges)
    measured, noise = _measured_bands(estimator, bands)

    power = np.empty((len(fields), estimator.sphere.lmax + 2))
    signal_share = np.ones((len(fields), len(bands.modes)))  # of each band's pseudo-spectrum
    for i, field in enumerate(fields):
        if isinstance(field, GalaxyField):
            mixing = bands.extended_mixing(estimator.mixing[i, i].merged(bands.edges).pixelised, field)
            modes = bands.modes * sky_fraction(field, field)
            log_power = _fit_spectrum(measured[i, i], noise[i, i], mixing, modes, bands)
            power[i] = np.exp(bands.interpolation @ log_power)
            signal = np.maximum(mixing @ power[i], _TINY)
            signal_share[i] = signal / (signal + noise[i, i])
        else:
            power[i] = np.exp(bands.interpolation @ np.log(measured[i, i] / weight_overlap(field, field)))

    correlation = np.tile(np.eye(len(fields)), (len(bands.interpolation), 1, 1))
    for i, j in combinations(range(len(fields)), 2):
        one, other = fields[i], fields[j]
        overlap = weight_overlap(one, other) / np.sqrt(
            weight_overlap(one, one) * weight_overlap(other, other)
        )
        if overlap == 0:
            continue
        # Dividing by the measured auto-spectra, and not by the smooth ones, cancels the cosmic variance.
        scale = overlap * np.sqrt(measured[i, i] * measured[j, j])
        coefficients = _fit_correlation(
            total=measured[i, j] / scale,
            from_noise=noise[i, j] / scale,
            dilution=np.sqrt(signal_share[i] * signal_share[j]),
            modes=bands.modes * sky_fraction(one, other),
            at=bands.at,
        )
        correlation[:, i, j] = correlation[:, j, i] = bands.interpolation @ coefficients
    return MockModel(power, correlation, np.array([_fit_skewness(field) for field in estimator.galaxies]))


def sky_fraction(one: Field, other: Field) -> float:
    """The effective share of the sky that two fields both see, ⟨W W'⟩² / ⟨(W W')²⟩."""
    product = (one.weight * other.on_pixels_of(one, other.weight)).astype(float)
    return float(product.sum() ** 2 / max(product @ product, _TINY) / one.sphere.npix)


class _ModelBands:
    """Bands from ℓ = 0 to lmax, and a last one for the pixels' remaining modes.

    Attributes
    ----------
    modes, at : (bands,) arrays
        The number of modes in each band, and its place on the axis log(ℓ + 3).
    interpolation : (lmax + 2, bands) array
        Gives an extended curve from its values in the bands.
    """

    def __init__(self, sphere: Sphere, edges: NDArray) -> None:
        self.sphere = sphere
        self.edges = edges
        self.modes = np.append(np.diff(edges**2), sphere.npix - sphere.size)
        axis = np.log(np.append(np.arange(sphere.lmax + 1), _REMAINING_ELL * sphere.lmax) + _TURNOVER)
        self.at = self.binned(axis)
        self.interpolation = np.transpose([np.interp(axis, self.at, hat) for hat in np.eye(len(self.at))])

    def binned(self, extended: NDArray) -> NDArray[np.float64]:
        """(..., lmax + 2) → (..., bands)."""
        return np.concatenate([band_powers(extended[..., :-1], self.edges), extended[..., -1:]], axis=-1)

    def extended_mixing(self, mixing: NDArray, field: Field) -> NDArray[np.float64]:
        """The mixing matrix (bands, lmax + 2) of an extended spectrum, from that of a map's spectrum."""
        length = self.sphere.lmax + 1
        rows = np.column_stack([mixing[:, :length], mixing[:, length:].sum(axis=1)])
        # Parseval: the power that no band receives goes to the remaining modes. The templates take some of
        # it instead, but only from the few lowest multipoles.
        whole = weight_overlap(field, field) * extended_multiplicity(self.sphere)
        return np.vstack([rows, (whole - self.modes[:-1] @ rows) / self.modes[-1]]).clip(0)


def _measured_bands(estimator: Estimator, bands: _ModelBands) -> tuple[NDArray, NDArray]:
    """The data's pseudo-spectra with their noise, and that noise, each (n, n, bands)."""
    sphere = estimator.sphere
    maps = [field.on_sky(field.weighted(field.data)) for field in estimator.fields]
    spectra = estimator.pseudo_spectra([sphere.analysis(each) for each in maps])
    whole = sphere.area * np.array([[np.sum(one * other, dtype=float) for other in maps] for one in maps])
    remaining = (whole - spectra @ multiplicity(sphere.lmax)) / bands.modes[-1]
    measured = bands.binned(np.dstack([spectra, remaining]))

    counts = [field.counts for field in estimator.galaxies]
    noise = bands.binned(np.dstack([estimator.noise_bias(counts), estimator.white_noise(counts)]))
    own = np.arange(len(maps))
    measured[own, own] = np.maximum(measured[own, own], _TINY)
    noise[own, own] = np.maximum(noise[own, own], 0)
    return measured, noise


def _fit_spectrum(
    measured: NDArray, noise: NDArray, mixing: NDArray, modes: NDArray, bands: _ModelBands
) -> NDArray[np.float64]:
    r"""The most probable log C in each band, by Fisher scoring.

    A band with ν modes measures its total power T = K C + Ñ with the likelihood

    .. math:: -2 \log L = \nu\, (\hat T / T + \log T).
    """
    centre, precision = _spectrum_prior(bands.at)
    response = mixing.sum(axis=1)
    modes = modes * np.minimum(response / response.max(), 1)  # less those that the templates take
    log_power = centre.copy()
    for _ in range(_MOST_STEPS):
        power = np.exp(bands.interpolation @ log_power)
        total = mixing @ power + noise + _TINY
        derivative = (mixing * power) @ bands.interpolation / total[:, None]  # of log T, by log C
        gradient = derivative.T @ (modes / 2 * (measured / total - 1)) - precision @ (log_power - centre)
        information = derivative.T * (modes / 2) @ derivative + precision
        step = np.linalg.solve(information, gradient)
        log_power += step.clip(-1, 1)
        if np.abs(step).max() < _TOLERANCE:
            break
    return log_power


def _spectrum_prior(at: NDArray) -> tuple[NDArray, NDArray]:
    """The centre and the precision of log C at these places, if its slope does a random walk."""
    identity = np.eye(len(at))
    gaps = np.diff(at)
    slopes = np.diff(identity, axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
    level = identity.mean(axis=0)
    mean_slope = (identity[-1] - identity[0]) / (at[-1] - at[0])
    whitening = np.vstack([level / _LOG_POWER[1], mean_slope / _SLOPE[1], bends / _CURVATURE])
    return _LOG_POWER[0] + _SLOPE[0] * (at - at.mean()), whitening.T @ whitening


def _fit_correlation(
    total: NDArray, from_noise: NDArray, dilution: NDArray, modes: NDArray, at: NDArray
) -> NDArray[np.float64]:
    """The correlation coefficient r of two fields in each band, if it does a random walk.

    Their noisy maps have the coefficient ρ = `total`, whose expectation is `dilution` · r + `from_noise` and
    whose variance is (1 - ρ²)² / `modes`.
    """
    modes = np.maximum(modes - 1, 0)  # one mode alone has ρ = ±1
    spread = np.maximum(1 - total**2, 1 / (1 + modes))
    weight = modes / spread**2
    drifts = np.diff(np.eye(len(at)), axis=0) / np.sqrt(np.diff(at))[:, None]
    prior = np.vstack([np.full(len(at), 1 / len(at)) / _CORRELATION, drifts / _CORRELATION_DRIFT])
    information = np.diag(weight * dilution**2) + prior.T @ prior
    return np.linalg.solve(information, weight * dilution * (total - from_noise)).clip(-1, 1)


def _fit_skewness(field: GalaxyField) -> float:
    r"""The most probable skewness parameter q, given the variance σ² and the third moment of δ in a pixel.

    .. math:: \langle \delta^3 \rangle = 3 q \sigma^4 + q^3 \sigma^6

    The moments of 1 + δ are the counts' factorial moments, y (y - 1) ... / μᵏ, over those of the
    completeness's error.
    """
    ratio = field.counts.ratio.astype(float)
    error_moment = 1 + field.survey.completeness_error[field.pixels] ** 2
    second = ratio * (ratio - 1 / field.expected) / error_moment
    third = second * (ratio - 2 / field.expected) / error_moment**2
    cubes = third - 3 * second + 3 * ratio - 1
    weight = field.weight.astype(float) ** 3
    weight /= weight.sum()

    variance = max(weight @ (second - 2 * ratio + 1), 0)
    moment = weight @ cubes
    moment_variance = weight**2 @ (cubes - moment) ** 2 + _TINY
    modelled = 3 * _SKEWNESS_GRID * variance**2 + _SKEWNESS_GRID**3 * variance**3
    misfit = (modelled - moment) ** 2 / moment_variance
    misfit -= misfit.min()
    return float(_SKEWNESS_GRID[np.argmin(misfit + ((_SKEWNESS_GRID - _SKEWNESS[0]) / _SKEWNESS[1]) ** 2)])
