"""The covariance of the bandpowers: a formula for what is Gaussian, and mocks for the rest.

A sample covariance needs many mocks for each bandpower, and at high resolution those cost more than all else.
But the Gaussian formula fails in only a few directions. In the lowest bands the mask and the templates spoil
its approximations, and a non-Gaussian sky moves all bands together, smoothly in ℓ. So the mocks measure
those directions, and the formula gives the others. Where the mocks show that it fails there too, they
overrule it.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement, pairwise

import ducc0
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.runtime.seeds import stream
from galdens.runtime.workers import Pool, Progress
from galdens.spectra.fields import Field, GalaxyField
from galdens.spectra.mock_model import fit_mock_model, sky_fraction
from galdens.spectra.mocks import Mocks
from galdens.spectra.pseudo import Estimator
from galdens.spectra.tools import band_powers, correlation_function, cross_spectrum

# The number of mocks is as many as make this many pixels, within these limits. The errors that the mocks
# measure are themselves uncertain by 1/√(2·mocks), which is 9% and 4% at the limits.
_MOCK_PIXELS = 400 * 12 * 64**2
_USUAL_MOCKS = (56, 400)
# With many spectra there are more, so that Hartlap's factor stays near 1 for the measured directions and
# finite for all.
_MOCKS_PER_DIRECTION = 8
_MOCKS_PER_BAND = 2
_BATCH = 8  # mocks in a task
_STREAM = 7  # the first number of the mocks' random streams, which the sampler's do not share

# The mocks measure every band that has fewer modes than this on the observed sky, counted from ℓ = 0,
_FEW_MODES = 160
# and the spectrum times each of these powers of ℓ.
_SMOOTH_POWERS = (-1, 0, 1)
_LEAST_EIGENVALUE = 1e-10  # of the formula's correlation matrix, relative to the largest


def least_mocks(estimator: Estimator) -> int:
    """The fewest mocks that give a usable covariance."""
    bands = len(estimator.edges) - 1
    directions = sum(min(low + len(_SMOOTH_POWERS), bands) for low in _low_bands(estimator))
    return max(_MOCKS_PER_DIRECTION * directions, _MOCKS_PER_BAND * bands * len(estimator.pairs))


def _low_bands(estimator: Estimator) -> list[int]:
    """For each spectrum, the number of its lowest bands that are left to the mocks."""
    fields = estimator.fields
    fractions = [sky_fraction(fields[i], fields[j]) for i, j in estimator.pairs]
    return [int(np.sum(estimator.edges[1:] ** 2 * fraction < _FEW_MODES)) for fraction in fractions]


def bandpower_covariance(
    estimator: Estimator, seed: int, pool: Pool, mocks: int | None = None, progress: Progress = None
) -> NDArray[np.float64]:
    """The covariance (p, p) of the estimator's bandpowers, from at least this many `mocks`."""
    if mocks is None:
        mocks = int(np.clip(_MOCK_PIXELS // estimator.sphere.npix, *_USUAL_MOCKS))
    batches = -(-max(mocks, least_mocks(estimator)) // _BATCH)
    source = Mocks(estimator, fit_mock_model(estimator))

    rows = []
    spectra = np.zeros(())
    for new_rows, mean in pool.map(_measure_mocks, [(estimator, source, seed, k) for k in range(batches)]):
        rows += new_rows
        spectra = spectra + mean / batches
        if progress is not None:
            progress(len(rows), batches * _BATCH)
    samples = np.array(rows)

    formula = gaussian_covariance(estimator.fields, estimator.pairs, spectra, estimator.edges)
    signals = samples.mean(axis=0).reshape(len(estimator.pairs), -1)
    directions = [
        _measured_directions(signal, low, estimator.edges)
        for signal, low in zip(signals, _low_bands(estimator), strict=True)
    ]
    covariance = estimator.unmixing @ combine(samples, formula, directions) @ estimator.unmixing.T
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


def _measured_directions(signal: NDArray, low_bands: int, edges: NDArray) -> NDArray[np.float64]:
    """The changes of one spectrum's bands whose variance the mocks measure, as columns (bands, k)."""
    ell = band_powers(np.arange(edges[-1]), edges)
    smooth = [signal * ell**power for power in _SMOOTH_POWERS]
    return np.column_stack([*np.eye(len(signal))[:low_bands], *smooth])[:, : len(signal)]


def gaussian_covariance(
    fields: Sequence[Field], pairs: Sequence[tuple[int, int]], spectra: NDArray, edges: NDArray
) -> NDArray[np.float64]:
    r"""The covariance (p, p) of the pseudo-spectra's bands for Gaussian fields, by narrow kernels.

    Each field is taken as a uniform one times a map m of its rms. With C the mean pseudo-spectra `spectra`
    (n, n, lmax + 1) over ⟨m m'⟩,

    .. math:: \mathrm{Cov}(\tilde C^{ab}_\ell, \tilde C^{cd}_{\ell'}) =
        C^{ac}_{(\ell} C^{bd}_{\ell')}\, \Xi_{\ell\ell'}[m_a m_c, m_b m_d] + (c \leftrightarrow d),
        \qquad \Xi_{\ell\ell'} = \tfrac12 \int \xi_{mm}\, P_\ell\, P_{\ell'}\, d\cos\theta.

    The sums over the multipoles of two bands are taken inside the integral, where each is a correlation
    function. See García-García, Alonso & Bellini (2019) and Nicola et al. (2021).
    """
    sphere = fields[0].sphere
    angles = 3 * sphere.lmax + 1  # enough for the product of three functions
    quadrature = ducc0.sht.get_gridweights("F1", angles) / (4 * np.pi)  # of sum 1, at transformcl's angles
    rms = [field.on_sky(_rms(field)) for field in fields]

    masks = {}
    band_correlations = {}
    for a, c in combinations_with_replacement(range(len(fields)), 2):
        mask = rms[a] * rms[c]
        if mask.any():
            mask /= mask.mean(dtype=float)
        masks[a, c] = masks[c, a] = sphere.analysis(mask)
        correlations = [_band_correlation(spectra[a, c], low, high, angles) for low, high in pairwise(edges)]
        band_correlations[a, c] = band_correlations[c, a] = np.array(correlations)

    def contraction(first: tuple[int, int], second: tuple[int, int]) -> NDArray:
        mask_correlation = correlation_function(cross_spectrum(masks[first], masks[second]), angles)
        block = band_correlations[first] * (quadrature * mask_correlation) @ band_correlations[second].T
        return (block + block.T) / 2

    blocks = {}
    for (a, b), (c, d) in combinations_with_replacement(pairs, 2):
        block = contraction((a, c), (b, d)) + contraction((a, d), (b, c))
        blocks[a, b, c, d] = blocks[c, d, a, b] = block
    return np.block([[blocks[*one, *other] for other in pairs] for one in pairs])


def _rms(field: Field) -> NDArray:
    """The rms of W d in each observed pixel, up to a factor, at a typical ℓ."""
    if isinstance(field, GalaxyField):
        return field.weight * np.sqrt(field.signal + field.shot_noise)
    return field.weight


def _band_correlation(cl: NDArray, low: int, high: int, angles: int) -> NDArray[np.float64]:
    """The mean of C_ℓ P_ℓ(cos θ) over the modes of one band, (angles,)."""
    in_band = np.zeros(high)
    in_band[low:] = cl[low:high]
    return 4 * np.pi / (high**2 - low**2) * correlation_function(in_band, angles)


def combine(samples: NDArray, formula: NDArray, directions: Sequence[NDArray]) -> NDArray[np.float64]:
    """The covariance of `samples` (mocks, p), given a `formula` that is about right but for a few directions.

    `directions` has an array (bands, k) for each spectrum. The result is scaled so that its inverse is
    unbiased.
    """
    count, size = samples.shape
    residuals = samples - samples.mean(axis=0)
    try:
        return _combine(residuals, formula, directions)
    except np.linalg.LinAlgError:  # a footprint of a few pixels has fewer modes than there are bands
        return residuals.T @ residuals / (count - 1) * hartlap_factor(count, size)


def _combine(residuals: NDArray, formula: NDArray, directions: Sequence[NDArray]) -> NDArray[np.float64]:
    count, size = residuals.shape

    # In these coordinates the formula is the identity, and each spectrum's measured directions come first.
    root = _positive_cholesky(formula, residuals.std(axis=0))
    bands = size // len(directions)
    parts = [slice(start, start + bands) for start in range(0, size, bands)]
    rotations = [
        np.linalg.qr(np.linalg.solve(root[part, part], columns), mode="complete").Q
        for part, columns in zip(parts, directions, strict=True)
    ]
    root = root @ scipy.linalg.block_diag(*rotations)
    residuals = np.linalg.solve(root, residuals.T).T
    measured = np.concatenate([np.arange(bands) < columns.shape[1] for columns in directions])

    # The target is the sample covariance in the measured directions, and one variance a spectrum elsewhere.
    both_measured = np.outer(measured, measured)
    sample = residuals.T @ residuals / (count - 1)
    target = np.where(both_measured, sample, 0)
    for part in parts:
        rest = part.start + np.flatnonzero(~measured[part])
        if rest.size:
            target[rest, rest] = sample[rest, rest].mean()

    trust = _trust_in_mocks(np.linalg.solve(np.linalg.cholesky(target), residuals.T).T, ~both_measured)
    covariance = target + trust * (sample - target)

    # Noise biases the inverse in proportion to the number of directions in which a row has it.
    noisy = np.where(measured, measured.sum() + trust**2 * (~measured).sum(), trust**2 * size)
    root = root * np.sqrt(hartlap_factor(count, noisy))
    return root @ covariance @ root.T


def hartlap_factor(mocks: int, size: NDArray | int) -> NDArray[np.float64]:
    """By how much a sample covariance's inverse is too large (Hartlap, Simon & Schneider 2007)."""
    return (mocks - 1) / (mocks - np.asarray(size) - 2)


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
