"""What a sampler must offer to the driver, and the records that pass between them.

The mass sets the unit of time: a typical, well-observed mode has a frequency of 1, and a period of 2π. The
fastest direction is up to twice as fast. The *slowness* of a direction is 1 over its frequency.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.mass import DenseBlock, ExtendedMass, ExtraVelocity, Mass
from galdens.methods.posterior.mcmc.target import Curvature, Point, Target
from galdens.runtime.seeds import stream

TOLERATED_DIVERGENCES = 0.02  # of the iterations

# The mixing time is a factor times the largest slowness. A quarter of a period would be a factor of π / 2.
_TIME_FOR_LATENT = 0.65  # less than that, since few of the many modes are so slow
_TIME_FOR_PARAMETERS = 1.7
# A parameter slower than this is the power of a band that the data do not detect. More time does not help it.
_LONGEST_TIME = 7.0


class Stream(IntEnum):
    """The independent random streams of a run. Any distinct numbers do, but they fix what a seed gives."""

    START = 0
    LENGTH = 1
    MOVE = 2
    REALISATION = 3
    PROBE = 4
    MISFIT = 5
    RESCUE = 6
    PREDICTION = 8


class Phase(Enum):
    """The parts of a run. The mass is rebuilt after the first, and the second fits the step to it."""

    EARLY_WARM_UP = auto()
    LATE_WARM_UP = auto()
    SAMPLING = auto()


class Tuning(NamedTuple):
    """What a sampler makes of the target's curvature."""

    mass: Mass
    mixing_time: float
    first_step: float  # with which warm-up begins


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What every chain does in one stretch. It is no tuple, which Dask would take for a task."""

    target: Target
    sampler: "Sampler"
    tuning: Tuning
    step: float
    max_steps: int  # in an iteration
    seed: int
    restarts: int  # so far: each has new random numbers
    phase: Phase
    iterations: range  # warm-up counts down to 1, and sampling counts up from 0

    @property
    def is_warm_up(self) -> bool:
        """Whether this stretch is either half of warm-up."""
        return self.phase is not Phase.SAMPLING

    def rng(self, purpose: Stream, iteration: int, *chain: int) -> np.random.Generator:
        """Each iteration has its own random numbers, so that it does not matter where a stretch ends."""
        task = [purpose, *chain, self.is_warm_up, iteration]
        if self.restarts:
            task.append(self.restarts)
        return stream(self.seed, *task)


class Walker(NamedTuple):
    """Where a chain is."""

    point: Point
    momentum: NDArray | None = None  # None unless the sampler carries it from one iteration to the next


@dataclass(frozen=True, kw_only=True)
class Transition:
    """The outcome of one iteration."""

    walker: Walker
    step: float  # as it was used
    acceptance: float = 1.0  # its probability
    divergent: bool = False
    energy_error: float = 0.0  # what no accept step has corrected
    adapted_step: float | None = None  # for the next iteration of warm-up, if it is to change


def _nothing() -> NDArray:
    return np.empty(0)


@dataclass(frozen=True)
class History:
    """How each iteration since warm-up went: (chains, iterations) arrays of a `Transition`'s fields."""

    acceptance: NDArray = field(default_factory=_nothing)
    divergent: NDArray = field(default_factory=_nothing)
    step: NDArray = field(default_factory=_nothing)
    energy_error: NDArray = field(default_factory=_nothing)

    def discretisation_error(self, size: int) -> float:
        """A measure of the bias of these iterations, in `size` dimensions. It is 0 for an exact sampler."""
        return math.sqrt(np.mean(self.energy_error**2) / size)


class Review(NamedTuple):
    """What a sampler wants after a stretch."""

    step: float
    retune: bool = False  # to rebuild the mass, at the parameters' mean so far
    restart: bool = False  # to retune, `recover`, discard the samples and repeat half of warm-up
    hopeless: bool = False  # to make way for another sampler


class Recovery(NamedTuple):
    """How a sampler will go on after it has diverged."""

    step: float
    inertia: NDArray  # see `Sampler.tune`


class Sampler:
    """A way to move a chain. It keeps no state of its own.

    A sampler implements `tune` and `move`. The other three methods adapt it, and by default change nothing.
    """

    name: str

    def tune(self, target: Target, curvature: Curvature, inertia: NDArray) -> Tuning:
        """Fit the sampler to a curvature. `inertia` is 1, or `recover`'s factor on each parameter's mass."""
        raise NotImplementedError

    def move(self, plan: Plan, chain: int, iteration: int, start: Walker, step: float) -> Transition:
        """One iteration of one chain."""
        raise NotImplementedError

    def common_step(self, plan: Plan, steps: NDArray) -> float:
        """One step for all chains, from those that each adapted in a stretch, (chains, iterations)."""
        return plan.step

    def review(self, target: Target, history: History, step: float) -> Review:
        """How to go on, given the iterations since warm-up."""
        return Review(step)

    def recover(
        self,
        target: Target,
        curvature: Curvature,
        positions: Sequence[NDArray],
        step: float,
        rng: np.random.Generator,
    ) -> Recovery:
        """After a divergence: a step no longer than this one, and an inertia, stable at `positions`."""
        return Recovery(step, np.ones(len(target.guess)))


def mixing_time(curvature: Curvature, slowness: float) -> float:
    """The time that the slowest direction needs to cross the posterior, given the latent ones' `slowness`.

    A parameter has about the mass of its conditional width, and must cross its marginal one. So its
    frequency is about 1 / √R, where R is an eigenvalue of the stiffness over the information.
    """
    ratios, _ = scipy.linalg.eigh(curvature.stiffness, curvature.information)
    slowest = max(ratios[-1 - curvature.unhurried], curvature.least_ratio)
    for_parameters = min(_TIME_FOR_PARAMETERS * math.sqrt(slowest), _LONGEST_TIME)
    return max(_TIME_FOR_LATENT * slowness, for_parameters)


def full_mass(curvature: Curvature, of_parameters: NDArray, extra: ExtraVelocity | None = None) -> Mass:
    """The mass matrix with this first block for the parameters, and the curvature for the latent unknowns."""
    block = DenseBlock.of(np.arange(len(of_parameters)), of_parameters)
    if extra is not None:
        return ExtendedMass(curvature.diagonal, [block, *curvature.dense], curvature.shear, extra)
    return Mass(curvature.diagonal, [block, *curvature.dense], curvature.shear)
