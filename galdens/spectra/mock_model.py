r"""Fits the model of the covariance's mocks to the data: smooth spectra, correlations and skewness.

A spectrum here is *extended*: after ℓ = 0 ... lmax it has one more entry, the mean power of the remaining
modes of the pixels. Those modes are taken to be white.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from galdens.spectra.fields import CountField, Field, sky_fraction, weight_overlap
from galdens.spectra.noise import error_share, noise_estimate
from galdens.spectra.pseudo import Estimator, white_noise_bias
from galdens.spectra.tools import Pair, band_powers, cross_spectrum, multiplicity, random_walk
from galdens.sphere.transforms import Sphere

# Curves are smooth in log(ℓ + _OFFSET). A larger one would flatten a power law at the lowest ℓ, and make the
# first band's error too small.
_OFFSET = 1
# The pixels' remaining modes lie between 2 and 3.5 times nside, and stand at this multiple of lmax.
_REMAINING_ELL = 1.4

# Normal priors (centre, width), which matter only in bands with few modes or no signal.
_LOG_POWER = (np.log(1e-4), 3.0)  # the mean of log C over the bands
_SLOPE = (-1.0, 1.0)  # of log C, from the first band to the last
_CURVATURE = 0.3  # the change of that slope over one e-fold of ℓ
_TURNOVER = (0.9, 12)  # the same below this ℓ, where a spectrum may or may not turn over
_LAST_BEND = 3.5  # the same towards the remaining modes, where the pixels smooth the most
_CORRELATION = 0.7  # the width of the mean correlation coefficient of two fields, about 0
_CORRELATION_DRIFT = 0.15  # its change over one e-fold of ℓ
_SKEWNESS = (1.0, 0.5)  # q, which is 1 for a log-normal field
_NONLINEARITY = (1.0, 0.5)  # t, which is 1 for a map that follows δ itself, as lensing does

# The values of q that are tried. The skewness is tabulated for these rms of the log density, on skies of at
# least this many pixels.
_SKEWNESS_GRID = np.linspace(0.04, 3, 149)
_LOG_WIDTHS = np.linspace(0.05, 2.5, 99)
_LEAST_PIXELS = 100

# Fisher scoring ends at a step of log C below the tolerance, and no step is longer than 1.
_MOST_STEPS = 50
_TOLERANCE = 0.01
_TINY = 1e-30  # stands in for a power of 0
# A stated spectrum is bent, in this many rounds and by at most this factor in each, until its mocks have the
# pseudo-spectrum that it gives to the data. That adds what a mask's holes couple in from finer scales.
_BENDS = 2
_LARGEST_BEND = 3

Theory = Mapping[Pair, NDArray[np.float64]]  # stated spectra, each as long as the windows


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
    nonlinearity : (n - g,) array
        The share t of δ's non-linear part that each outside map follows: see `mocks`.
    """

    power: NDArray[np.float64]
    correlation: NDArray[np.float64]
    skewness: NDArray[np.float64]
    nonlinearity: NDArray[np.float64]


def extended_multiplicity(sphere: Sphere) -> NDArray[np.int64]:
    """The number of modes of each entry of an extended spectrum."""
    return np.append(multiplicity(sphere.lmax), sphere.npix - sphere.size)


def fit_mock_model(estimator: Estimator, theory: Theory | None = None) -> MockModel:
    """Fit the model to the estimator's fields. Their pseudo-spectra give the spectra that are not stated."""
    fields = estimator.fields
    bands = _ModelBands(estimator.sphere, estimator.model_edges)
    mixings = [
        bands.extended_mixing(estimator.mixing_in_mocks(i).merged(bands.edges).pixelised, field)
        for i, field in enumerate(estimator.galaxies)
    ]
    measured, noise = _measured_bands(estimator, bands, _remaining_power(estimator))
    power, correlation = _fit_spectra(estimator, bands, measured, noise, mixings, bands.modes)

    moments = [_fit_moments(field) for field in estimator.galaxies]
    nonlinearity = []
    for k in range(len(moments), len(fields)):
        slopes = [correlation[:, i, k] * np.sqrt(power[k] / power[i]) for i in range(len(moments))]
        nonlinearity.append(_fit_nonlinearity(estimator, k, slopes, moments, bands))
    _impose(theory or {}, estimator, bands, mixings, power, correlation)
    return MockModel(
        power, correlation, np.array([each.skewness for each in moments]), np.array(nonlinearity)
    )


def smooth_pseudo_spectra(estimator: Estimator, theory: Theory | None = None) -> NDArray[np.float64]:
    """The expected pseudo-spectra (n, n, lmax + 1), with their noise, from a fit that needs no mocks."""
    fields = estimator.fields
    bands = _ModelBands(estimator.sphere, estimator.model_edges)
    overlaps = np.array([[weight_overlap(one, other) for other in fields] for one in fields])
    averaging = bands.averaging()
    mixings = [overlaps[i, i] * averaging for i in range(len(estimator.galaxies))]
    measured, noise = _measured_bands(estimator, bands, None)
    power, correlation = _fit_spectra(
        estimator, bands, measured, noise, mixings, np.append(bands.modes[:-1], 0)
    )
    _impose(theory or {}, estimator, bands, mixings, power, correlation)

    signal = np.sqrt(power[:, None] * power[None]) * np.moveaxis(correlation, 0, -1)
    white = estimator.white_noise([field.counts for field in estimator.galaxies])
    return overlaps[..., None] * signal[..., :-1] + white[..., None]


def _fit_spectra(
    estimator: Estimator,
    bands: "_ModelBands",
    measured: NDArray,
    noise: NDArray,
    mixings: list[NDArray],
    modes: NDArray,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The `power` and the `correlation` of a `MockModel`, from bands with these `modes` on a full sky."""
    fields = estimator.fields
    power = np.empty((len(fields), estimator.sphere.lmax + 2))
    signal_share = np.ones((len(fields), len(modes)))  # of each band's pseudo-spectrum
    for i, field in enumerate(fields):
        if isinstance(field, CountField):
            seen = modes * sky_fraction(field, field)
            seen[0] = 0  # a sky's dipole may be absent or deprojected, and would then drag the curve down
            log_power = _fit_spectrum(measured[i, i], noise[i, i], mixings[i], seen, bands, field)
            power[i] = np.exp(bands.interpolation @ log_power)
            signal = np.maximum(mixings[i] @ power[i], _TINY)
            signal_share[i] = signal / (signal + noise[i, i])
        else:
            power[i] = np.exp(bands.interpolation @ np.log(measured[i, i] / weight_overlap(field, field)))

    correlation = np.tile(np.eye(len(fields)), (len(bands.interpolation), 1, 1))
    for i, j in combinations(range(len(fields)), 2):
        one, other = fields[i], fields[j]
        overlap = _overlap(one, other)
        if overlap == 0:
            continue
        # Dividing by the measured auto-spectra, and not by the smooth ones, cancels the cosmic variance.
        scale = overlap * np.sqrt(measured[i, i] * measured[j, j])
        coefficients = _fit_correlation(
            total=measured[i, j] / scale,
            from_noise=noise[i, j] / scale,
            dilution=np.sqrt(signal_share[i] * signal_share[j]),
            modes=modes * sky_fraction(one, other),
            at=bands.at,
        )
        correlation[:, i, j] = correlation[:, j, i] = bands.interpolation @ coefficients
    return power, correlation


def _impose(
    theory: Theory,
    estimator: Estimator,
    bands: "_ModelBands",
    mixings: list[NDArray],
    power: NDArray,
    correlation: NDArray,
) -> None:
    """Put the stated spectra in the place of the fitted `power` and `correlation`."""
    length = estimator.sphere.lmax + 1
    unbent = power[:, :-1].copy()
    in_maps = {}  # each stated spectrum, smoothed as the fields are
    for (i, j), cl in theory.items():
        one, other = estimator.fields[i], estimator.fields[j]
        smoothed = cl * one.pixel_window * other.pixel_window
        in_maps[i, j] = (smoothed * one.transfer * other.transfer)[:length]
        if i != j:
            continue
        unbent[i] = np.maximum(in_maps[i, i], _TINY)
        remaining = power[i, -1] * unbent[i, bands.edges[-2] :].sum() / power[i, bands.edges[-2] : -1].sum()
        power[i] = np.append(unbent[i], remaining)
        wanted = estimator.mixing[i, i].merged(bands.edges).sampled @ smoothed
        for _ in range(_BENDS):
            bend = (wanted + _TINY) / (mixings[i][:-1] @ power[i] + _TINY)
            bend = bend.clip(1 / _LARGEST_BEND, _LARGEST_BEND)
            power[i] *= bands.interpolation @ np.r_[bend[1], bend[1:], bend[-1]]

    for (i, j), cl in in_maps.items():
        if i != j:
            coefficients = (cl / np.sqrt(unbent[i] * unbent[j])).clip(-1, 1)
            correlation[:, i, j] = correlation[:, j, i] = np.append(coefficients, coefficients[-1])


class _ModelBands:
    """Bands from ℓ = 0 to lmax, and a last one for the pixels' remaining modes.

    Attributes
    ----------
    modes, at : (bands,) arrays
        The number of modes in each band, and its place on the axis log(ℓ + 1).
    interpolation : (lmax + 2, bands) array
        Gives an extended curve from its values in the bands.
    """

    def __init__(self, sphere: Sphere, edges: NDArray) -> None:
        self.sphere = sphere
        self.edges = edges
        self.modes = np.append(np.diff(edges**2), sphere.npix - sphere.size)
        axis = np.log(np.append(np.arange(sphere.lmax + 1), _REMAINING_ELL * sphere.lmax) + _OFFSET)
        self.at = self.binned(axis)
        self.interpolation = np.transpose([np.interp(axis, self.at, hat) for hat in np.eye(len(self.at))])

    def binned(self, extended: NDArray) -> NDArray[np.float64]:
        """(..., lmax + 2) → (..., bands)."""
        return np.concatenate([band_powers(extended[..., :-1], self.edges), extended[..., -1:]], axis=-1)

    def averaging(self) -> NDArray[np.float64]:
        """The matrix (bands, lmax + 2) of `binned`."""
        modes = extended_multiplicity(self.sphere)
        band = np.searchsorted(self.edges, np.arange(modes.size), "right") - 1
        return (band == np.arange(self.modes.size)[:, None]) * modes / self.modes[:, None]

    def extended_mixing(self, mixing: NDArray, field: Field) -> NDArray[np.float64]:
        """The mixing matrix (bands, lmax + 2) of an extended spectrum, from that of a map's spectrum."""
        length = self.sphere.lmax + 1
        rows = np.column_stack([mixing[:, :length], mixing[:, length:].sum(axis=1)])
        # Parseval: the power that no band receives goes to the remaining modes, or to the templates. Those
        # take it from the lowest multipoles, and no multipole passes on more than a higher one does.
        modes = extended_multiplicity(self.sphere)
        passed_on = weight_overlap(field, field) - self.modes[:-1] @ rows / modes
        passed_on = np.minimum.accumulate(passed_on[::-1])[::-1]
        return np.vstack([rows, passed_on * modes / self.modes[-1]]).clip(0)


def _remaining_power(estimator: Estimator) -> NDArray[np.float64]:
    """The mean pseudo-spectra (n, n) of the pixels' modes above lmax, by Parseval's theorem."""
    sphere = estimator.sphere
    fields = estimator.fields
    maps = [field.weighted(field.data) for field in fields]
    harmonics = [field.analysis(each) for field, each in zip(fields, maps, strict=True)]
    whole = [
        [
            np.sum(mine * other.on_pixels_of(one, theirs), dtype=float)
            for other, theirs in zip(fields, maps, strict=True)
        ]
        for one, mine in zip(fields, maps, strict=True)
    ]
    below = estimator.pseudo_spectra(harmonics) @ multiplicity(sphere.lmax)
    return (sphere.area * np.array(whole) - below) / (sphere.npix - sphere.size)


def _measured_bands(
    estimator: Estimator, bands: _ModelBands, remaining: NDArray | None
) -> tuple[NDArray, NDArray]:
    """The data's pseudo-spectra with their noise, and that noise, each (n, n, bands)."""
    spectra = estimator.pseudo_spectra(estimator.harmonics)
    measured = bands.binned(np.dstack([spectra, spectra[..., -1] if remaining is None else remaining]))
    white = estimator.white_noise([field.counts for field in estimator.galaxies])
    noise = bands.binned(np.dstack([estimator.noise_bias(), white]))
    own = np.arange(len(spectra))
    measured[own, own] = np.maximum(measured[own, own], _TINY)
    noise[own, own] = np.maximum(noise[own, own], 0)
    return measured, noise


def _fit_spectrum(
    measured: NDArray, noise: NDArray, mixing: NDArray, modes: NDArray, bands: _ModelBands, field: Field
) -> NDArray[np.float64]:
    r"""The most probable log C in each band, by Fisher scoring.

    A band with ν modes measures its total power T = K C + Ñ with the likelihood

    .. math:: -2 \log L = \nu\, (\hat T / T + \log T).
    """
    centre, precision = _spectrum_prior(bands, field.pixel_window)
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


def _spectrum_prior(bands: _ModelBands, window: NDArray) -> tuple[NDArray, NDArray]:
    """The centre and the precision of log C in the bands, if its slope does a random walk."""
    at = bands.at
    identity = np.eye(len(at))
    _, changes = random_walk(at)
    widths = np.where(at[1:-1] < np.log(_TURNOVER[1]), _TURNOVER[0], _CURVATURE)
    widths[-1] = _LAST_BEND
    bends = changes / widths[:, None]
    # The remaining modes are left out: if they have little power, that must not drag the lowest band down.
    level = identity[:-1].mean(axis=0)
    mean_slope = (identity[-2] - identity[0]) / (at[-2] - at[0])
    whitening = np.vstack([level / _LOG_POWER[1], mean_slope / _SLOPE[1], bends])

    smoothing = bands.binned(2 * np.log(window[: bands.sphere.lmax + 2]))
    return _LOG_POWER[0] + _SLOPE[0] * (at - at.mean()) + smoothing, whitening.T @ whitening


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


class _Moments(NamedTuple):
    variance: float  # of δ in a pixel
    skewness: float  # q


def _fit_moments(field: CountField) -> _Moments:
    """The variance σ² of δ in a pixel, and the most probable skewness parameter q given its third moment."""
    squares, cubes = field.moments()
    weight = field.weight.astype(float) ** 3
    weight /= weight.sum()

    variance = max(weight @ squares, 0)
    moment = weight @ cubes
    moment_variance = weight**2 @ (cubes - moment) ** 2 + _TINY
    modelled = variance**1.5 * _typical_skewness(_SKEWNESS_GRID * math.sqrt(variance), 1 / (weight @ weight))
    misfit = (modelled - moment) ** 2 / moment_variance
    misfit -= misfit.min()
    prior = ((_SKEWNESS_GRID - _SKEWNESS[0]) / _SKEWNESS[1]) ** 2
    return _Moments(float(variance), float(_SKEWNESS_GRID[np.argmin(misfit + prior)]))


def _typical_skewness(scatter: NDArray, pixels: float) -> NDArray[np.float64]:
    r"""The skewness of this many log-normal numbers, whose rms over their mean is `scatter` = q σ.

    It tends to 3 q σ + (q σ)³. A finite sky usually shows less, since it lacks the rarest peaks, and taking
    that for the ensemble's would make the errors too small. So the Gaussian x is cut off at the height c that
    half of all skies reach:

    .. math:: \langle e^{k s x} \rangle = e^{k^2 s^2 / 2}\, \Phi(c - k s) / \Phi(c).
    """
    height = ndtri(0.5 ** (1 / max(pixels, _LEAST_PIXELS)))
    first, second, third = (
        np.exp((k * _LOG_WIDTHS) ** 2 / 2) * ndtr(height - k * _LOG_WIDTHS) / ndtr(height) for k in (1, 2, 3)
    )
    variance = second / first**2 - 1
    skewness = (third / first**3 - 3 * variance - 1) / variance**1.5
    return np.interp(scatter, [0, *np.sqrt(variance)], [0, *skewness])


def _fit_nonlinearity(
    estimator: Estimator,
    place: int,
    slopes: list[NDArray],
    moments: list[_Moments],
    bands: _ModelBands,
) -> float:
    r"""The most probable t of the map κ at this `place`, whose regression on each δ has the `slopes` A.

    The field h = δ² - 2 q σ² δ is uncorrelated with the Gaussian field behind δ, so κ follows it only through
    δ's non-linear part:

    .. math:: C_\ell[\kappa, h] = t\, A_\ell\, C_\ell[\delta, h].
    """

    def binned(one: NDArray, other: NDArray) -> NDArray:
        return band_powers(cross_spectrum(one, other), bands.edges)

    outside = estimator.fields[place]
    harmonics = estimator.harmonics
    information = _NONLINEARITY[1] ** -2
    pull = information * _NONLINEARITY[0]
    for i, field in enumerate(estimator.galaxies):
        linear = 2 * moments[i].skewness * moments[i].variance
        share = error_share(field.error**2)
        noise = noise_estimate(field.counts.ratio, field.counts.shot_noise, share)
        probe = field.analysis(
            field.weighted((field.data**2 - noise - linear * field.data).astype(np.float32))
        )

        # The noise of d and that of h have the covariance (2 δ - 2 q σ²) N in a pixel.
        shared_noise = white_noise_bias(field, field, (2 * (field.data - field.shot_noise) - linear) * noise)
        expected = (binned(harmonics[i], probe) - shared_noise) * bands.binned(slopes[i])[:-1]
        expected *= weight_overlap(field, outside) / weight_overlap(field, field)

        powers = binned(probe, probe) * binned(harmonics[place], harmonics[place]) + _TINY
        overlap = _overlap(field, outside)
        weight = bands.modes[:-1] * sky_fraction(field, outside) / (powers * overlap**2 + _TINY)
        information += weight @ expected**2
        pull += weight @ (expected * binned(harmonics[place], probe))
    return float(np.clip(pull / information, 0, 1))


def _overlap(one: Field, other: Field) -> float:
    """The correlation coefficient of two fields' weights over the sphere, which is 1 for equal weights."""
    return weight_overlap(one, other) / math.sqrt(weight_overlap(one, one) * weight_overlap(other, other))
