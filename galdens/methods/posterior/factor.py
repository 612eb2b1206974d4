"""The pixel factor g, which stands for the power above the band limit, and the likelihood that it gives.

    y ~ Poisson(rate · g),    with g independent in each pixel

Integrating g out makes y a mixture of negative binomials.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, logsumexp

from galdens.methods.posterior.kernels import counts_force, counts_potential
from galdens.methods.posterior.mixture import Mixture
from galdens.methods.posterior.model import Block, Canvas, Near, Pass
from galdens.methods.posterior.priors import Priors
from galdens.methods.posterior.sample import Sample

_CHUNK = 50_000  # pixels, whose work arrays stay in the processor's cache
_WALL = 3.0  # a variance too small to detect is free below, but meets a steep wall above


class Factor(Block):
    """log v and, if `heavy`, the weight of the tail, for one sample."""

    def __init__(self, index: int, sample: Sample, variance: float, priors: Priors, *, heavy: bool) -> None:
        self.name, self.index, self.sample = f"factor {index}", index, sample
        self.centre, widths = np.array([priors.log_variance, priors.tail][: 1 + heavy]).T
        self.precision, self.guess = np.diag(widths**-2), np.append(np.log(variance), self.centre[1:])
        # Higher up, the tail's weight saturates. With millions of pixels, no chain leaves that plateau.
        self.ceiling = np.append(np.inf, self.centre[1:].clip(0))
        values, which, self.repeats = np.unique(sample.counts, return_inverse=True, return_counts=True)
        self.values, self.which = values.astype(float), which.astype(np.uint32)

    def evaluate(self, x: NDArray, gradient: NDArray, now: Pass) -> Iterator[None]:
        # The law, and then laws a little to each side of it.
        here = x.tolist()
        places = [
            [*here[:i], here[i] + step, *here[i + 1 :]] for step in (1e-5, -1e-5) for i in range(len(x))
        ]
        laws = np.array([Mixture.table(*each) for each in (here, *places)])
        law, log_rate = Mixture(*laws[0, ..., None]), now.log_rate[self.index]
        constants, data = law.constants(self.values), (log_rate, self.sample.counts, self.sample.rate)
        table = np.empty((len(self.values), 3), log_rate.dtype)
        table[:, 0] = odds = constants[1] - constants[0]
        table[:, 1:] = (digamma(self.values + law.shape) - digamma(law.shape)).T
        if now.full:  # in double precision
            now.potential += counts_potential(*data, self.which, odds, law.plain(float))
            now.potential -= self.repeats @ constants[0]
        counts_force(*data, self.which, table, law.plain(table.dtype.type), sums := np.zeros(6))
        now.force[self.index] = log_rate
        yield
        sums[2:4] *= laws[0, 1]
        gradient[:] = np.log(laws[1 : len(x) + 1] / laws[len(x) + 1 :]).reshape(len(x), 6) @ sums / 2e-5

    def approximate(self, x: NDArray, near: Near) -> Iterator[None]:
        law, expected = Mixture.of(*x), near.expected[self.index]
        near.precision[self.index] = expected / (1 + expected * float(law.moments()[1][0] - 1))
        yield
        # Fisher's information, from the scores of counts that this law makes.
        rng = np.random.default_rng(0)
        rate = rng.choice(expected, 6000).astype(float)
        counts = rng.poisson(rate * law.draw(len(rate), rng))
        nudged = [Mixture.of(*x + step).log_joint(counts, rate) for step in 1e-3 * np.eye(len(x) + 1, len(x))]
        log_chance = logsumexp(nudged, axis=1)
        scores = (log_chance[:-1] - log_chance[-1]) / 1e-3
        near.add(self.where, scores @ scores.T * len(expected) / len(rate), 0.4)
        near.add(self.where, np.diag([_WALL, 0][: len(x)]), 1)
        near.loose[self.where][1:] = True  # on a fine grid, the field can stand in for a rare tail

    def paint(self, x: NDArray, canvas: Canvas) -> None:
        law = Mixture.of(*x.tolist())
        canvas.factor[self.index] = Factors(self, law)
        canvas.trace[f"{self.index}/small_scale_variance"] = law.moments()[1][0] - 1
        if len(x) > 1:
            canvas.trace[f"{self.index}/tail"] = law.log_skewness()


class Factors:
    """Finishes a sample's painted sky, given the `law` of its pixel factor."""

    def __init__(self, block: Factor, law: Mixture) -> None:
        self.block, self.law = block, law

    def __call__(self, canvas: Canvas, *, draw: bool) -> NDArray[np.float32]:
        """Given the counts: the density's mean and mean square, or else a `draw` of it. (2 or 1, npix)."""
        block, law, sample = self.block, self.law, self.block.sample
        smooth, constants = np.exp(canvas.log_density[block.index]), law.constants(block.values)
        odds = (constants[1] - constants[0]).astype(np.float32)
        maps = np.empty((1 if draw else 2, len(smooth)), np.float32)
        if draw:
            maps[0, sample.unseen] = law.draw(len(smooth) - len(sample.pixels), canvas.rng)
        else:
            maps[:] = law.moments()
        for start in range(0, len(sample.pixels), _CHUNK):
            pixels = sample.pixels[part := slice(start, start + _CHUNK)]
            rate = canvas.rate[block.index][part] * smooth[pixels]
            known = law.given(sample.counts[part], rate, odds.take(block.which[part], mode="clip"))
            for row, values in zip(
                maps, [known.draw(len(pixels), canvas.rng)] if draw else known.moments(), strict=True
            ):
                row[pixels] = values
        maps *= smooth
        maps[1:] *= smooth
        return maps
