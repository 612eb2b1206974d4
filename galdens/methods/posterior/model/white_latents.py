"""White noises that several tracers share: the log rate of tracer i gains Σ_k Λ_ik e_k in each pixel.

The e_k are latent unknowns, of unit variance. The loadings Λ are fixed.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Stage
from galdens.methods.posterior.model.tracer import CommonPixels


class WhiteLatents(Block):
    """The e_k on the `common` pixels, for `loadings` of shape (k, n, pixels), or (k, n, 1) if uniform.

    A subclass says, in `realise`, whether they belong to the sky or to the observation.
    """

    stage = Stage.RATE
    offset: NDArray | float = 0.0  # of the log rates

    def __init__(self, common: CommonPixels, loadings: NDArray) -> None:
        self.common = common
        self.loadings = loadings
        self.shape = (len(loadings), len(common.pixels))
        self.latent_size = math.prod(self.shape)

    def log_factors(self, x: NDArray) -> NDArray:
        """What each tracer's log rate gains, (n, pixels)."""
        return np.einsum("kip,kp->ip", self.loadings, x.reshape(self.shape)) + self.offset

    def forward(self, x: NDArray, evaluation: Evaluation) -> None:
        self.common.add_to(evaluation.log_rate, self.log_factors(x))

    def backward(self, x: NDArray, saved: None, evaluation: Evaluation) -> NDArray:
        if evaluation.with_potential:
            evaluation.potential += np.einsum("k,k->", x, x, dtype=float) / 2
        return x + self._summed_over_tracers(self.loadings, evaluation.by_log_rate)

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        of_data = self._summed_over_tracers(self.loadings**2, approximation.precision)
        approximation.diagonal[self.where] = 1 + of_data

    def start(self, approximation: GaussianApproximation, rng: np.random.Generator) -> NDArray:
        return rng.standard_normal(self.latent_size, np.float32) / np.sqrt(approximation.diagonal[self.where])

    def _summed_over_tracers(self, weights: NDArray, maps: Sequence[NDArray]) -> NDArray:
        return np.einsum("kip,ip->kp", weights, self.common.stack(maps)).ravel()
