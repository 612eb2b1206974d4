"""A model is a list of named blocks of unknowns. This file joins them, and knows none of them by name.

A block has four jobs: to add to the potential, to say how heavy its unknowns are, to paint its part of a
sky, and to name what is worth tracing. Blocks talk through three scratch pads: `Pass`, `Near` and `Canvas`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.methods.posterior.hmc import Point, Shear
from galdens.methods.posterior.sample import Sample
from galdens.sphere.transforms import Sphere

Trace = dict[str, Any]


class Pass:
    """One evaluation of the potential U. Lists have an entry for each sample, on its observed pixels."""

    covariance: NDArray  # of the samples' Gaussian fields, (lmax + 1, n, n)
    by_covariance: NDArray  # ∂U by that
    log_rate: list[NDArray]  # the logarithm of the expected counts, over `Sample.rate`

    def __init__(self, full: bool) -> None:
        self.full = full  # whether U is wanted, beside its gradient
        self.potential = 0.0
        self.force: dict[int, NDArray] = {}  # ∂U by `log_rate`


class Near:
    """A Gaussian approximation of the posterior near one position, which the blocks build together."""

    covariance: NDArray  # as in `Pass`
    tangents: NDArray  # its derivative by each parameter, (parameters, lmax + 1, n, n)
    wiener: Any  # the fields' Wiener filter

    def __init__(self, model: "Model", effort: int) -> None:
        self.effort = effort  # the steps of conjugate gradients to spend on a filter
        self.expected = [sample.rate for sample in model.samples]  # counts, on a uniform sky
        self.precision: dict[int, NDArray] = {}  # what each pixel says about its log rate
        self.white = np.zeros((len(model.samples),) * 2)  # the covariance of any latent noise in a pixel
        # The curvature of U in the parameters: at fixed latent unknowns, and with those integrated out.
        self.stiffness, self.information = model.precision.copy(), model.precision.copy()
        self.loose = np.zeros(len(model.centre), bool)  # parameters that may be far wider than that says
        # The mass of the latent unknowns.
        self.diagonal = np.ones(model.size, np.float32)
        self.dense: list[tuple[NDArray, NDArray]] = []
        self.shear: Shear | None = None
        self.duration = 0.0  # of a trajectory that the slowest of them would need

    def add(self, where: slice, stiffness: Any, share: float) -> None:
        """Add the data's curvature in some parameters, of which a `share` survives marginalisation."""
        self.stiffness[where, where] += stiffness
        self.information[where, where] += share * stiffness


class Canvas:
    """The sky of one position. If `fresh`, the latent unknowns are drawn anew from their priors."""

    covariance: NDArray  # as in `Pass`
    log_density: NDArray  # without the pixel factors, (n, npix)

    def __init__(self, model: "Model", rng: np.random.Generator, fresh: bool) -> None:
        self.rng, self.fresh = rng, fresh
        self.rate = [sample.rate for sample in model.samples]  # the counts expected at a density of 1
        self.mean_count = [sample.mean_count for sample in model.samples]  # likewise, of a complete pixel
        self.terms: list[NDArray] = []  # the maps whose coefficients were fitted, on the observed pixels
        self.factor: dict[int, Any] = {}  # the law of each sample's pixel factor
        self.trace: Trace = {}  # quantities that must mix, by "SAMPLE/NAME"


class Block:
    """Some unknowns: a few parameters with a normal prior, or else many `latent` ones with their own."""

    name: str
    where: slice  # in a position
    latent = 0
    centre: NDArray = np.empty(0)
    precision: NDArray = np.empty((0, 0))
    guess: NDArray = np.empty(0)
    ceiling: NDArray | float = math.inf  # early warm-up keeps the parameters under it

    def evaluate(self, x: NDArray, gradient: NDArray, now: Pass) -> Iterator[None]:
        """Work forwards, and yield. Once the later blocks are done, work backwards and fill `gradient`."""
        raise NotImplementedError

    def approximate(self, x: NDArray, near: Near) -> Iterator[None]:
        """Tell `near` what others need, and yield. Once all have, add this block's mass."""
        raise NotImplementedError

    def paint(self, x: NDArray, canvas: Canvas) -> None:
        """Add to the sky, and to its trace."""
        raise NotImplementedError

    def start(self, x: NDArray, near: Near, rng: np.random.Generator) -> None:
        """Move latent unknowns from 0 to about a typical place."""


class Model:
    """-log posterior, as a function of a position: all blocks' parameters, then their latent unknowns."""

    def __init__(self, sphere: Sphere, samples: Sequence[Sample], blocks: Sequence[Block]) -> None:
        self.sphere, self.samples, self.blocks = sphere, samples, {block.name: block for block in blocks}
        self.size = 0
        for block in sorted(blocks, key=lambda block: block.latent > 0):
            block.where = slice(self.size, self.size + (block.latent or len(block.centre)))
            self.size = block.where.stop
        self.centre = np.concatenate([block.centre for block in blocks])
        self.precision = scipy.linalg.block_diag(*(block.precision for block in blocks))
        self.guess = np.concatenate([block.guess for block in blocks])
        self.ceiling = np.concatenate([np.full(len(block.centre), block.ceiling) for block in blocks])
        self.parameters = slice(len(self.centre))

    def __call__(self, position: NDArray, full: bool) -> Point:
        gradient, now = np.empty_like(position), Pass(full)
        passes = [b.evaluate(position[b.where], gradient[b.where], now) for b in self.blocks.values()]
        for each in (*passes, *reversed(passes)):
            next(each, None)
        offset = position[self.parameters] - self.centre
        pull = self.precision @ offset
        gradient[self.parameters] += pull
        return Point(position, gradient, now.potential + pull @ offset / 2 if full else math.nan)

    def approximate(self, parameters: NDArray, effort: int) -> Near:
        """The posterior's shape near these parameters."""
        near = Near(self, effort)
        passes = [block.approximate(parameters[block.where], near) for block in self.blocks.values()]
        for each in (*passes, *passes):
            next(each, None)
        return near

    def paint(self, position: NDArray, rng: np.random.Generator, *, fresh: bool = False) -> Canvas:
        """The sky of a position. A `fresh` one needs only the parameters."""
        canvas = Canvas(self, rng, fresh)
        for block in self.blocks.values():
            block.paint(position[block.where], canvas)
        return canvas
