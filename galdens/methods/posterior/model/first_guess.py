"""Rough estimates of the model's unknowns from the moments of the counts.

They set where the chains start and how the modes are scaled, and so affect only the speed. The exception is
the loadings of the small scales that tracers share, which stay fixed at their estimate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.counts import pixel_precision
from galdens.methods.posterior.model.correlation import correlation_edges
from galdens.spectra.tools import band_powers, multiplicity, to_gaussian, variance
from galdens.survey import shared_variance
from galdens.systematics.regression import Fit

# The small-scale variance starts at no less than this share of its standard error, where the likelihood
# still has a slope, and at no more than any galaxy survey has.
_LEAST_DETECTABLE = 0.1
_LARGEST_VARIANCE = 5

_SIGNIFICANT = 3  # standard errors, from which two tracers' small scales count as correlated
_LEAST_COVARIANCE = -0.5  # of two small-scale factors: its logarithm must exist
_LEAST_EIGENVALUE = 0.02  # of the fields' correlation matrix, which must be positive definite

# Shared small scales double the cost of a run. They pay if the tracers' small scales are nearly the same,
# or less so if one tracer sees them in another's mask. Elsewhere the fields' correlation stands in.
_WORTH_SHARING = 0.72  # a correlation
_WORTH_SHARING_ACROSS_MASKS = 0.4
_MASKS_DIFFER = 0.05  # of the sky
_LEAST_OWN_SHARE = 0.1  # of a tracer's small-scale variance stays with its own factor
_LEAST_COMPONENT = 0.1  # a shared component of less variance than this is dropped


@dataclass(frozen=True, kw_only=True)
class FirstGuess:
    """What the blocks of n tracers start from."""

    cl: NDArray  # the spectra of the Gaussian fields z, (n, lmax + 1)
    information: list[NDArray] | None  # the Fisher information on each log C_ℓ; None if they are fixed
    field_variance: NDArray  # of z, (n,)
    factor_variance: NDArray  # of each tracer's own small-scale factor, (n,)
    precision: list[NDArray]  # the inverse variance of z in each observed pixel
    correlation: NDArray | None  # of the fields, (lmax + 1, n, n); None for one tracer
    loadings: NDArray  # of the shared small scales, (n, k)


def first_guess(fits: Sequence[Fit], fixed_cl: NDArray | None) -> FirstGuess:
    """The estimates from each tracer's regression. `fixed_cl` is the spectrum of z, if it is known."""
    if fixed_cl is None:
        cl = np.array([to_gaussian(_correlated_spectrum(fit)) for fit in fits])
    else:
        cl = np.array([fixed_cl])
    field_variance = np.array([variance(each) for each in cl])
    white = np.array([_small_scale_variance(fit) for fit in fits])

    information = None
    if fixed_cl is None:
        information = [_information(fit, cl[i], white[i]) for i, fit in enumerate(fits)]

    correlation = None
    loadings = np.zeros((len(fits), 0))
    own_white = white
    if len(fits) > 1:
        log_white = np.log1p(white)  # the variance of the logarithm, for a log-normal factor
        correlation, small_scale_correlation = _correlations(fits, field_variance, log_white)
        loadings = np.sqrt(log_white)[:, None] * _unit_loadings(fits, small_scale_correlation)
        own_white = np.expm1(log_white - (loadings**2).sum(axis=1))

    noise = own_white + np.abs(loadings @ loadings.T).sum(axis=1)
    return FirstGuess(
        cl=cl,
        information=information,
        field_variance=field_variance,
        factor_variance=own_white,
        precision=[_precision(fit, noise[i]) for i, fit in enumerate(fits)],
        correlation=correlation,
        loadings=loadings,
    )


def _correlated_spectrum(fit: Fit) -> NDArray:
    """The measured spectrum of δ, without the white power of the small scales."""
    return fit.spectrum.correlated(fit.sphere.area)


def _small_scale_variance(fit: Fit) -> float:
    """The variance v of g. In δ, the field multiplies it: the white variance is v (1 + the field's)."""
    measured = fit.spectrum.white / (1 + variance(_correlated_spectrum(fit)))
    standard_error = math.sqrt(2 / np.sum(fit.expected**2))
    return min(max(measured, _LEAST_DETECTABLE * standard_error), _LARGEST_VARIANCE)


def _precision(fit: Fit, white: float) -> NDArray:
    """The inverse of each pixel's noise variance, 1 / expected + white + e²."""
    error_variance = fit.survey.completeness_error[fit.survey.observed] ** 2
    return pixel_precision(fit.expected, white + error_variance)


def _information(fit: Fit, cl: NDArray, white: float) -> NDArray:
    """The Fisher information on each log C_ℓ: f_sky (2ℓ + 1) / 2 · (C / (C + N))²."""
    sphere = fit.sphere
    precision = _precision(fit, white)
    typical = np.average(precision, weights=precision)
    modes = multiplicity(sphere.lmax) * precision.sum() / (typical * sphere.npix)
    signal_to_noise = cl * typical / sphere.area
    return modes * (signal_to_noise / (1 + signal_to_noise)) ** 2 / 2


class _SplitMap(NamedTuple):
    """A tracer's weighted overdensity W δ, split at the band limit."""

    weight: NDArray  # W, (npix,)
    harmonics: NDArray  # of W δ, (size,)
    small_scales: NDArray  # what they leave of W δ, (npix,)


def _split(fit: Fit) -> _SplitMap:
    weighted = fit.on_sky(fit.weight * (fit.counts / fit.expected - 1))
    harmonics = fit.sphere.analysis(weighted)
    return _SplitMap(fit.on_sky(fit.weight), harmonics, weighted - fit.sphere.synthesis(harmonics))


def _correlations(
    fits: Sequence[Fit], field_variance: NDArray, log_white: NDArray
) -> tuple[NDArray, NDArray]:
    """The correlation matrices of the fields, (lmax + 1, n, n), and of the small scales' logarithms, (n, n).

    For two tracers with the white covariance c and the shared noise n, in pixels of area Ω,

        ρ_ℓ = (pseudo-C_ℓ^ij / ⟨W_i W_j⟩ - (c + n) Ω) / √(C_ℓ^i C_ℓ^j).

    The fields multiply the small scales, so that c = (exp(covariance of the logarithms) - 1) exp⟨z_i z_j⟩.
    """
    sphere = fits[0].sphere
    count = len(fits)
    edges = correlation_edges(sphere.lmax)
    maps = [_split(fit) for fit in fits]
    powers = [band_powers(_correlated_spectrum(fit), edges) for fit in fits]

    large = np.tile(np.eye(count), (len(edges) - 1, 1, 1))
    small = np.eye(count)
    for i, j in combinations(range(count), 2):
        overlap = float(np.mean(maps[i].weight * maps[j].weight, dtype=float))
        if overlap == 0:
            continue
        weight = maps[i].weight * maps[j].weight
        shared_noise = float(np.average(shared_variance(fits[i].survey, fits[j].survey), weights=weight))
        white = _white_covariance(maps[i], maps[j], overlap, shared_noise)
        pseudo_cl = np.bincount(sphere.ell, maps[i].harmonics * maps[j].harmonics) / multiplicity(sphere.lmax)
        cross_power = band_powers(pseudo_cl, edges) / overlap - (white + shared_noise) * sphere.area
        rho = np.clip(cross_power / np.sqrt(powers[i] * powers[j]), -1, 1)
        large[:, i, j] = large[:, j, i] = rho

        field_covariance = rho.mean() * math.sqrt(field_variance[i] * field_variance[j])
        log_covariance = math.log1p(max(white / math.exp(field_covariance), _LEAST_COVARIANCE))
        small[i, j] = small[j, i] = np.clip(log_covariance / math.sqrt(log_white[i] * log_white[j]), -1, 1)

    values, vectors = np.linalg.eigh(large)
    large = vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None] @ vectors.mT
    return np.repeat(large, np.diff([0, *edges[1:]]), axis=0), small


def _white_covariance(one: _SplitMap, other: _SplitMap, overlap: float, shared_noise: float) -> float:
    """The white covariance of two tracers' δ, from the scales above the band limit, or 0 if in doubt."""
    npix = len(one.weight)
    share_above = 1 - len(one.harmonics) / npix  # of a white field's modes
    product = one.small_scales * other.small_scales / (overlap * share_above)
    covariance = float(product.mean(dtype=float)) - shared_noise
    standard_error = math.sqrt(product.var(dtype=float) / (share_above * npix))
    if abs(covariance) <= _SIGNIFICANT * standard_error:
        return 0.0
    return covariance


def _unit_loadings(fits: Sequence[Fit], correlation: NDArray) -> NDArray:
    """Λ (n, k) such that `correlation` is about Λ Λᵀ plus a diagonal, by its principal components."""
    count = len(fits)
    differing = np.array([[np.mean(a.survey.observed != b.survey.observed) for a in fits] for b in fits])
    threshold = np.where(differing > _MASKS_DIFFER, _WORTH_SHARING_ACROSS_MASKS, _WORTH_SHARING)
    if not np.any(np.abs(correlation - np.eye(count)) > threshold):
        return np.zeros((count, 0))

    # The diagonal is as large as it can be, since a tracer's own factor is integrated out at no cost.
    values, vectors = np.linalg.eigh(correlation)
    values -= max(values[0], _LEAST_OWN_SHARE)
    kept = values > _LEAST_COMPONENT
    loadings = vectors[:, kept] * np.sqrt(values[kept])
    excess = np.linalg.norm(loadings, axis=1, keepdims=True) / math.sqrt(1 - _LEAST_OWN_SHARE)
    return loadings / np.maximum(excess, 1)
