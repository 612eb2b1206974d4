"""A posterior predictive check of the counts' one-point distribution. It is quick, and lenient."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_integer
from galdens.result import Reconstruction
from galdens.runtime.seeds import Seed, generator
from galdens.survey import Survey
from galdens.validate.holdout import check_match, modulation

_LOWEST_P = 0.01  # below this p-value the model is said not to fit
_FEWEST_REPLICAS = 20  # with fewer, a bin's variance is too noisy to divide by
_OUTERMOST_PIXELS = 20  # in the histogram's first and last bins: enough for their counts to be near Gaussian


@dataclass(frozen=True)
class PredictiveCheck:
    """The histogram of the observed counts, beside those of surveys simulated from a result.

    Attributes
    ----------
    edges : (bins + 1,) array
        Bin i holds the pixels with edges[i] ≤ count < edges[i + 1].
    observed, replicated : (bins,) and (n, bins) arrays
        The number of pixels in each bin.
    p_value : float
        The share of replicas that stray further from the replicas' mean than the data do.
    misfit : float
        The share of the pixels that would have to change bins to turn that mean into the data.
    fits : bool
        False if the data stray further than nearly all replicas.
    message : str
        The verdict in words.
    """

    edges: NDArray[np.int64]
    observed: NDArray[np.int64]
    replicated: NDArray[np.int64]
    p_value: float
    misfit: float
    fits: bool
    message: str


def predictive_check(
    survey: Survey, result: Reconstruction, *, replicas: int = 200, rng: Seed = None
) -> PredictiveCheck:
    """Ask whether counts simulated from posterior samples have the histogram of the real ones.

    The samples were fitted to those counts, so the check is lenient: a failure means a real misfit, but a
    pass says little. `calibration` is the stricter test, since it predicts counts that were held out.
    """
    check_match(result, survey)
    if result.method != "posterior" or len(result.draws) == 0:
        raise InputError("a predictive check needs posterior draws: give it the result of sample_posterior.")
    replicas = check_integer("replicas", replicas, _FEWEST_REPLICAS)
    random = generator(rng)
    seen = survey.observed
    counts = survey.counts[seen]
    weight = (survey.completeness * modulation(result))[seen]
    starts = _bin_starts(counts)

    def histogram(values: NDArray) -> NDArray:
        return np.bincount(np.searchsorted(starts, values, side="right") - 1, minlength=starts.size)

    def replica(delta: NDArray) -> NDArray:
        rate = weight * (1 + delta[seen]) * _completeness_noise(survey.completeness_error[seen], random)
        return histogram(random.poisson(rate * (counts.sum() / rate.sum())))

    replicated = np.array([replica(result.draws[i % len(result.draws)]) for i in range(replicas)])
    observed = histogram(counts)
    expected = replicated.mean(axis=0)
    variance = replicated.var(axis=0) + 1  # a bin may be empty in every replica

    def chi2(histograms: NDArray) -> NDArray:
        return np.sum((histograms - expected) ** 2 / variance, axis=-1)

    p_value = float(np.mean(chi2(replicated) >= chi2(observed)))
    misfit = float(np.abs(observed - expected).sum() / (2 * counts.size))
    edges = np.append(starts, max(counts.max(), starts[-1]) + 1)
    fits = p_value >= _LOWEST_P
    return PredictiveCheck(edges, observed, replicated, p_value, misfit, fits, _verdict(p_value, misfit))


def _bin_starts(counts: NDArray) -> NDArray[np.int64]:
    """The lowest count of each bin. The bins are deciles, and narrow geometrically in the outer 5%."""
    outermost = min(_OUTERMOST_PIXELS / counts.size, 0.04)
    tails = np.geomspace(outermost, 0.05, 6)
    levels = np.concatenate([tails, np.linspace(0.1, 0.9, 9), 1 - tails])
    return np.unique(np.append(0, np.quantile(counts, levels, method="lower") + 1))


def _completeness_noise(error: NDArray, random: np.random.Generator) -> NDArray:
    """The true completeness over the stated one: gamma-distributed, with mean 1 and this standard error."""
    factor = np.ones(len(error))
    variance = error[error > 0] ** 2
    factor[error > 0] = random.gamma(1 / variance, variance)
    return factor


def _verdict(p_value: float, misfit: float) -> str:
    if p_value >= _LOWEST_P:
        return f"The model reproduces the histogram of the counts (p = {p_value:.2f})."
    return (
        f"The model does not fit the histogram of the counts (p < {_LOWEST_P}; {misfit:.1%} of the "
        "pixels are in the wrong bin), so treat its errors with care. Look for stars, "
        "duplicated or merged galaxies, or an error in the mask."
    )
