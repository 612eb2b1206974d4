"""Whether the model fits the counts that it was given.

At a posterior draw, as at the truth, a right model makes u = P(Y > y) + U·P(Y = y) uniform and independent
in the observed pixels (Johnson 2007, Bayesian Analysis 2, 719). So the test needs no simulation.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import chi2, poisson

from galdens.methods.posterior.model import Model
from galdens.runtime.seeds import stream

_MOST = 50_000  # pixels, beside the most extreme ones
_CHANCE = 1e-5  # of each false alarm
_BINS = np.array([0, 0.002, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.998, 1])


def misfits(model: Model, positions: NDArray, seed: int) -> list[str]:
    """For each sample, what is wrong and which results suffer, or "" if nothing is."""
    rng = stream(seed, 5)
    canvas, messages = model.paint(positions[0], rng), []
    for i, sample in enumerate(model.samples):
        rate, law = canvas.rate[i] * np.exp(canvas.log_density[i, sample.pixels]), canvas.factor[i].law
        some = rng.permutation(len(rate))[:_MOST]
        above, at = law.tails(sample.counts[some], rate[some])
        extreme = np.argsort((sample.counts - rate) / np.sqrt(rate + rate**2 * (law.moments()[1] - 1)))[-100:]
        hot = extreme[sum(law.tails(sample.counts[extreme], rate[extreme])) < _CHANCE / 100 / len(rate)]
        messages.append(_verdict(above + rng.random(len(at)) * at, sample.pixels[hot[::-1]]))
    return messages


def _verdict(u: NDArray, hot: NDArray) -> str:
    """A misfit must be both beyond chance and large enough to matter."""
    spread = float(np.mean(ndtri(u.clip(1e-9, 1 - 1e-9)) ** 2))
    found, due = np.histogram(u, _BINS)[0], np.diff(_BINS) * len(u)
    wrong = np.abs(found - due).sum() / (2 * len(u))
    if len(hot):
        return (
            f"pixel {hot[0]} (RING) holds far more galaxies than the model allows ({len(hot)} in all do). "
            "Do not trust the map near them, or the small-scale spectrum: look for stars or duplicates, "
            "and mask them."
        )
    if spread < 0.95 and chi2.cdf(spread * len(u), len(u)) < _CHANCE:
        return (
            f"the counts are sub-Poisson: they vary {1 - spread:.0%} less than the model allows. The mean "
            "map holds, but do not trust its errors, which are too wide, or the small scales of cl and "
            "bands. Look for merged or excluded neighbours."
        )
    advice = (
        "The mean map holds, but do not trust the pixels' intervals, the draws' peaks or the last bands of "
        "cl. Look for an error in the mask, and see validate.calibration."
    )
    if found[0] > 1.4 * due[0] and poisson.sf(found[0] - 1, due[0]) < 10 * _CHANCE:
        return f"the model does not fit: rich pixels are {found[0] / due[0]:.1f} times too common. {advice}"
    if wrong > 0.04 and chi2.sf(np.sum((found - due) ** 2 / np.maximum(due, 5)), len(due) - 1) < _CHANCE:
        return f"the model does not fit: {wrong:.0%} of the pixels are in the wrong quantile. {advice}"
    return ""
