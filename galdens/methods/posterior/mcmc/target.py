"""The interface between a model and the samplers."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.mass import DenseBlock, ExtraVelocity, Shear


class Point(NamedTuple):
    """A position, with the gradient of the potential U = -log density there, and U itself or NaN."""

    position: NDArray
    gradient: NDArray
    potential: float


@dataclass(frozen=True)
class Quantity:
    """Something that is traced, and must converge. Its `name` and its `tracer` identify it."""

    name: str  # its key in a result's diagnostics
    tracer: int | None  # None if it belongs to all
    description: str = field(default="", compare=False)  # for messages
    lenient: bool = field(default=False, compare=False)  # a means to an end, which needs half the rigour
    check_spread: bool = field(default=False, compare=False)  # its error is a result, and must converge too


Trace = dict[Quantity, NDArray | float]


class Summary(NamedTuple):
    """What a chain records of one position."""

    trace: Trace
    spectra: NDArray | None  # of a draw of the maps, if asked for: (fields, fields, lmax + 1)


@dataclass(kw_only=True)
class Curvature:
    """The second derivatives of U near some position, roughly. The samplers make their mass from it."""

    # In the parameters, (parameters, parameters):
    stiffness: NDArray  # with the latent unknowns held fixed
    information: NDArray  # with them integrated out: the inverse of the posterior covariance
    loose: NDArray  # (parameters,) marks those that may be far wider than `information` says
    unhurried: int = 0  # the number of their slowest combinations that hardly show in a result
    least_ratio: float = 0.0  # of stiffness to information, in the slowest: for what `information` overlooks
    # In the latent unknowns:
    roughness: float = 1.0  # the highest frequency in the densest places, over that of a usual survey
    diagonal: NDArray  # (size,)
    dense: list[DenseBlock] = field(default_factory=list)  # replaces the diagonal where it applies
    shear: Shear | None = None
    slowness: float = 0.0  # the largest that these leave: see `sampler`
    extra: ExtraVelocity | None = None  # a sampler may add it, to speed up the slowest of them


class Target(Protocol):
    """A posterior of maps. A position is a flat array: a few parameters, then many latent unknowns."""

    size: int  # of a position
    parameters: slice  # their place in it
    guess: NDArray  # of the parameters
    ceiling: NDArray  # the first half of warm-up keeps them below this
    unbridled: NDArray  # marks those that move together, so that warm-up must not hold one of them back
    fields: int  # the number of maps
    npix: int  # of each map

    def evaluate(self, position: NDArray, *, with_potential: bool) -> Point:
        """The gradient of U at a position. U itself costs more, and is NaN unless asked for."""

    def approximate(self, parameters: NDArray, effort: int) -> Curvature:
        """The curvature near these parameters. More `effort` costs more, and makes it more accurate."""

    def start(self, curvature: Curvature, rng: np.random.Generator) -> NDArray[np.float32]:
        """A position with the parameters at their guess, and an approximate draw of the latent unknowns."""

    def summarise(
        self, position: NDArray, rng: np.random.Generator, moments: NDArray, *, with_spectra: bool
    ) -> Summary:
        """Add the maps of 1 + δ and of its square to `moments` (2, fields, npix), and return the rest."""

    def draw_maps(self, position: NDArray, rng: np.random.Generator) -> list[NDArray]:
        """The maps of δ at a position. With the same `rng`, they are those behind `Summary.spectra`."""
