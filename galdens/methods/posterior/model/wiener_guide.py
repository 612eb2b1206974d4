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
from galdens.methods.posterior.model.kernels import multiply_modes
from galdens.methods.posterior.model.tracer import Tracer


@dataclass
class WienerGuide:
    """The filter for one spectrum and one noise level. Every u is flat, (n · size,)."""

    tracers: Sequence[Tracer]
    where: slice  # of u in a position
    prior: NDArray  # P, (lmax + 1, n, n)
    scale: NDArray  # A, likewise
    precision: Sequence[NDArray]  # N⁻¹, on each tracer's observed pixels
    preconditioner: Mass
    iterations: int

    def maps(self, u: NDArray) -> list[NDArray]:
        """z = Y A u, on each tracer's observed pixels."""
        harmonics = multiply_modes(self.scale, u.reshape(len(self.tracers), -1))
        return [tracer.synthesis(a) for tracer, a in zip(self.tracers, harmonics, strict=True)]

    def times_prior(self, u: NDArray) -> NDArray:
        """P u."""
        return multiply_modes(self.prior, u.reshape(len(self.tracers), -1)).ravel()

    def solve(self, weighted_data: Mapping[int, NDArray], rng: np.random.Generator | None = None) -> NDArray:
        """The u behind N⁻¹ d, which is given for some tracers. `rng` adds the prior's fluctuations."""
        target = self._adjoint(weighted_data)
        if rng is not None:
            noise = rng.standard_normal(len(target), np.float32).reshape(len(self.tracers), -1)
            target += multiply_modes(np.linalg.cholesky(self.prior), noise).ravel()
        shape = (len(target), len(target))
        curvature = LinearOperator(shape, self._times_curvature, dtype=np.float32)
        preconditioner = LinearOperator(shape, self.preconditioner.velocity, dtype=np.float32)
        solution, _ = cg(curvature, target, M=preconditioner, maxiter=self.iterations)
        return solution

    def _times_curvature(self, u: NDArray) -> NDArray:
        weighted = {i: z * self.precision[i] for i, z in enumerate(self.maps(u))}
        return self.times_prior(u) + self._adjoint(weighted)

    def _adjoint(self, maps: Mapping[int, NDArray]) -> NDArray:
        """Aᵀ Yᵀ x, where x is 0 for the tracers that `maps` leaves out."""
        harmonics = np.zeros((len(self.tracers), len(self.scale) ** 2), np.float32)
        for i, values in maps.items():
            harmonics[i] = self.tracers[i].adjoint(values)
        return multiply_modes(self.scale.mT, harmonics).ravel()
