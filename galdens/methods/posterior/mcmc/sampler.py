"""What a sampler must offer to the driver, and the records that pass between them.

Time is measured so that the fastest modes have a frequency of about 1, and a period of about 2π.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.mass import DenseBlock, Mass
from galdens.methods.posterior.mcmc.target import Curvature, Point, Target
from galdens.runtime.seeds import stream


class Stream(IntEnum):
    """The independent random streams of a run. Changing a number changes what a seed gives."""

    START = 0
    LENGTH = 1
    MOVE = 2
    REALISATION = 3
    MISFIT = 5
    PREDICTION = 8


class Tuning(NamedTuple):
    """What a sampler makes of the target's curvature."""

    mass: Mass
    duration: float  # of an iteration


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What every chain does in one stretch. It is no tuple, which Dask would take for a task."""

    target: Target
    sampler: "Sampler"
    tuning: Tuning
    step: float
    max_steps: int  # in an iteration
    seed: int
    iterations: range  # those of warm-up are negative

    def rng(self, purpose: Stream, iteration: int, *chain: int) -> np.random.Generator:
        """Each iteration has its own random numbers, so that it does not matter where a stretch ends."""
        return stream(self.seed, purpose, *chain, iteration < 0, abs(iteration))


class Transition(NamedTuple):
    """The outcome of one iteration."""

    point: Point
    acceptance: float  # its probability
    divergent: bool
    step: float  # as it was used
    gradients: int  # what it cost


def _nothing() -> NDArray:
    return np.empty(0)


@dataclass(frozen=True)
class History:
    """How each iteration since warm-up went: (chains, iterations) arrays of a `Transition`'s fields."""

    acceptance: NDArray = field(default_factory=_nothing)
    divergent: NDArray = field(default_factory=_nothing)
    step: NDArray = field(default_factory=_nothing)


class Sampler(Protocol):
    """A way to move a chain. It keeps no state of its own."""

    def tune(self, target: Target, curvature: Curvature) -> Tuning:
        """The mass matrix and the duration of an iteration."""

    def first_step(self, target: Target) -> float:
        """The step with which warm-up begins."""

    def move(self, plan: Plan, chain: int, iteration: int, start: Point, step: float) -> Transition:
        """One iteration of one chain."""

    def adapted_step(self, last: Transition, count: int) -> float:
        """The next step of warm-up, after the `count`-th iteration of a stretch."""

    def corrected_step(self, history: History) -> float:
        """A better step, from the first iterations of all chains after warm-up."""


def full_mass(curvature: Curvature, of_parameters: NDArray) -> Mass:
    """The mass matrix with this block for the parameters, and the curvature for the latent unknowns."""
    block = DenseBlock(np.arange(len(of_parameters)), of_parameters)
    return Mass(curvature.diagonal, [block, *curvature.dense], curvature.shear)
