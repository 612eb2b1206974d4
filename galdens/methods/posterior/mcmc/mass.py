"""The mass matrix M. The nearer it is to the potential's curvature, the more alike are all frequencies."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

_LARGE_BLOCK = 256  # rows. A larger block is kept in single precision, so that it fits the processor's cache.


class DenseBlock(NamedTuple):
    """A matrix on some `coordinates` of a position, held as its Cholesky factor and its inverse."""

    coordinates: NDArray
    cholesky: NDArray
    inverse: NDArray

    @classmethod
    def of(cls, coordinates: NDArray, matrix: NDArray) -> Self:
        """Factorise a positive definite matrix."""
        cholesky = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
        lower_half, _ = scipy.linalg.lapack.dpotri(cholesky, lower=True)
        inverse = lower_half + np.tril(lower_half, -1).T
        dtype = np.float32 if len(coordinates) > _LARGE_BLOCK else np.float64
        return cls(coordinates, np.ascontiguousarray(cholesky, dtype), np.ascontiguousarray(inverse, dtype))


class Shear(NamedTuple):
    """A step x in the coordinates `lead` drags those of `follow` by -x @ `matrix`."""

    lead: slice
    follow: slice
    matrix: NDArray


class ExtraVelocity(Protocol):
    """A square matrix L on some `coordinates` of a position, for a term L Lᵀ of M⁻¹."""

    @property
    def coordinates(self) -> NDArray: ...

    @property
    def slowness(self) -> float:
        """What `Curvature.slowness` becomes with this term."""

    def times(self, momentum: NDArray) -> NDArray:
        """L r."""

    def transpose_times(self, gradient: NDArray) -> NDArray:
        """Lᵀ g."""


class Mass:
    """M⁻¹ = S D⁻¹ Sᵀ, where D is `diagonal` but for the `dense` blocks, and S is the `shear`."""

    def __init__(self, diagonal: NDArray, dense: Sequence[DenseBlock], shear: Shear | None = None) -> None:
        self._inverse_diagonal = (1 / diagonal).astype(np.float32)
        self._blocks = dense
        self._shear = shear

    def force(self, gradient: NDArray) -> NDArray:
        """The rate at which this gradient of the potential takes momentum away."""
        return gradient

    def velocity(self, momentum: NDArray) -> NDArray:
        """M⁻¹ p."""
        shear = self._shear
        velocity = momentum.copy()
        if shear is not None:
            velocity[shear.lead] -= shear.matrix @ momentum[shear.follow]
        in_blocks = [block.inverse @ velocity[block.coordinates] for block in self._blocks]
        velocity *= self._inverse_diagonal
        for block, values in zip(self._blocks, in_blocks, strict=True):
            velocity[block.coordinates] = values
        if shear is not None:
            velocity[shear.follow] -= np.dot(velocity[shear.lead], shear.matrix)
        return velocity

    def draw_momentum(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """A draw from N(0, M)."""
        noise = rng.standard_normal(self._inverse_diagonal.size, np.float32)
        momentum = noise / np.sqrt(self._inverse_diagonal)
        for block in self._blocks:
            momentum[block.coordinates] = block.cholesky @ noise[block.coordinates]
        if self._shear is not None:
            momentum[self._shear.lead] += self._shear.matrix @ momentum[self._shear.follow]
        return momentum

    def speeds_in_first_block(self) -> NDArray:
        """The rms velocity √(M⁻¹)_ii in the first dense block, which must not follow the shear."""
        return np.sqrt(np.diag(self._blocks[0].inverse))

    def kinetic_energy(self, momentum: NDArray) -> float:
        """pᵀ M⁻¹ p / 2, summed in double precision."""
        return float(np.einsum("k,k->", momentum, self.velocity(momentum), dtype=float)) / 2


class ExtendedMass(Mass):
    """A mass whose inverse has a further term L Lᵀ.

    The sum has no factor from which to draw a momentum. So the momentum p gains further components r, of unit
    mass. A position then moves just as that sum would move it:

        dx/dt = M⁻¹ p + L r,    dp/dt = -∇U,    dr/dt = -Lᵀ ∇U.
    """

    def __init__(
        self, diagonal: NDArray, dense: Sequence[DenseBlock], shear: Shear | None, extra: ExtraVelocity
    ) -> None:
        super().__init__(diagonal, dense, shear)
        self._size = len(diagonal)
        self._extra = extra

    def force(self, gradient: NDArray) -> NDArray:
        return np.concatenate([gradient, self._extra.transpose_times(gradient[self._extra.coordinates])])

    def velocity(self, momentum: NDArray) -> NDArray:
        velocity = super().velocity(momentum[: self._size])
        velocity[self._extra.coordinates] += self._extra.times(momentum[self._size :])
        return velocity

    def draw_momentum(self, rng: np.random.Generator) -> NDArray[np.float32]:
        further = rng.standard_normal(len(self._extra.coordinates), np.float32)
        return np.concatenate([super().draw_momentum(rng), further])

    def kinetic_energy(self, momentum: NDArray) -> float:
        p, r = np.split(momentum, [self._size])
        return float(np.einsum("k,k->", p, super().velocity(p), dtype=float) + r.astype(float) @ r) / 2
