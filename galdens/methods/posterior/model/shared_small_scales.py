"""The small scales that several tracers share: the log density of tracer i gains Σ_k Λ_ik e_k in each pixel.

The e_k are white, of unit variance. The loadings Λ are measured from the counts beforehand, and each
tracer's own small-scale factor takes the rest of its variance.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.block import GaussianApproximation, Realisation
from galdens.methods.posterior.model.tracer import CommonPixels, Tracer
from galdens.methods.posterior.model.white_latents import WhiteLatents

# Where the field and e trade places, only their priors pull back. That is slower than √mass by about this.
_TRADE_SLOWNESS = 1.5


class SharedSmallScales(WhiteLatents):
    """The e_k on the pixels that any tracer observes, for `loadings` Λ of shape (n, k)."""

    name = "shared small scales"

    def __init__(self, tracers: Sequence[Tracer], loadings: NDArray) -> None:
        self.matrix = loadings.astype(tracers[0].rate.dtype)
        super().__init__(CommonPixels(tracers), self.matrix.T[..., None])

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        approximation.white_covariance = self.matrix @ self.matrix.T

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        super().add_curvature(x, approximation)
        mass = approximation.diagonal[self.where].reshape(self.shape)
        slowness = _TRADE_SLOWNESS * math.sqrt(mass.mean(axis=1).max())
        approximation.slowness = max(approximation.slowness, slowness)

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        npix = realisation.log_density.shape[1]
        white = realisation.rng.standard_normal((self.shape[0], npix), np.float32)  # stays in the mask
        if not realisation.from_prior:
            white[:, self.common.pixels] = x.reshape(self.shape)
        realisation.log_density += self.matrix @ white
