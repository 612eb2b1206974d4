"""Puts a model together from its blocks, with first guesses from the counts' moments."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.bend import Bend
from galdens.methods.posterior.correlation import Correlation
from galdens.methods.posterior.factor import Factor
from galdens.methods.posterior.model import Block, Model
from galdens.methods.posterior.modes import Modes
from galdens.methods.posterior.priors import Priors
from galdens.methods.posterior.sample import Sample
from galdens.methods.posterior.selection import Selection
from galdens.methods.posterior.shared import Shared
from galdens.methods.posterior.spectrum import Spectrum
from galdens.spectra.tools import band_edges, band_powers, multiplicity, to_gaussian, variance
from galdens.systematics.regression import Fit


def build_model(
    fits: Sequence[Fit], priors: Priors, *, bend: bool, heavy: bool, log_cl: NDArray | None = None
) -> Model:
    """The model of the surveys behind these regressions. `log_cl` fixes one survey's spectrum."""
    sphere = fits[0].sphere
    samples = [Sample(fit.survey, sphere, fit.survey.mean_count) for fit in fits]
    correlated = [fit.spectrum.correlated(sphere.area) for fit in fits]
    cl = np.array([to_gaussian(each) for each in correlated] if log_cl is None else [log_cl])
    smooth = np.array([variance(each) for each in cl])
    white = np.array(
        [fit.spectrum.white / (1 + variance(each)) for fit, each in zip(fits, correlated, strict=True)]
    )
    detectable = np.array([math.sqrt(2 / np.sum(fit.expected**2)) for fit in fits])
    white = np.minimum(np.maximum(white, detectable / 10), 5)

    weights = [_information(fit, each, v) for fit, each, v in zip(fits, cl, white, strict=True)]
    blocks: list[Block] = [Spectrum(cl, weights if log_cl is None else None, priors)]
    loadings = np.zeros((len(fits), 0))
    if len(fits) > 1:
        correlation, loadings = _correlations(fits, smooth, np.log1p(white))
        blocks.append(Correlation(correlation, priors))
        white = np.expm1(np.log1p(white) - (loadings**2).sum(axis=1))
    noise = white + np.abs(loadings @ loadings.T).sum(axis=1)
    blocks.append(Modes(sphere, samples, [_precision(fit, v) for fit, v in zip(fits, noise, strict=True)]))
    blocks += [Bend(i, each, priors) for i, each in enumerate(smooth) if bend]
    blocks += [Shared(samples, loadings)] if loadings.size else []
    blocks.append(Selection(samples, fits, list(smooth + (loadings**2).sum(axis=1)), priors))
    blocks += [Factor(i, sample, white[i], priors, heavy=heavy) for i, sample in enumerate(samples)]
    return Model(sphere, samples, blocks)


def _precision(fit: Fit, white: float) -> NDArray:
    """What each pixel says about the log density."""
    return fit.expected / (1 + fit.expected * white)


def _information(fit: Fit, cl: NDArray, white: float) -> NDArray:
    """Fisher's information on each log C_ℓ."""
    precision, sphere = _precision(fit, white), fit.sphere
    seen = np.average(precision, weights=precision)
    signal = cl * seen / sphere.area
    return (
        multiplicity(sphere.lmax) * precision.sum() / (seen * sphere.npix) * (signal / (1 + signal)) ** 2 / 2
    )


def _correlations(fits: Sequence[Fit], smooth: NDArray, white: NDArray) -> tuple[NDArray, NDArray]:
    """The fields' correlation matrix at each ℓ, roughly, and the loadings of the shared small scales.

    `smooth` and `white` are the variances of each log density, below and above the band limit.
    """
    sphere, count = fits[0].sphere, len(fits)
    edges = band_edges(sphere.lmax, ratio=2.2, width=7)
    weights = [fit.on_sky(fit.weight) for fit in fits]
    maps = [fit.on_sky(fit.weight * (fit.counts / fit.expected - 1)) for fit in fits]
    harmonics = [sphere.analysis(each) for each in maps]
    fine = [each - sphere.synthesis(a) for each, a in zip(maps, harmonics, strict=True)]
    rest = 1 - sphere.size / sphere.npix

    large, small = np.tile(np.eye(count), (len(edges) - 1, 1, 1)), np.eye(count)
    powers = [band_powers(fit.spectrum.correlated(sphere.area), edges) for fit in fits]
    for i, j in combinations(range(count), 2):
        overlap = float(np.mean(weights[i] * weights[j], dtype=float))
        if overlap == 0:
            continue
        product = fine[i] * fine[j] / (overlap * rest)
        cross = band_powers(
            np.bincount(sphere.ell, harmonics[i] * harmonics[j]) / multiplicity(sphere.lmax), edges
        )
        shared = float(product.mean(dtype=float))
        shared *= shared**2 > 9 * product.var(dtype=float) / (rest * sphere.npix)
        rho = np.clip((cross / overlap - shared * sphere.area) / np.sqrt(powers[i] * powers[j]), -1, 1)
        large[:, i, j] = large[:, j, i] = rho
        shared /= math.exp(rho.mean() * math.sqrt(smooth[i] * smooth[j]))
        small[i, j] = small[j, i] = np.clip(
            math.log1p(max(shared, -0.5)) / math.sqrt(white[i] * white[j]), -1, 1
        )

    # Each sample keeps as much of its variance for its own factor as it can, and at least a tenth.
    values, vectors = np.linalg.eigh(small)
    values -= max(values[0], 0.1)
    # Sharing doubles the cost. It pays if the small scales are nearly the same, or if one sample sees them
    # in another's mask. Elsewhere the fields' correlation stands in.
    apart = np.array([[np.mean(a.survey.observed != b.survey.observed) for a in fits] for b in fits])
    worth = np.any(np.abs(small - np.eye(count)) > np.where(apart > 0.05, 0.4, 0.72))
    loadings = (vectors * np.sqrt(np.maximum(values, 0)))[:, worth & (values > 0.1)]
    loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True) / math.sqrt(0.9), 1)

    values, vectors = np.linalg.eigh(large)
    large = vectors * np.maximum(values, 0.02)[:, None] @ vectors.mT
    return np.repeat(large, np.diff([0, *edges[1:]]), axis=0), np.sqrt(white)[:, None] * loadings
