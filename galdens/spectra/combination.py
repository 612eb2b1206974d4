"""One covariance from a formula, which has no noise and may be wrong, and from samples, which are noisy."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

# The samples that keep Hartlap's factor near 1 for a direction that they measure, and finite for any.
MOCKS_PER_DIRECTION = 8
MOCKS_PER_BAND = 2
_LEAST_EIGENVALUE = 1e-10  # of the formula's correlation matrix, relative to the largest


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
    root = positive_cholesky(formula, residuals.std(axis=0))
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
    most = np.sqrt(count / (MOCKS_PER_BAND * np.array([size, measured.sum()]))).clip(max=1)
    trust = min(_trust_in_mocks(whitened, ~both_measured), most[0])
    affordable = np.sqrt(count / (MOCKS_PER_DIRECTION * measured.sum()))
    trust_between = min(max(_trust_in_mocks(whitened, between), affordable, trust), most[1])
    shares = np.where(within, 1, np.where(between, trust_between, trust))
    covariance = target + shares * (sample - target)
    noisy = (shares**2).sum(axis=1)  # the directions in which each row has the samples' noise

    # What moves many spectra together would stand out in no one entry. So the amplitudes keep it whole.
    if amplitudes is not None and trust_between < 1:
        scores = np.linalg.solve(root, amplitudes)
        scores /= np.linalg.norm(scores, axis=0)
        covariance = _with_sample_along(scores, covariance, sample)

    noisy = np.minimum(noisy, count / MOCKS_PER_BAND)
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


def positive_cholesky(formula: NDArray, scales: NDArray) -> NDArray[np.float64]:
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
