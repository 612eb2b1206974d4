"""Joins blocks into one model, which is what the samplers see. It needs only a block of `modes`."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.target import Curvature, Point, Quantity, Summary
from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation
from galdens.methods.posterior.model.tracer import Tracer
from galdens.sphere.cross_spectra import cross_spectra
from galdens.sphere.transforms import Sphere

_LEAST_DELTA = -1 + 1e-7  # single precision would round the emptiest pixels to -1, where no galaxy can be


class Model:
    """U = -log posterior as a function of a position, which is all parameters and then all latent unknowns.

    It implements `mcmc.target.Target`, where the methods are described.
    """

    def __init__(self, sphere: Sphere, tracers: Sequence[Tracer], blocks: Sequence[Block]) -> None:
        for earlier, later in pairwise(blocks):
            if earlier.stage > later.stage:
                raise ValueError(
                    f"the block {later.name!r} of stage {later.stage.name} must come before "
                    f"{earlier.name!r} of stage {earlier.stage.name}"
                )
        self.sphere = sphere
        self.tracers = tracers
        self.blocks = {block.name: block for block in blocks}
        if len(self.blocks) < len(blocks):
            raise ValueError("two blocks have one name: put the tracer's number into each")
        if any(block.latent_size and len(block.guess) for block in blocks):
            raise ValueError("a block has both parameters and latent unknowns: split it in two")
        self.fields = len(tracers)
        self.npix = sphere.npix

        self.size = 0
        for block in sorted(blocks, key=lambda block: block.latent_size > 0):
            length = block.latent_size or len(block.guess)
            block.where = slice(self.size, self.size + length)
            self.size += length

        self.prior_centre = np.concatenate([block.prior_centre for block in blocks])
        self.prior_precision = scipy.linalg.block_diag(*(block.prior_precision for block in blocks))
        self.guess = np.concatenate([block.guess for block in blocks])
        self.ceiling = np.concatenate([np.full(len(block.guess), block.ceiling) for block in blocks])
        self.unbridled = np.concatenate([np.full(len(block.guess), block.unbridled) for block in blocks])
        self.parameters = slice(len(self.guess))

    def evaluate(self, position: NDArray, *, with_potential: bool) -> Point:
        """The gradient of U, by a forward and a backward pass through the blocks."""
        evaluation = Evaluation(with_potential)
        saved = {}
        for name, block in self.blocks.items():
            saved[name] = block.forward(position[block.where], evaluation)

        evaluation.by_log_rate = [np.empty(0)] * self.fields  # each tracer's likelihood fills in its own
        gradient = np.empty_like(position)
        for name, block in reversed(self.blocks.items()):
            gradient[block.where] = block.backward(position[block.where], saved.pop(name), evaluation)

        offset = position[self.parameters] - self.prior_centre
        by_prior = self.prior_precision @ offset
        gradient[self.parameters] += by_prior
        if not with_potential:
            return Point(position, gradient, math.nan)
        return Point(position, gradient, evaluation.potential + by_prior @ offset / 2)

    def approximate(self, parameters: NDArray, effort: int) -> GaussianApproximation:
        """The posterior's shape near these parameters."""
        approximation = GaussianApproximation(
            stiffness=self.prior_precision.copy(),
            information=self.prior_precision.copy(),
            loose=np.zeros(len(self.guess), bool),
            diagonal=np.ones(self.size, np.float32),
            effort=effort,
            expected=[tracer.rate for tracer in self.tracers],
            white_covariance=np.zeros((self.fields, self.fields)),
        )
        for block in self.blocks.values():
            block.linearise(parameters[block.where], approximation)
        for block in self.blocks.values():
            block.add_curvature(parameters[block.where], approximation)
        return approximation

    def start(self, curvature: Curvature, rng: np.random.Generator) -> NDArray[np.float32]:
        """A position with the parameters at their guess, and typical latent unknowns."""
        assert isinstance(curvature, GaussianApproximation)
        position = np.zeros(self.size, np.float32)
        position[self.parameters] = self.guess
        for block in self.blocks.values():
            if block.latent_size:
                position[block.where] = block.start(curvature, rng)
        return position

    def realise(
        self, position: NDArray, rng: np.random.Generator, *, from_prior: bool = False
    ) -> Realisation:
        """The sky at a position. `from_prior` draws the latent unknowns anew, and needs only parameters."""
        realisation = Realisation(
            rng=rng,
            from_prior=from_prior,
            rate=[tracer.rate for tracer in self.tracers],
            mean_count=[tracer.mean_count for tracer in self.tracers],
        )
        for block in self.blocks.values():
            block.realise(position[block.where], realisation)
        return realisation

    def summarise(
        self, position: NDArray, rng: np.random.Generator, moments: NDArray, *, with_spectra: bool
    ) -> Summary:
        """Add E[1 + δ] and E[(1 + δ)²] at this position to `moments`, and return what else is recorded."""
        realisation = self.realise(position, rng)
        trace = realisation.trace
        for i, factor in enumerate(realisation.factors):
            mean, square = factor.density_moments(realisation)
            # δ has mean 0 over the whole sky by definition, so the density's level belongs to the mean count.
            level = float(mean.mean(dtype=float))
            trace[Quantity("mean_count", i, "the mean count")] = realisation.mean_count[i] * level
            moments[0, i] += mean / level
            moments[1, i] += square / level**2
        if not with_spectra:
            return Summary(trace, None)

        return Summary(trace, cross_spectra(self.sphere, _draw_deltas(realisation)))

    def draw_maps(self, position: NDArray, rng: np.random.Generator) -> list[NDArray]:
        """Each tracer's δ (npix,) at a position, with a draw of its small scales."""
        return _draw_deltas(self.realise(position, rng))


def _draw_deltas(realisation: Realisation) -> list[NDArray]:
    deltas = []
    for factor in realisation.factors:
        delta = factor.draw_density(realisation)
        delta /= float(delta.mean(dtype=float))
        delta -= 1
        deltas.append(np.maximum(delta, _LEAST_DELTA, out=delta))
    return deltas
