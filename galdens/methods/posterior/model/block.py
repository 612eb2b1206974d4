"""What a block of unknowns must do, and the three records through which blocks pass their results on.

==========================  =================================  =========================================
record                      filled by                          used for
==========================  =================================  =========================================
`Evaluation`                `forward`, then `backward`         the potential U and its gradient
`GaussianApproximation`     `linearise`, then `add_curvature`  the sampler's mass matrix, and its start
`Realisation`               `realise`                          the maps and traces of a posterior sample
==========================  =================================  =========================================

Each method is called on every block, in the order of their `Stage`, before the next method is called on
any. `backward` alone takes them in reverse. Chains share the blocks, so no method may change its block.
Below, n is the number of tracers, and a list has an entry for each, on its observed pixels.

`realise` repeats a block's forward step, in another record. What belongs to the sky goes into `log_density`,
on the full sky. What belongs to the observation multiplies `rate`, on the observed pixels and never in place.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.target import Curvature, Trace

if TYPE_CHECKING:
    from galdens.methods.posterior.model.small_scales import SmallScaleFactor
    from galdens.methods.posterior.model.wiener_guide import WienerGuide


class Stage(IntEnum):
    """A block's place in the forward pass. It may read what the earlier stages have written."""

    SPECTRUM = auto()  # writes `covariance`, diagonal
    CORRELATION = auto()  # changes `covariance`
    FIELD = auto()  # reads `covariance` and writes `log_rate`
    TRANSFORM = auto()  # changes `log_rate`, which is still the field alone
    RATE = auto()  # adds to `log_rate`
    LIKELIHOOD = auto()  # reads `log_rate`, and starts the backward pass with `by_log_rate`


@dataclass
class Evaluation:
    """One evaluation of U and its gradient. A name `by_x` stands for ∂U/∂x."""

    with_potential: bool  # whether U itself is wanted: most steps need only the gradient
    potential: float = 0.0
    covariance: NDArray = field(init=False)  # of the Gaussian fields' harmonics, (lmax + 1, n, n)
    log_rate: list[NDArray] = field(init=False)  # the logarithm of the expected counts over `Tracer.rate`
    by_log_rate: list[NDArray] = field(init=False)
    by_covariance: NDArray = field(init=False)


@dataclass(kw_only=True)
class GaussianApproximation(Curvature):
    """The posterior near some values of the parameters. Beside the `Curvature`, it holds the ingredients."""

    effort: int  # the iterations of conjugate gradients to spend on each Wiener filter
    expected: list[NDArray]  # the counts on a uniform sky
    white_covariance: NDArray  # of any latent white noise in the tracers' log rates, (n, n)
    precision: list[NDArray] = field(default_factory=list)  # the inverse variance of each pixel's log rate
    covariance: NDArray = field(init=False)  # as in `Evaluation`
    tangents: NDArray = field(init=False)  # its derivative by each parameter, (parameters, lmax + 1, n, n)
    wiener: "WienerGuide" = field(init=False)

    def add(self, where: slice, stiffness: NDArray | float, share: float) -> None:
        """Add the data's curvature in some parameters, of which a `share` survives marginalisation.

        The share is 1 if the field cannot imitate the parameters, and about 0.4 if it partly can.
        """
        self.stiffness[where, where] += stiffness
        self.information[where, where] += share * stiffness


@dataclass(kw_only=True)
class Realisation:
    """The sky at one position of a chain or, if `from_prior`, a mock with that position's parameters."""

    rng: np.random.Generator
    from_prior: bool
    rate: list[NDArray]  # the counts expected where 1 + δ is 1
    mean_count: list[float]  # likewise, in a complete pixel
    covariance: NDArray = field(init=False)  # as in `Evaluation`
    log_density: NDArray = field(init=False)  # on the full sky, without the small-scale factor, (n, npix)
    mean_rate: list[NDArray] = field(init=False)  # `rate` before any error of the completeness
    terms: list[NDArray] = field(default_factory=list)  # the maps whose coefficients were fitted
    factors: list["SmallScaleFactor"] = field(default_factory=list)
    trace: Trace = field(default_factory=dict)  # the quantities whose convergence is checked


class Block:
    """Some unknowns: either a few parameters with a normal prior, or many latent ones.

    The model adds the parameters' prior to U. A block of latent unknowns adds its own. In every method,
    `x` is the block's part of the position.
    """

    name: str  # unique in a model
    stage: Stage
    where: slice  # the block's part of a position; the model sets it
    latent_size = 0
    prior_centre: NDArray = np.empty(0)
    prior_precision: NDArray = np.empty((0, 0))
    guess: NDArray = np.empty(0)  # where the parameters start
    ceiling: NDArray | float = math.inf  # the first half of warm-up keeps them below this
    unbridled: NDArray | bool = False  # see `Target`

    def forward(self, x: NDArray, evaluation: Evaluation) -> Any:
        """Do this block's step towards U. Whatever is returned is handed to `backward` as `saved`.

        Later blocks overwrite the arrays of `log_rate` in place, so save a copy of one that stays there.
        """
        raise NotImplementedError

    def backward(self, x: NDArray, saved: Any, evaluation: Evaluation) -> NDArray:
        """Return ∂U/∂x, and turn ∂U by this block's output into ∂U by its input."""
        raise NotImplementedError

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        """Write what the other blocks need to find their curvature. For latent unknowns, `x` is empty."""

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        """Add the curvature of U in this block's unknowns. A rough one costs speed, but biases nothing.

        For a parameter it is about Σ precision · (∂log rate / ∂x)² over the pixels: see `Skewness`. There
        is room for one `shear` and one `extra`, which `MeanRate` and `Modes` have taken.
        """

    def start(self, approximation: GaussianApproximation, rng: np.random.Generator) -> NDArray:
        """Typical values of the latent unknowns, to start a chain from."""
        raise NotImplementedError

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        """Do the forward step, and add to the trace. With `from_prior`, latent unknowns must be drawn."""
        raise NotImplementedError
