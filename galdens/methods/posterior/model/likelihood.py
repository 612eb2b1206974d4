"""The likelihood, and the small-scale factor g that stands for the power above the band limit:

    y ~ Poisson(rate · g),    with g independent in each pixel.

g is a `GammaMixture`. The sampler never sees it: integrating it out makes y a mixture of two negative
binomials, and a map draws it afterwards, given the counts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, logsumexp

from galdens.methods.posterior.mcmc.target import Quantity
from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation, Stage
from galdens.methods.posterior.model.gamma_mixture import GammaMixture, mixture_table
from galdens.methods.posterior.model.kernels import counts_gradient, counts_potential
from galdens.methods.posterior.model.priors import Priors
from galdens.methods.posterior.model.tracer import Tracer

_CHUNK = 50_000  # pixels, whose work arrays stay in the processor's cache
_NUDGE = 1e-5  # of a parameter, to differentiate the mixture's six numbers

# The Fisher information is the mean squared score of this many simulated pixels, which gives it to about 10%.
_SCORE_PIXELS = 6000
_SCORE_NUDGE = 1e-3
# The field can imitate part of a change of g. About this share of the curvature is left once it has.
_MARGINAL_SHARE = 0.4
# A variance too small to detect has no curvature, but meets a steep wall above. This much is added for that.
_WALL_CURVATURE = 3.0


class _Saved(NamedTuple):
    mixture: GammaMixture
    log_rate: NDArray


class Likelihood(Block):
    """One tracer's log v, which is about the variance of g, and with `heavy_tail` its mixture weight."""

    stage = Stage.LIKELIHOOD

    def __init__(
        self, index: int, tracer: Tracer, variance: float, priors: Priors, *, heavy_tail: bool
    ) -> None:
        self.name = f"likelihood {index}"
        self.index = index
        self.tracer = tracer
        self.heavy_tail = heavy_tail

        pairs = [priors.log_variance]
        guess = [np.log(variance)]
        ceiling = [np.inf]
        if heavy_tail:
            pairs.append(priors.tail)
            guess.append(priors.tail[0])
            # Higher up the mixture weight saturates. With millions of pixels, no chain leaves that plateau.
            ceiling.append(max(priors.tail[0], 0))
        self.prior_centre, widths = np.array(pairs).T
        self.prior_precision = np.diag(widths**-2)
        self.guess = np.array(guess)
        self.ceiling = np.array(ceiling)

        # Special functions of the counts are computed once for each distinct count, and looked up.
        distinct, row, self.repeats = np.unique(tracer.counts, return_inverse=True, return_counts=True)
        self.distinct_counts = distinct.astype(float)
        self.row = row.astype(np.uint32)

    def forward(self, x: NDArray, evaluation: Evaluation) -> _Saved:
        mixture = GammaMixture.of(*x.tolist())
        log_rate = evaluation.log_rate[self.index]
        if evaluation.with_potential:
            narrow, wide = mixture.constants(self.distinct_counts)
            evaluation.potential += counts_potential(
                log_rate,
                self.tracer.counts,
                self.tracer.rate,
                self.row,
                wide - narrow,
                mixture.for_kernels(float),
            )
            evaluation.potential -= self.repeats @ narrow
        return _Saved(mixture, log_rate)

    def backward(self, x: NDArray, saved: _Saved, evaluation: Evaluation) -> NDArray:
        mixture, log_rate = saved
        narrow, wide = mixture.constants(self.distinct_counts)
        table = np.empty((len(self.distinct_counts), 3), log_rate.dtype)
        table[:, 0] = wide - narrow
        table[:, 1:] = (digamma(self.distinct_counts + mixture.shape) - digamma(mixture.shape)).T
        by_mixture = counts_gradient(
            log_rate,
            self.tracer.counts,
            self.tracer.rate,
            self.row,
            table,
            mixture.for_kernels(table.dtype.type),
        )
        evaluation.by_log_rate[self.index] = log_rate  # which the loop has overwritten with ∂U by it

        by_mixture[1] *= mixture.shape[:, 0]  # now all six are by logarithms
        return _log_differences(x.tolist()) @ by_mixture.ravel() / (2 * _NUDGE)

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        """The relative variance of a count is 1 / expected + v."""
        expected = approximation.expected[self.index]
        approximation.precision.append(expected / (1 + expected * GammaMixture.of(*x).variance()))

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        expected = approximation.expected[self.index]
        rng = np.random.default_rng(0)  # a quadrature rule, which is the same in every run
        rate = rng.choice(expected, _SCORE_PIXELS).astype(float)
        counts = rng.poisson(rate * GammaMixture.of(*x).draw(_SCORE_PIXELS, rng))

        def log_likelihood(parameters: NDArray) -> NDArray:
            return logsumexp(GammaMixture.of(*parameters).log_joint(counts, rate), axis=0)

        nudged = np.array([log_likelihood(x + step) for step in _SCORE_NUDGE * np.eye(len(x))])
        scores = (nudged - log_likelihood(x)) / _SCORE_NUDGE
        approximation.add(self.where, scores @ scores.T * len(expected) / _SCORE_PIXELS, _MARGINAL_SHARE)

        log_variance = slice(self.where.start, self.where.start + 1)
        approximation.add(log_variance, _WALL_CURVATURE, share=1)
        if self.heavy_tail:
            approximation.loose[log_variance.stop] = True  # on a fine grid, the field can imitate a rare tail

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        mixture = GammaMixture.of(*x.tolist())
        realisation.factors.append(SmallScaleFactor(self, mixture))
        variance = Quantity("small_scale_variance", self.index, "the small-scale variance")
        realisation.trace[variance] = mixture.variance()
        if self.heavy_tail:
            tail = Quantity("tail", self.index, "the mixture weight", lenient=True)
            realisation.trace[tail] = mixture.log_skewness()


def _log_differences(parameters: list[float]) -> NDArray:
    """The change of the logarithms of the mixture's six numbers across ±_NUDGE in each parameter."""
    ratios = []
    for i in range(len(parameters)):
        above = parameters.copy()
        below = parameters.copy()
        above[i] += _NUDGE
        below[i] -= _NUDGE
        ratios.append(np.divide(mixture_table(*above), mixture_table(*below)).ravel())
    return np.log(ratios)


@dataclass(frozen=True)
class SmallScaleFactor:
    """Completes one tracer's density in a `Realisation` with its factor g, whose prior is `mixture`."""

    likelihood: Likelihood
    mixture: GammaMixture

    def density_moments(self, realisation: Realisation) -> NDArray[np.float32]:
        """The mean and the mean square of the density over g, given the counts: (2, npix)."""
        smooth = np.exp(realisation.log_density[self.likelihood.index])
        moments = np.empty((2, len(smooth)), np.float32)
        moments[:] = self.mixture.moments()
        for pixels, posterior in self._posteriors(realisation, smooth):
            moments[0, pixels], moments[1, pixels] = posterior.moments()
        moments *= smooth
        moments[1] *= smooth
        return moments

    def draw_density(self, realisation: Realisation) -> NDArray[np.float32]:
        """The density with one draw of g, given the counts: (npix,)."""
        masked = self.likelihood.tracer.masked
        smooth = np.exp(realisation.log_density[self.likelihood.index])
        density = np.empty(len(smooth), np.float32)
        density[masked] = self.mixture.draw(int(np.count_nonzero(masked)), realisation.rng)
        for pixels, posterior in self._posteriors(realisation, smooth):
            density[pixels] = posterior.draw(len(pixels), realisation.rng)
        density *= smooth
        return density

    def _posteriors(
        self, realisation: Realisation, smooth: NDArray
    ) -> Iterator[tuple[NDArray, GammaMixture]]:
        """Some observed pixels at a time, with the distribution of g in them."""
        likelihood = self.likelihood
        tracer = likelihood.tracer
        narrow, wide = self.mixture.constants(likelihood.distinct_counts)
        log_odds = (wide - narrow).astype(np.float32)
        for start in range(0, len(tracer.pixels), _CHUNK):
            part = slice(start, start + _CHUNK)
            pixels = tracer.pixels[part]
            rate = realisation.rate[likelihood.index][part] * smooth[pixels]
            yield pixels, self.mixture.given(tracer.counts[part], rate, log_odds.take(likelihood.row[part]))
