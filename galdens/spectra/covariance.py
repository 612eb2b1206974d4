"""The covariance of the bandpowers: a formula for what is Gaussian, and mocks for the rest.

A sample covariance needs many mocks for each bandpower, and at high resolution those cost more than all else.
But the Gaussian formula fails in only a few directions. In the lowest bands the mask and the templates spoil
its approximations, and a non-Gaussian sky moves all bands together, smoothly in ℓ. So the mocks measure
those directions, and the formula gives the others. Where the mocks show that it fails there too, they
overrule it.

The formula can also stand alone, and a jackknife of the data can take the mocks' place.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.errors import warn
from galdens.runtime.seeds import stream
from galdens.runtime.stages import Stages
from galdens.runtime.workers import Pool
from galdens.spectra.combination import MOCKS_PER_BAND, MOCKS_PER_DIRECTION, combine, positive_cholesky
from galdens.spectra.fields import sky_fraction
from galdens.spectra.formula import gaussian_covariance
from galdens.spectra.jackknife import jackknife_samples
from galdens.spectra.mock_model import Theory, fit_mock_model, smooth_pseudo_spectra
from galdens.spectra.mocks import Mocks
from galdens.spectra.pseudo import Estimator
from galdens.spectra.tools import band_powers

# The number of mocks is as many as make this many pixels, within these limits. The errors that the mocks
# measure are themselves uncertain by 1/√(2·mocks), which is 9% and 4% at the limits.
_MOCK_PIXELS = 400 * 12 * 64**2
_USUAL_MOCKS = (56, 400)
# With many spectra there are more, up to a number that is ample for each spectrum alone. Beyond it, the mocks
# are trusted between two spectra only as far as they stand out from their own noise.
_AMPLE_MOCKS = 200
_BATCH = 8  # mocks in a task
_STREAM = 7  # the first number of the mocks' random streams, which the sampler's do not share

# The mocks measure every band that has fewer modes than this on the observed sky, counted from ℓ = 0,
_FEW_MODES = 160
# and the spectrum times each of these powers of ℓ.
_SMOOTH_POWERS = (-1, 0, 1)

# Errors that are fitted to the data make an amplitude low, by this many times its relative error if there
# is no noise. That was measured from 5% to 25%, on small footprints and on very clustered skies.
_BIAS_OF_FITTED = 3
_TOLERATED_BIAS = 1 / 3  # errors
_UNDETECTED = 0.35  # a relative error above which an amplitude is not three of its errors from 0
_CLUSTERED = 0.75  # a share of the clustering in the bands that noise hardly ever mimics


def least_mocks(estimator: Estimator) -> int:
    """The fewest mocks that give a usable covariance."""
    directions = np.minimum(np.add(_low_bands(estimator), len(_SMOOTH_POWERS)), estimator.lengths)
    for_all = max(MOCKS_PER_DIRECTION * directions.sum(), MOCKS_PER_BAND * sum(estimator.lengths))
    for_each = max(MOCKS_PER_DIRECTION * directions.max(), MOCKS_PER_BAND * max(estimator.lengths))
    return int(max(min(for_all, _AMPLE_MOCKS), for_each))


def _low_bands(estimator: Estimator) -> list[int]:
    """For each spectrum, the number of its lowest bands that are left to the mocks."""
    fields = estimator.fields
    fractions = [sky_fraction(fields[i], fields[j]) for i, j in estimator.pairs]
    return [int(np.sum(estimator.edges[1:] ** 2 * fraction < _FEW_MODES)) for fraction in fractions]


def from_mocks(
    estimator: Estimator, theory: Theory | None, mocks: int | None, seed: int, pool: Pool, stages: Stages
) -> NDArray[np.float64]:
    """The covariance (p, p) of the estimator's bandpowers, from at least this many `mocks`."""
    if mocks is None:
        mocks = int(np.clip(_MOCK_PIXELS // estimator.sphere.npix, *_USUAL_MOCKS))
    batches = -(-max(mocks, least_mocks(estimator)) // _BATCH)
    source = Mocks(estimator, fit_mock_model(estimator, theory))

    rows = []
    spectra = np.zeros(())
    for new_rows, mean in pool.map(_measure_mocks, [(estimator, source, seed, k) for k in range(batches)]):
        rows += new_rows
        spectra = spectra + mean / batches
        stages.report("mocks", len(rows), batches * _BATCH)
    samples = np.array(rows)

    directions = [
        _measured_directions(signal, low, _SMOOTH_POWERS, estimator.edges)
        for signal, low in zip(estimator.split(samples.mean(axis=0)), _low_bands(estimator), strict=True)
    ]
    formula = _formula(estimator, spectra, stages)
    return _unmixed(
        estimator, combine(samples, formula, directions, _amplitudes(estimator, samples.mean(axis=0)))
    )


def from_formula(estimator: Estimator, theory: Theory | None, stages: Stages) -> NDArray[np.float64]:
    """The covariance (p, p) that Gaussian fields would have."""
    formula = _formula(estimator, smooth_pseudo_spectra(estimator, theory), stages)
    root = positive_cholesky(formula, np.sqrt(np.abs(np.diag(formula))))
    return _unmixed(estimator, root @ root.T)


def from_jackknife(estimator: Estimator, regions: int, stages: Stages) -> NDArray[np.float64]:
    """The covariance (p, p) from so many regions of the data, whose noise the formula quiets."""
    spectra = smooth_pseudo_spectra(estimator)
    formula = _formula(estimator, spectra, stages)
    samples = jackknife_samples(estimator, spectra, regions, stages)
    signals = estimator.binned(spectra - estimator.noise_bias())
    directions = [_measured_directions(each, 0, (0,), estimator.edges) for each in estimator.split(signals)]
    return _unmixed(estimator, combine(samples, formula, directions, _amplitudes(estimator, signals)))


def _amplitudes(estimator: Estimator, signals: NDArray) -> NDArray[np.float64] | None:
    """The changes (p, r) of the bands with the amplitude of all the spectra, and of each auto-spectrum."""
    if len(estimator.pairs) == 1:
        return None
    first, second = np.repeat(estimator.pairs, estimator.lengths, axis=0).T
    autos = [signals * ((first == i) & (second == i)) for i in range(len(estimator.galaxies))]
    return np.column_stack([signals, *autos])


def _formula(estimator: Estimator, spectra: NDArray, stages: Stages) -> NDArray[np.float64]:
    """The Gaussian covariance of the bands that the estimator keeps."""
    whole = gaussian_covariance(estimator.fields, estimator.pairs, spectra, estimator.edges, stages)
    kept = np.concatenate([np.arange(len(estimator.edges) - 1) < length for length in estimator.lengths])
    return whole[np.ix_(kept, kept)]


def _unmixed(estimator: Estimator, of_pseudo_spectra: NDArray) -> NDArray[np.float64]:
    covariance = estimator.unmixing @ of_pseudo_spectra @ estimator.unmixing.T
    return (covariance + covariance.T) / 2


def _measure_mocks(estimator: Estimator, mocks: Mocks, seed: int, batch: int) -> tuple[list, NDArray]:
    """Some mocks' bands of C̃ - Ñ, each (p,), and their mean pseudo-spectra with the noise."""
    rng = stream(seed, _STREAM, batch)
    rows = []
    spectra = []
    for _ in range(_BATCH):
        mock = mocks.draw(rng)
        spectra.append(estimator.pseudo_spectra(mock.harmonics))
        rows.append(estimator.binned(spectra[-1] - estimator.noise_bias(mock.counts)))
    return rows, np.mean(spectra, axis=0)


def _measured_directions(
    signal: NDArray, low_bands: int, powers: Sequence[int], edges: NDArray
) -> NDArray[np.float64]:
    """The changes of one spectrum's bands whose variance the samples measure, as columns (bands, k)."""
    ell = band_powers(np.arange(edges[-1]), edges)[: len(signal)]
    smooth = [signal * ell**power for power in powers]
    return np.column_stack([*np.eye(len(signal))[:low_bands], *smooth])[:, : len(signal)]


def warn_if_errors_follow_scatter(estimator: Estimator, covariance: NDArray, theory: Theory) -> None:
    """Warn if a spectrum is not stated, and is so uncertain that a low sky gets much too small errors."""
    total = estimator.binned(smooth_pseudo_spectra(estimator, theory))
    signal = np.maximum(total - estimator.binned(estimator.noise_bias()), 0)
    biases = []
    for (i, j), rows in zip(estimator.pairs, estimator.split(np.arange(len(total))), strict=True):
        if i != j or (i, j) in theory or not signal[rows].any():
            continue
        model = estimator.unmixing[np.ix_(rows, rows)] @ signal[rows]
        error = (model @ np.linalg.pinv(covariance[np.ix_(rows, rows)], hermitian=True) @ model) ** -0.5
        shares = signal[rows] / total[rows]  # of each band's error, which follows the clustering
        modes = np.diff(estimator.edges**2)
        share = np.average(shares, weights=modes * shares**2)
        if error < _UNDETECTED or share > _CLUSTERED:  # otherwise the fitted spectrum may be noise alone
            biases.append(_BIAS_OF_FITTED * error * share)
    bias = math.hypot(*biases)  # in a fit to all the samples
    if bias > _TOLERATED_BIAS:
        warn(
            "the errors follow the data's own scatter, so a fitted amplitude tends to be low by "
            f"about {min(bias, 1):.1f} of its error: give measure_bands the spectrum that you "
            "expect, or the one that fits best, as theory= (--theory)."
        )
