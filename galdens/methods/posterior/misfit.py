"""Whether the model fits the counts that it was given. Every run makes this test.

At a posterior sample, as at the truth, a right model makes u = P(Y > y) + U·P(Y = y) uniform and independent
in the observed pixels (Johnson 2007, Bayesian Analysis 2, 719). So the test needs no simulation. A misfit
is reported if it is both beyond chance and large enough to matter. `validate.calibration` is the stricter
test, on counts that a run has not seen.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtr, chdtrc, ndtri, pdtrc

from galdens.methods.posterior.mcmc.sampler import Stream
from galdens.methods.posterior.model.assembly import Model
from galdens.methods.posterior.model.small_scales import SmallScaleFactor
from galdens.runtime.seeds import stream

_TESTED_PIXELS = 50_000  # chosen at random. More would find misfits too small to matter.
_RICHEST_PIXELS = 100  # are tested one by one
_BINS = np.array([0, 0.002, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.998, 1])  # of u
_LEAST_IN_BIN = 5  # expected pixels, for Pearson's χ²
_EDGE = 1e-9  # keeps u off 0 and 1, where its normal score is infinite

# The probability of a false alarm. A single pixel's is lower, since the far tail of the model is a guess, and
# that of the rich pixels is higher, since they do the most harm.
_FALSE_ALARM = 1e-5
_FALSE_HOT_PIXEL = 1e-7
_FALSE_RICH_PIXELS = 1e-4

# What is large enough to matter.
_SUB_POISSON = 0.95  # the variance of the normal scores
_TOO_MANY_RICH = 1.4  # times the expected number, in the first bin
_MISPLACED = 0.04  # the share of the pixels that are in the wrong bin


def misfits(model: Model, position: NDArray, seed: int, *, are_shells: bool = False) -> list[str]:
    """For each tracer, what is wrong and which results suffer, or "" if nothing is.

    Shells share their one-point distribution, so it is tested on them all, in one further message.
    """
    rng = stream(seed, Stream.MISFIT)
    realisation = model.realise(position, rng)
    messages = []
    pooled = []
    for i, tracer in enumerate(model.tracers):
        rate = realisation.rate[i] * np.exp(realisation.log_density[i, tracer.pixels])
        factor = realisation.factors[i]
        some = rng.permutation(len(rate))[:_TESTED_PIXELS]
        above, at = _tails(factor, rate, some)
        u = above + rng.random(len(at)) * at
        hot = tracer.pixels[_hot_pixels(factor, rate)]
        if not np.isfinite(u).all():
            messages.append(
                "the run has ended in NaN, so do not trust any of its result: look for extreme counts or "
                "templates and mask them, or leave the priors and the sampler's settings unset."
            )
        elif len(hot):
            messages.append(
                f"pixel {hot[0]} (RING) holds far more galaxies than the model allows ({len(hot)} in all "
                "do). Do not trust the map near them, or the small-scale spectrum: look for stars or "
                "duplicates, and mask them."
            )
        elif are_shells:
            messages.append("")
            pooled.append(u)
        else:
            messages.append(_verdict(u))
    if are_shells:
        messages.append(_verdict(np.concatenate(pooled)) if pooled else "")
    return messages


def _tails(factor: SmallScaleFactor, rate: NDArray, places: NDArray) -> tuple[NDArray, NDArray]:
    """P(Y > y) and P(Y = y) in some of the observed pixels."""
    mixture = factor.mixture.with_error(factor.error_variance[places])
    return mixture.tails(factor.tracer.counts[places], rate[places])


def _hot_pixels(factor: SmallScaleFactor, rate: NDArray) -> NDArray:
    """The places of the counts that are beyond the model's tail, the most extreme first."""
    variance = rate + rate**2 * (factor.mixture.variance() + factor.error_variance)
    pulls = (factor.tracer.counts - rate) / np.sqrt(variance)
    richest = np.argsort(pulls)[::-1][:_RICHEST_PIXELS]
    above, at = _tails(factor, rate, richest)
    return richest[above + at < _FALSE_HOT_PIXEL / len(rate)]


def _verdict(u: NDArray) -> str:
    """How the distribution of u departs from the uniform one, or ""."""
    spread = float(np.mean(ndtri(u.clip(_EDGE, 1 - _EDGE)) ** 2))
    if spread < _SUB_POISSON and chdtr(len(u), spread * len(u)) < _FALSE_ALARM:
        return (
            f"the counts are sub-Poisson: they vary {1 - spread:.0%} less than the model allows. The mean "
            "map holds, but do not trust its errors, which are too wide, or the small scales of cl and "
            "bands. Look for merged or excluded neighbours."
        )

    advice = (
        "The mean map holds, but do not trust the pixels' intervals, the peaks of the posterior samples or "
        "the highest multipoles of cl. Look for an error in the mask, and see validate.calibration."
    )
    found, _ = np.histogram(u, _BINS)
    expected = np.diff(_BINS) * len(u)
    excess = found[0] / expected[0]
    if excess > _TOO_MANY_RICH and pdtrc(found[0] - 1, expected[0]) < _FALSE_RICH_PIXELS:
        return f"the model does not fit: rich pixels are {excess:.1f} times too common. {advice}"

    misplaced = np.abs(found - expected).sum() / (2 * len(u))
    chi_squared = np.sum((found - expected) ** 2 / np.maximum(expected, _LEAST_IN_BIN))
    if misplaced > _MISPLACED and chdtrc(len(expected) - 1, chi_squared) < _FALSE_ALARM:
        return f"the model does not fit: {misplaced:.0%} of the pixels are in the wrong quantile. {advice}"
    return ""
