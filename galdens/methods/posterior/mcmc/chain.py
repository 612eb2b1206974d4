"""One chain's share of a run: its start, and stretches of iterations, as tasks that any worker can run."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.sampler import Phase, Plan, Stream, Walker
from galdens.methods.posterior.mcmc.target import Curvature, Target, Trace
from galdens.runtime.seeds import stream

_DISPERSION = 1.5  # posterior standard deviations: R-hat needs starts that are wider than the posterior
# The most that a parameter, which is a logarithm or the like, starts from its guess or, unless it is
# `unbridled`, moves in an iteration of warm-up. A start is many errors off in the sharp parameters, and that
# energy can fling the vague ones afar.
_STRIDE = 1.0


def dispersed_start(target: Target, curvature: Curvature, rng: np.random.Generator) -> NDArray[np.float32]:
    """Over-dispersed parameters, and an approximate draw of the latent unknowns."""
    position = target.start(curvature, rng)
    covariance_factor = np.linalg.cholesky(np.linalg.inv(curvature.information))
    shift = _DISPERSION * covariance_factor @ rng.standard_normal(len(target.guess))
    shift /= max(1, np.abs(shift).max() / _STRIDE)
    position[target.parameters] = target.guess + shift
    if curvature.shear is not None:
        position[curvature.shear.follow] -= shift[curvature.shear.lead] @ curvature.shear.matrix
    return position


class Chain(NamedTuple):
    """Where a chain is between two stretches. The gradient is not kept, but computed anew."""

    position: NDArray[np.float32]
    momentum: NDArray[np.float32] | None = None

    def walker(self, target: Target) -> Walker:
        """The chain with its gradient and its potential."""
        return Walker(target.evaluate(self.position, with_potential=True), self.momentum)


class WarmedUp(NamedTuple):
    """What one chain did in a stretch of warm-up."""

    chain: Chain
    steps: list[float]  # after each iteration
    has_diverged: bool
    parameters: NDArray[np.float64]  # their mean over the stretch's second half


def warm_up(plan: Plan, number: int, chain: Chain) -> WarmedUp:
    """Move towards the typical set, and adapt the step."""
    target = plan.target
    ceiling = target.ceiling if plan.phase is Phase.EARLY_WARM_UP else math.inf
    stride = np.where(target.unbridled, np.inf, _STRIDE).astype(np.float32)
    walker = chain.walker(target)
    step = plan.step
    steps = []
    has_diverged = False
    parameters = []
    for iteration in plan.iterations:
        before = walker.point.position[target.parameters]
        transition = plan.sampler.move(plan, number, iteration, walker, step)
        if transition.adapted_step is not None:
            step = transition.adapted_step
        walker = transition.walker
        has_diverged |= transition.divergent

        position = walker.point.position
        allowed = position[target.parameters].clip(before - stride, before + stride).clip(max=ceiling)
        if np.any(position[target.parameters] != allowed):
            position[target.parameters] = allowed
            walker = Chain(position).walker(target)  # without the momentum that flung it
        steps.append(step)
        parameters.append(position[target.parameters].astype(float))

    late_mean = np.mean(parameters[len(parameters) // 2 :], axis=0)
    end = Chain(walker.point.position, walker.momentum)
    return WarmedUp(end, steps, has_diverged, late_mean)


class Iteration(NamedTuple):
    """What is recorded of one iteration of one chain."""

    acceptance: float
    divergent: bool
    step: float
    energy_error: float
    parameters: NDArray[np.float64]
    trace: Trace
    position: NDArray[np.float32] | None  # these two only if they are to be kept
    spectra: NDArray[np.float64] | None


class Sampled(NamedTuple):
    """What one chain did in a stretch after warm-up."""

    chain: Chain
    moments: NDArray  # the sums over the iterations of E[1 + δ] and E[(1 + δ)²], (2, fields, npix)
    iterations: list[Iteration]


def sample(
    plan: Plan, number: int, chain: Chain, keep_position: Collection[int], keep_spectra: Collection[int]
) -> Sampled:
    """Sample, and keep the position and the spectra of δ at the iterations that are named."""
    target = plan.target
    walker = chain.walker(target)
    moments = np.zeros((2, target.fields, target.npix))
    records = []
    for iteration in plan.iterations:
        transition = plan.sampler.move(plan, number, iteration, walker, plan.step)
        walker = transition.walker
        point = walker.point
        rng = realisation_rng(plan.seed, number, iteration)
        summary = target.summarise(point.position, rng, moments, with_spectra=iteration in keep_spectra)
        records.append(
            Iteration(
                acceptance=transition.acceptance,
                divergent=transition.divergent,
                step=transition.step,
                energy_error=transition.energy_error,
                parameters=point.position[target.parameters].astype(float),
                trace=summary.trace,
                position=point.position if iteration in keep_position else None,
                spectra=summary.spectra,
            )
        )
    return Sampled(Chain(walker.point.position, walker.momentum), moments, records)


def realisation_rng(seed: int, chain: int, iteration: int) -> np.random.Generator:
    """The random numbers of an iteration's small scales, which its spectra and its maps have in common."""
    return stream(seed, Stream.REALISATION, chain, iteration)


def draw_maps(target: Target, position: NDArray, seed: int, chain: int, iteration: int) -> list[NDArray]:
    """The maps of δ at a position that was kept."""
    return target.draw_maps(position, realisation_rng(seed, chain, iteration))
