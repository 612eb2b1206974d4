"""The covariance of the bandpowers: a formula for what is Gaussian, and mocks for the rest.

A sample covariance needs many mocks for each bandpower, and at high resolution those cost more than all else.
But the Gaussian formula fails in only a few directions. In the lowest bands the mask and the templates spoil
its approximations, and a non-Gaussian sky moves all bands together, smoothly in ℓ. So the mocks measure
those directions, and the formula gives the others. Where the mocks show that it fails there too, they
overrule it.

The formula can also stand alone, and a jackknife of the data can take the mocks' place.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.runtime.seeds import stream
from galdens.runtime.stages import Stages
from galdens.runtime.workers import Pool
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
# With many spectra there are more, so that Hartlap's factor stays near 1 for the measured directions and
# finite for all, up to a number that is ample for each spectrum alone. Beyond it, the mocks are trusted
# between two spectra only as far as they stand out from their own noise.
_MOCKS_PER_DIRECTION = 8
_MOCKS_PER_BAND = 2
_AMPLE_MOCKS = 200
_BATCH = 8  # mocks in a task
_STREAM = 7  # the first number of the mocks' random streams, which the sampler's do not share

# The mocks measure every band that has fewer modes than this on the observed sky, counted from ℓ = 0,
_FEW_MODES = 160
# and the spectrum times each of these powers of ℓ.
_SMOOTH_POWERS = (-1, 0, 1)
_LEAST_EIGENVALUE = 1e-10  # of the formula's correlation matrix, relative to the largest


def least_mocks(estimator: Estimator) -> int:
    """The fewest mocks that give a usable covariance."""
    directions = np.minimum(np.add(_low_bands(estimator), len(_SMOOTH_POWERS)), estimator.lengths)
    for_all = max(_MOCKS_PER_DIRECTION * directions.sum(), _MOCKS_PER_BAND * sum(estimator.lengths))
    for_each = max(_MOCKS_PER_DIRECTION * directions.max(), _MOCKS_PER_BAND * max(estimator.lengths))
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
    root = _positive_cholesky(formula, np.sqrt(np.abs(np.diag(formula))))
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


def combine(
    samples: NDArray, formula: NDArray, directions: Sequence[NDArray], amplitudes: NDArray | None = None
) -> NDArray[np.float64]:
    """The covariance of `samples` (mocks, p), given a `formula` that is about right but for a few directions.

    `directions` has an array (bands, k) for each spectrum. `amplitudes` (p, r) are the changes of several
    spectra that are likely to be fitted. The result is scaled by `noise_factor`.
    """
    count, size = samples.shape
    residuals = samples - samples.mean(axis=0)
    try:
        return _combine(residuals, formula, directions, amplitudes)
    except np.linalg.LinAlgError:  # a footprint of a few pixels has fewer modes than there are bands
        return residuals.T @ residuals / (count - 1) * noise_factor(count, min(size, count // 2))


def _combine(
    residuals: NDArray, formula: NDArray, directions: Sequence[NDArray], amplitudes: NDArray | None
) -> NDArray[np.float64]:
    count, size = residuals.shape

    # In these coordinates the formula is the identity, and each spectrum's measured directions come first.
    root = _positive_cholesky(formula, residuals.std(axis=0))
    lengths = [len(columns) for columns in directions]
    parts = [slice(start, end) for start, end in pairwise(np.cumsum([0, *lengths]))]
    rotations = [
        np.linalg.qr(np.linalg.solve(root[part, part], columns), mode="complete").Q
        for part, columns in zip(parts, directions, strict=True)
    ]
    root = root @ scipy.linalg.block_diag(*rotations)
    residuals = np.linalg.solve(root, residuals.T).T
    measured = np.concatenate([np.arange(len(columns)) < columns.shape[1] for columns in directions])
    spectrum = np.repeat(np.arange(len(lengths)), lengths)
    both_measured = np.outer(measured, measured)
    within = both_measured & (spectrum[:, None] == spectrum)
    between = both_measured & ~within

    # The target is each spectrum's sample covariance in its measured directions, and one variance elsewhere.
    sample = residuals.T @ residuals / (count - 1)
    target = np.where(within, sample, 0)
    for part in parts:
        rest = part.start + np.flatnonzero(~measured[part])
        if rest.size:
            target[rest, rest] = sample[rest, rest].mean()

    # The other entries are trusted as far as they stand out from their noise, and as the samples can afford.
    whitened = np.linalg.solve(np.linalg.cholesky(target), residuals.T).T
    most = np.sqrt(count / (_MOCKS_PER_BAND * np.array([size, measured.sum()]))).clip(max=1)
    trust = min(_trust_in_mocks(whitened, ~both_measured), most[0])
    affordable = np.sqrt(count / (_MOCKS_PER_DIRECTION * measured.sum()))
    trust_between = min(max(_trust_in_mocks(whitened, between), affordable, trust), most[1])
    shares = np.where(within, 1, np.where(between, trust_between, trust))
    covariance = target + shares * (sample - target)
    noisy = (shares**2).sum(axis=1)  # the directions in which each row has the samples' noise

    # What moves many spectra together would stand out in no one entry. So the amplitudes keep it whole.
    if amplitudes is not None and trust_between < 1:
        scores = np.linalg.solve(root, amplitudes)
        scores /= np.linalg.norm(scores, axis=0)
        covariance = _with_sample_along(scores, covariance, sample)

    noisy = np.minimum(noisy, count / _MOCKS_PER_BAND)
    root = root * np.sqrt(noise_factor(count, noisy))
    return root @ covariance @ root.T


def _with_sample_along(scores: NDArray, covariance: NDArray, sample: NDArray) -> NDArray[np.float64]:
    """The covariance, changed so that some linear statistics, the columns (p, r), vary as in the sample."""
    slopes = covariance @ scores @ np.linalg.pinv(scores.T @ covariance @ scores, hermitian=True)
    return covariance + slopes @ (scores.T @ (sample - covariance) @ scores) @ slopes.T


def noise_factor(samples: int, size: NDArray | int) -> NDArray[np.float64]:
    """What a sample covariance of this size is multiplied by, so that a fitted parameter's error is right.

    Its inverse is too large (Hartlap, Simon & Schneider 2007). And its noise weighs the data wrongly, so the
    parameter scatters more than it would with the true one (Dodelson & Schneider 2013).
    """
    spare = samples - np.asarray(size)
    hartlap = (samples - 1) / (spare - 2)
    scatter = 1 + np.maximum(np.asarray(size) - 1, 0) * (spare - 2) / ((spare - 1) * (spare - 4))
    return hartlap * scatter


def _positive_cholesky(formula: NDArray, scales: NDArray) -> NDArray[np.float64]:
    """The Cholesky factor of the formula. Its approximations can leave an eigenvalue just below 0."""
    if not scales.all():
        raise np.linalg.LinAlgError("a band does not vary")
    values, vectors = np.linalg.eigh(formula / np.outer(scales, scales))
    values = np.maximum(np.abs(values), _LEAST_EIGENVALUE * values.max())
    return scales[:, None] * np.linalg.cholesky(vectors * values @ vectors.T)


def _trust_in_mocks(whitened: NDArray, compared: NDArray) -> float:
    """The share of the mocks' departure from the target that is not their noise (Ledoit & Wolf 2004).

    `whitened` (mocks, p) has the identity as its target, and `compared` (p, p) marks the entries to use.
    """
    if not compared.any():
        return 1.0
    count, size = whitened.shape
    sample = whitened.T @ whitened / (count - 1)
    noise = ((whitened**2).T @ whitened**2 / count - sample**2) / count
    departure = (sample - np.eye(size)) ** 2
    return float(np.clip(1 - noise[compared].sum() / departure[compared].sum(), 0, 1))
