"""The block `modes` for many shells. Its formulae are the same, and are all products of matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.block import Evaluation
from galdens.methods.posterior.model.modes import Matrices, Modes
from galdens.methods.posterior.model.shells.transforms import StackedTransforms, times
from galdens.methods.posterior.model.tracer import Tracer
from galdens.runtime.compilation import compiled
from galdens.sphere.transforms import Sphere


class StackedModes(Modes):
    """`Modes`, with one transform for all shells."""

    transforms: StackedTransforms

    def __init__(
        self, sphere: Sphere, tracers: Sequence[Tracer], precision: Sequence[NDArray], dense_lmax: int
    ) -> None:
        super().__init__(sphere, tracers, precision, dense_lmax)
        self.transforms = StackedTransforms(sphere, tracers)
        self.lower = np.tri(self.count, dtype=bool)

    def matrices(self, covariance: NDArray) -> Matrices:
        root = _inverse_root(covariance)
        inverse = root @ root.mT
        return Matrices(inverse, _inverse_root(inverse + self.half_precision))

    def forward(self, x: NDArray, evaluation: Evaluation) -> Any:
        matrices = self.matrices(evaluation.covariance)
        u = self.transforms.padded(x)
        evaluation.log_rate = self.transforms.synthesis(times(matrices.scale, u))
        return u, matrices

    def backward(self, x: NDArray, saved: Any, evaluation: Evaluation) -> NDArray:
        """The formulae of `Modes.backward` and `Modes._by_covariance`."""
        u, (inverse, scale) = saved
        outer = inverse @ scale
        prior = scale.mT @ outer
        by_prior = times(prior, u)
        by_u = times(scale.mT, self.transforms.adjoint(dict(enumerate(evaluation.by_log_rate))))
        by_u += by_prior
        if evaluation.with_potential:
            quadratic = np.einsum("lmi,lmi->", u, by_prior, dtype=float)
            evaluation.potential += (quadratic - self.multiplicity @ np.linalg.slogdet(prior)[1]) / 2

        products = u.mT @ (u - by_u)
        multiplicity = self.multiplicity[:, None, None]
        sums = np.where(self.lower, products, products.mT) + multiplicity * np.eye(self.count)
        evaluation.by_covariance = (multiplicity * inverse - outer @ sums @ outer.mT) / 2
        return self.transforms.packed(by_u)


def _inverse_root(matrices: NDArray) -> NDArray:
    """The upper triangular A with A Aᵀ = M⁻¹, for each M."""
    lower = np.linalg.cholesky(matrices)
    return _invert_lower(lower.reshape(-1, *lower.shape[-2:])).reshape(lower.shape).mT


@compiled
def _invert_lower(lower: NDArray) -> NDArray:
    """The inverse of each lower triangular matrix. NumPy's general inverse takes several times as long."""
    inverse = np.zeros_like(lower)
    size = lower.shape[1]
    for n in range(len(lower)):
        for i in range(size):
            row = inverse[n, i]
            row[i] = 1
            for k in range(i):
                factor = lower[n, i, k]
                earlier = inverse[n, k]
                for j in range(k + 1):
                    row[j] -= factor * earlier[j]
            for j in range(i + 1):
                row[j] /= lower[n, i, i]
    return inverse
