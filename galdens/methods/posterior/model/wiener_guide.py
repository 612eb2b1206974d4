"""A rough Wiener filter in the coordinates u of `modes`, which guides the mass matrix and the chains' start.

It takes a few iterations of conjugate gradients on (P + Aᵀ Yᵀ N⁻¹ Y A) u = Aᵀ Yᵀ N⁻¹ d. Its errors cost
the sampler some speed, and do not enter the posterior.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from galdens.methods.posterior.mcmc.mass import Mass
from galdens.methods.posterior.model.tracer import Transforms


@dataclass
class WienerGuide:
    """The filter for one spectrum and one noise level. Every u is flat, (n · size,)."""

    transforms: Transforms
    where: slice  # of u in a position
    prior: NDArray  # P, (lmax + 1, n, n)
    scale: NDArray  # A, likewise
    precision: Sequence[NDArray]  # N⁻¹, on each tracer's observed pixels
    preconditioner: Mass
    iterations: int

    def maps(self, u: NDArray) -> list[NDArray]:
        """z = Y A u, on each tracer's observed pixels."""
        return self.transforms.to_maps(self.scale, u)

    def times_prior(self, u: NDArray) -> NDArray:
        """P u."""
        return self.transforms.multiply(self.prior, u)

    def solve(self, weighted_data: Mapping[int, NDArray], rng: np.random.Generator | None = None) -> NDArray:
        """The u behind N⁻¹ d, which is given for some tracers. `rng` adds the prior's fluctuations."""
        target = self.transforms.from_maps(self.scale, weighted_data)
        if rng is not None:
            noise = rng.standard_normal(len(target), np.float32)
            target += self.transforms.multiply(np.linalg.cholesky(self.prior), noise)
        shape = (len(target), len(target))
        curvature = LinearOperator(shape, self._times_curvature, dtype=np.float32)
        preconditioner = LinearOperator(shape, self.preconditioner.velocity, dtype=np.float32)
        solution, _ = cg(curvature, target, M=preconditioner, maxiter=self.iterations)
        return solution

    def _times_curvature(self, u: NDArray) -> NDArray:
        weighted = {i: z * self.precision[i] for i, z in enumerate(self.maps(u))}
        return self.times_prior(u) + self.transforms.from_maps(self.scale, weighted)
