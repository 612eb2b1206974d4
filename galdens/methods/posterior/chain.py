"""One chain's share of the sampling, in stretches that any worker can run."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.hmc import STAGES, Mass, Point, Transition, step_adapter, transition
from galdens.methods.posterior.model import Canvas, Model, Trace
from galdens.runtime.seeds import stream
from galdens.spectra.tools import multiplicity

START, _LENGTH, _MOVE, _PAINT = range(4)  # the random streams
_STRIDE = 1.0  # the most that a parameter moves in an iteration of warm-up


class Plan(NamedTuple):
    """What every chain does in one stretch. Each iteration has its own random numbers."""

    model: Model
    mass: Mass
    duration: float
    step: float
    max_steps: int
    seed: int
    iterations: range  # those of warm-up are negative


class Stretch(NamedTuple):
    """What one chain did. Warm-up fills the first four fields."""

    position: NDArray[np.float32]
    transforms: int
    step: float
    parameters: NDArray[np.float64]  # their mean, over the second half
    trace: list[Trace]
    moments: NDArray  # the sums of E[1 + δ] and E[(1 + δ)²], (2, n, npix)
    kept: dict[tuple[str, int], NDArray]  # by kind and iteration


def _move(plan: Plan, chain: int, iteration: int, point: Point, step: float) -> tuple[Transition, int]:
    """One iteration, and its transforms. The chains share a trajectory's length, to balance the load."""
    key = (iteration < 0, abs(iteration))
    # Long and short take turns, a quarter of the fastest period apart, so that no mode is only ever mirrored.
    length = stream(plan.seed, _LENGTH, *key).uniform(0.9, 1.1) * plan.duration + 0.68 * (-1) ** iteration
    steps = min(max(1, math.ceil(length / step - 0.3)), plan.max_steps)
    rng = stream(plan.seed, _MOVE, chain, *key)
    if iteration >= 0:  # now and then a much shorter step frees a chain from a stiff corner
        step = min(length / steps, 1.05 * step) * (1 if rng.random() < 0.98 else 0.4)
    moved = transition(plan.model, point, plan.mass, step, steps, rng)
    return moved, 2 * STAGES * steps * len(plan.model.samples)


def warm_up(plan: Plan, chain: int, position: NDArray) -> Stretch:
    """Move towards the typical set, and adapt the step."""
    model, step, adapt = plan.model, plan.step, step_adapter(plan.step, 0.6)
    point, transforms, steps, parameters = model(position, True), 2 * len(model.samples), [], []
    ceiling = model.ceiling if plan.iterations.stop < 0 else math.inf  # the second half is free of it
    for iteration in plan.iterations:
        moved, cost = _move(plan, chain, iteration, point, step)
        before = point.position[model.parameters]
        point, transforms, step = moved.point, transforms + cost, adapt(moved)
        # A start is many errors off in the sharp parameters, and its energy can fling the vague ones afar.
        after = point.position[model.parameters]
        if np.any(after != (held := after.clip(before - _STRIDE, before + _STRIDE).clip(max=ceiling))):
            after[:] = held
            point, transforms = model(point.position, True), transforms + 2 * len(model.samples)
        steps.append(math.log(step))
        parameters.append(point.position[model.parameters].astype(float))
    late = slice(len(steps) // 2, None)
    step = math.exp(np.mean(steps[late]))
    return Stretch(point.position, transforms, step, np.mean(parameters[late], axis=0), [], np.empty(0), {})


def record(plan: Plan, chain: int, position: NDArray, keep: dict[str, list[int]]) -> Stretch:
    """Sample, and keep the "position" and the "spectrum" of δ at these iterations."""
    model, count = plan.model, len(plan.model.samples)
    point, transforms = model(position, True), 2 * count
    moments, trace, kept = np.zeros((2, count, model.sphere.npix)), [], {}
    for iteration in plan.iterations:
        moved, cost = _move(plan, chain, iteration, point, plan.step)
        point, transforms = moved.point, transforms + cost + count
        canvas = model.paint(point.position, stream(plan.seed, _PAINT, chain, iteration))
        row: Trace = {"acceptance": moved.acceptance, "divergent": moved.divergent, "step": moved.step}
        row |= canvas.trace
        for i in range(count):
            mean, square = canvas.factor[i](canvas, draw=False)
            level = float(mean.mean(dtype=float))
            row[f"{i}/mean_count"] = canvas.mean_count[i] * level
            moments[0, i] += mean / level
            moments[1, i] += square / level**2
        trace.append(row | {"parameters": point.position[model.parameters].astype(float)})
        if iteration in keep["position"]:
            kept["position", iteration] = point.position
        if iteration in keep["spectrum"]:
            harmonics = [model.sphere.analysis(delta) for delta in _draws(canvas)]
            products = [[np.bincount(model.sphere.ell, a * b) for a in harmonics] for b in harmonics]
            kept["spectrum", iteration] = products / multiplicity(model.sphere.lmax)
            transforms += count
    return Stretch(point.position, transforms, plan.step, np.empty(0), trace, moments, kept)


def _draws(canvas: Canvas) -> Iterator[NDArray]:
    for factor in canvas.factor.values():
        density = factor(canvas, draw=True)[0]
        density /= float(density.mean(dtype=float))
        density -= 1
        yield np.maximum(density, -1 + 1e-7, out=density)  # single precision would round some to -1


def realise(model: Model, position: NDArray, seed: int, chain: int, iteration: int) -> list[NDArray]:
    """Each sample's draw of δ at one iteration, small scales included."""
    return list(_draws(model.paint(position, stream(seed, _PAINT, chain, iteration))))
