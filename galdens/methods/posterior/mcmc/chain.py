"""One chain's share of a run: its start, and stretches of iterations, as tasks that any worker can run."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.sampler import Plan, Stream
from galdens.methods.posterior.mcmc.target import Curvature, Target, Trace
from galdens.runtime.seeds import stream

_DISPERSION = 1.5  # posterior standard deviations: R-hat needs starts that are wider than the posterior
# The most that a parameter, which is a logarithm or the like, starts from its guess or moves in an iteration
# of warm-up. A start is many errors off in the sharp parameters, and that energy can fling
# the vague ones afar.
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


class WarmedUp(NamedTuple):
    """What one chain did in a stretch of warm-up."""

    position: NDArray[np.float32]
    transforms: int
    step: float  # its geometric mean over the stretch's second half
    parameters: NDArray[np.float64]  # their mean there


def warm_up(plan: Plan, chain: int, position: NDArray) -> WarmedUp:
    """Move towards the typical set, and adapt the step."""
    target = plan.target
    is_first_half = plan.iterations.stop < 0
    ceiling = target.ceiling if is_first_half else math.inf

    point = target.evaluate(position, with_potential=True)
    gradients = 1
    step = plan.step
    log_steps = []
    parameters = []
    for count, iteration in enumerate(plan.iterations, 1):
        before = point.position[target.parameters]
        transition = plan.sampler.move(plan, chain, iteration, point, step)
        step = plan.sampler.adapted_step(transition, count)
        point = transition.point
        gradients += transition.gradients

        after = point.position[target.parameters]
        allowed = after.clip(before - _STRIDE, before + _STRIDE).clip(max=ceiling)
        if np.any(after != allowed):
            point.position[target.parameters] = allowed
            point = target.evaluate(point.position, with_potential=True)
            gradients += 1
        log_steps.append(math.log(step))
        parameters.append(point.position[target.parameters].astype(float))

    late = slice(len(log_steps) // 2, None)
    transforms = 2 * target.fields * gradients
    return WarmedUp(
        point.position, transforms, math.exp(np.mean(log_steps[late])), np.mean(parameters[late], axis=0)
    )


class Iteration(NamedTuple):
    """What is recorded of one iteration of one chain."""

    acceptance: float
    divergent: bool
    step: float
    parameters: NDArray[np.float64]
    trace: Trace
    position: NDArray[np.float32] | None  # these two only if they are to be kept
    spectra: NDArray[np.float64] | None


class Sampled(NamedTuple):
    """What one chain did in a stretch after warm-up."""

    position: NDArray[np.float32]
    transforms: int
    moments: NDArray  # the sums over the iterations of E[1 + δ] and E[(1 + δ)²], (2, fields, npix)
    iterations: list[Iteration]


def sample(
    plan: Plan, chain: int, position: NDArray, keep_position: Collection[int], keep_spectra: Collection[int]
) -> Sampled:
    """Sample, and keep the position and the spectra of δ at the iterations that are named."""
    target = plan.target
    point = target.evaluate(position, with_potential=True)
    transforms = 2 * target.fields
    moments = np.zeros((2, target.fields, target.npix))
    records = []
    for iteration in plan.iterations:
        transition = plan.sampler.move(plan, chain, iteration, point, plan.step)
        point = transition.point
        rng = realisation_rng(plan.seed, chain, iteration)
        summary = target.summarise(point.position, rng, moments, with_spectra=iteration in keep_spectra)
        transforms += 2 * target.fields * transition.gradients + summary.transforms
        records.append(
            Iteration(
                acceptance=transition.acceptance,
                divergent=transition.divergent,
                step=transition.step,
                parameters=point.position[target.parameters].astype(float),
                trace=summary.trace,
                position=point.position if iteration in keep_position else None,
                spectra=summary.spectra,
            )
        )
    return Sampled(point.position, transforms, moments, records)


def realisation_rng(seed: int, chain: int, iteration: int) -> np.random.Generator:
    """The random numbers of an iteration's small scales, which its spectra and its maps have in common."""
    return stream(seed, Stream.REALISATION, chain, iteration)


def draw_maps(target: Target, position: NDArray, seed: int, chain: int, iteration: int) -> list[NDArray]:
    """The maps of δ at a position that was kept."""
    return target.draw_maps(position, realisation_rng(seed, chain, iteration))
