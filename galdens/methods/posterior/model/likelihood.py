"""The likelihood, and the small-scale factor g that stands for the power above the band limit:

    y ~ Poisson(rate · g · ε),    with g and ε independent in each pixel.

g is a `GammaMixture`, and ε is the error of the completeness, of known variance. The sampler sees neither:
integrating them out makes y a mixture of two negative binomials. A map draws g afterwards (`small_scales`).
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, logsumexp

from galdens.counts import pixel_precision
from galdens.methods.posterior.mcmc.target import Quantity
from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation, Stage
from galdens.methods.posterior.model.gamma_mixture import GammaMixture, mixture_table
from galdens.methods.posterior.model.kernels import counts_gradient, counts_potential
from galdens.methods.posterior.model.pixel_groups import PixelGroup, pixel_groups
from galdens.methods.posterior.model.priors import Priors
from galdens.methods.posterior.model.small_scales import SmallScaleFactor
from galdens.methods.posterior.model.tracer import Tracer

NUDGE = 1e-5  # of a parameter, to differentiate the mixture's six numbers

# The Fisher information is the mean squared score of this many simulated pixels, which gives it to about 10%.
_SCORE_PIXELS = 6000
_SCORE_NUDGE = 1e-3
# The field can imitate part of a change of g. About this share of the curvature is left once it has.
_MARGINAL_SHARE = 0.4
# A variance too small to detect has no curvature, but meets a steep wall above. This much is added for that.
_WALL_CURVATURE = 3.0


class Likelihood(Block):
    """One tracer's log v, which is about the variance of g, and with `heavy_tail` its mixture weight.

    `variance` is a first guess of v, and `error_variance` is that of ε in each observed pixel.
    """

    stage = Stage.LIKELIHOOD

    def __init__(
        self,
        index: int,
        tracer: Tracer,
        variance: float,
        error_variance: NDArray,
        priors: Priors,
        *,
        heavy_tail: bool,
    ) -> None:
        self.name = f"likelihood {index}"
        self.index = index
        self.tracer = tracer
        self.heavy_tail = heavy_tail
        self.error_variance = error_variance.astype(tracer.rate.dtype)
        self.groups = pixel_groups(tracer, error_variance)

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

    def forward(self, x: NDArray, evaluation: Evaluation) -> GammaMixture:
        prior = GammaMixture.of(*x.tolist())
        if evaluation.with_potential:
            for group in self.groups:
                mixture = prior.with_error(group.error_variance)
                narrow, wide = mixture.constants(group.distinct_counts)
                log_rate = evaluation.log_rate[self.index][group.place]
                evaluation.potential += counts_potential(
                    log_rate, group.counts, group.rate, group.row, wide - narrow, mixture.for_kernels(float)
                )
                evaluation.potential -= group.repeats @ narrow
        return prior

    def backward(self, x: NDArray, saved: GammaMixture, evaluation: Evaluation) -> NDArray:
        """The chain rule through each group's mixture, whose own derivatives are finite differences."""
        values = evaluation.log_rate[self.index]  # no block needs it again, so ∂U by it takes its place
        above, below = _nudged(x.tolist(), +NUDGE), _nudged(x.tolist(), -NUDGE)
        gradient = np.zeros(len(x))
        for group in self.groups:
            part = values[group.place]
            by_logarithms = _differentiate(saved.with_error(group.error_variance), group, part)
            values[group.place] = part
            # The change in the logs of the mixture's six numbers between the nudges, (6, parameters).
            higher = above.with_error(group.error_variance)
            lower = below.with_error(group.error_variance)
            change = np.log(np.divide(higher, lower)).reshape(-1, len(x))
            gradient += by_logarithms.ravel() @ change / (2 * NUDGE)
        evaluation.by_log_rate[self.index] = values
        return gradient

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        """The relative variance of a count is 1 / expected + v + e²."""
        expected = approximation.expected[self.index]
        white = GammaMixture.of(*x).variance() + self.error_variance
        approximation.precision.append(pixel_precision(expected, white))

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        expected = approximation.expected[self.index]
        rng = np.random.default_rng(0)  # a quadrature rule, which is the same in every run
        some = rng.choice(len(expected), _SCORE_PIXELS)
        rate = expected[some].astype(float)

        def mixture(parameters: NDArray) -> GammaMixture:
            return GammaMixture.of(*parameters).with_error(self.error_variance[some])

        counts = rng.poisson(rate * mixture(x).draw(_SCORE_PIXELS, rng))

        def log_likelihood(parameters: NDArray) -> NDArray:
            return logsumexp(mixture(parameters).log_joint(counts, rate), axis=0)

        nudged = np.array([log_likelihood(x + step) for step in _SCORE_NUDGE * np.eye(len(x))])
        scores = (nudged - log_likelihood(x)) / _SCORE_NUDGE
        approximation.add(self.where, scores @ scores.T * len(expected) / _SCORE_PIXELS, _MARGINAL_SHARE)

        log_variance = slice(self.where.start, self.where.start + 1)
        approximation.add(log_variance, _WALL_CURVATURE, share=1)
        if self.heavy_tail:
            approximation.loose[log_variance.stop] = True  # on a fine grid, the field can imitate a rare tail

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        mixture = GammaMixture.of(*x.tolist())
        realisation.factors.append(
            SmallScaleFactor(
                index=self.index,
                tracer=self.tracer,
                mixture=mixture,
                error_variance=self.error_variance,
                groups=self.groups,
            )
        )
        variance = Quantity("small_scale_variance", self.index, "the small-scale variance")
        realisation.trace[variance] = mixture.variance()
        if self.heavy_tail:
            tail = Quantity("tail", self.index, "the skewness of the small-scale factor", lenient=True)
            realisation.trace[tail] = mixture.log_skewness()


def _differentiate(mixture: GammaMixture, group: PixelGroup, log_rate: NDArray) -> NDArray:
    """Overwrite `log_rate` with ∂U by it. Return ∂U by the logs of the mixture's six numbers, (3, 2)."""
    narrow, wide = mixture.constants(group.distinct_counts)
    table = np.empty((len(group.distinct_counts), 3), log_rate.dtype)
    table[:, 0] = wide - narrow
    table[:, 1:] = (digamma(group.distinct_counts + mixture.shape) - digamma(mixture.shape)).T
    gammas = mixture.for_kernels(table.dtype.type)
    by_mixture = counts_gradient(log_rate, group.counts, group.rate, group.row, table, gammas)
    by_mixture[1] *= mixture.shape[:, 0]  # the other two rows are by logarithms already
    return by_mixture


def _nudged(parameters: list[float], step: float) -> GammaMixture:
    """The mixtures with each parameter in turn moved by `step`, as the columns of one."""
    tables = []
    for i in range(len(parameters)):
        moved = parameters.copy()
        moved[i] += step
        tables.append(mixture_table(*moved))
    return GammaMixture(*np.array(tables).transpose(1, 2, 0))
