"""Quantities that vary smoothly with distance, and blocks whose shells are tied by them."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation

_KNOTS_PER_E_FOLD = 1.0  # of distance
_FEWEST_KNOTS = 3


class Profile(NamedTuple):
    """The shells' values are `basis` @ x, for values x at a few knots with this normal prior."""

    basis: NDArray  # (shells, knots)
    centre: NDArray
    precision: NDArray


def centres(distances: NDArray) -> NDArray[np.float64]:
    """The distance midway through each shell."""
    return (distances[1:] + distances[:-1]) / 2


def profile(distances: NDArray, level: tuple[float, float], drift: float) -> Profile:
    """A curve that is linear between knots, and does a random walk of `drift` over an e-fold of distance.

    `level` is the centre and the width of the prior of its mean over the shells. The knots lie evenly in √r,
    between the spacing of the cells' sizes, which is log r, and that of the galaxies.
    """
    radii = centres(distances)
    wanted = _FEWEST_KNOTS + math.floor(_KNOTS_PER_E_FOLD * math.log(radii[-1] / radii[0]) / 2)
    knots = np.linspace(math.sqrt(radii[0]), math.sqrt(radii[-1]), min(wanted, len(radii))) ** 2
    units = np.eye(len(knots))
    basis = np.array([np.interp(np.log(radii), np.log(knots), unit) for unit in units]).T
    steps = np.diff(units, axis=0) / np.sqrt(np.diff(np.log(knots)))[:, None]
    whitening = np.vstack([basis.mean(axis=0) / level[1], steps / drift])
    return Profile(basis, np.full(len(knots), level[0]), whitening.T @ whitening)


class Tied(Block):
    """A block for each shell, whose parameters follow `profiles`: one for each of a block's parameters.

    The blocks keep their formulae and their traces, and lose their own priors. `offsets` (shells, parameters)
    are added to the profiles.
    """

    def __init__(
        self, name: str, blocks: Sequence[Block], profiles: Sequence[Profile], offsets: NDArray | float = 0.0
    ) -> None:
        self.name = name
        self.stage = blocks[0].stage
        self.blocks = blocks
        self.shape = (len(blocks), len(profiles))
        self.offsets = np.broadcast_to(offsets, self.shape)
        # The rows are the blocks' parameters, one block after another.
        by_profile = scipy.linalg.block_diag(*(each.basis for each in profiles))
        self.basis = (
            by_profile.reshape(*self.shape[::-1], -1).swapaxes(0, 1).reshape(math.prod(self.shape), -1)
        )
        for number, block in enumerate(blocks):
            block.where = slice(number * len(profiles), (number + 1) * len(profiles))

        self.prior_centre = np.concatenate([each.centre for each in profiles])
        self.prior_precision = scipy.linalg.block_diag(*(each.precision for each in profiles))
        wanted = np.array([block.guess for block in blocks]) - self.offsets
        self.guess = np.linalg.solve(
            self.basis.T @ self.basis + self.prior_precision,
            self.basis.T @ wanted.ravel() + self.prior_precision @ self.prior_centre,
        )
        ceilings = np.broadcast_to(blocks[0].ceiling, len(profiles))
        self.ceiling = np.repeat(ceilings, [len(each.centre) for each in profiles])

    def values(self, x: NDArray) -> NDArray:
        """Each block's parameters, (shells, parameters)."""
        return (self.basis @ x).reshape(self.shape) + self.offsets

    def forward(self, x: NDArray, evaluation: Evaluation) -> Any:
        return [
            block.forward(own, evaluation) for block, own in zip(self.blocks, self.values(x), strict=True)
        ]

    def backward(self, x: NDArray, saved: Any, evaluation: Evaluation) -> NDArray:
        parts = zip(self.blocks, self.values(x), saved, strict=True)
        return (
            np.concatenate([block.backward(own, kept, evaluation) for block, own, kept in parts]) @ self.basis
        )

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        for block, own in zip(self.blocks, self.values(x), strict=True):
            block.linearise(own, approximation)

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        """The blocks fill in matrices of their own parameters, which are then projected on the knots."""
        size = len(self.basis)
        untied = copy.copy(approximation)
        untied.stiffness = np.zeros((size, size))
        untied.information = np.zeros((size, size))
        untied.loose = np.zeros(size, bool)
        for block, own in zip(self.blocks, self.values(x), strict=True):
            block.add_curvature(own, untied)
        approximation.stiffness[self.where, self.where] += self.basis.T @ untied.stiffness @ self.basis
        approximation.information[self.where, self.where] += self.basis.T @ untied.information @ self.basis
        approximation.loose[self.where] = untied.loose @ self.basis > 0

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        for block, own in zip(self.blocks, self.values(x), strict=True):
            block.realise(own, realisation)
