"""The small scales that several tracers share: the log density of tracer i gains Σ_k Λ_ik e_k in each pixel.

The e_k are white, of unit variance. The loadings Λ are measured from the counts beforehand, and each
tracer's own small-scale factor takes the rest of its variance.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation, Stage
from galdens.methods.posterior.model.tracer import CommonPixels, Tracer

# Where the field and e trade places, only their priors pull back. That is slower than √mass by about this.
_TRADE_SLOWNESS = 1.5


class SharedSmallScales(Block):
    """The e_k on the pixels that any tracer observes, for `loadings` Λ of shape (n, k)."""

    name = "shared small scales"
    stage = Stage.RATE

    def __init__(self, tracers: Sequence[Tracer], loadings: NDArray) -> None:
        self.loadings = loadings.astype(tracers[0].rate.dtype)
        self.common = CommonPixels(tracers)
        self.shape = (loadings.shape[1], len(self.common.pixels))
        self.latent_size = math.prod(self.shape)

    def forward(self, x: NDArray, evaluation: Evaluation) -> None:
        self.common.add_to(evaluation.log_rate, np.dot(self.loadings, x.reshape(self.shape)))

    def backward(self, x: NDArray, saved: None, evaluation: Evaluation) -> NDArray:
        if evaluation.with_potential:
            evaluation.potential += np.einsum("k,k->", x, x, dtype=float) / 2
        return x + np.dot(self.loadings.T, self.common.stack(evaluation.by_log_rate)).ravel()

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        approximation.white_covariance = self.loadings @ self.loadings.T

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        mass = 1 + self.loadings.T**2 @ self.common.stack(approximation.precision)
        approximation.diagonal[self.where] = mass.ravel()
        slowness = _TRADE_SLOWNESS * math.sqrt(mass.mean(axis=1).max())
        approximation.slowness = max(approximation.slowness, slowness)

    def start(self, approximation: GaussianApproximation, rng: np.random.Generator) -> NDArray:
        return rng.standard_normal(self.latent_size, np.float32) / np.sqrt(approximation.diagonal[self.where])

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        npix = realisation.log_density.shape[1]
        white = realisation.rng.standard_normal((self.shape[0], npix), np.float32)  # stays in the mask
        if not realisation.from_prior:
            white[:, self.common.pixels] = x.reshape(self.shape)
        realisation.log_density += self.loadings @ white
