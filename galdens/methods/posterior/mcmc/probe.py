"""Measures the curvature of the potential at a position, by finite differences of its gradient.

A target's `Curvature` is an approximation. Where a sampler has diverged, these say by how much it is wrong.
"""

import math

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.mass import Mass
from galdens.methods.posterior.mcmc.target import Curvature, Point, Target

_NUDGE = 0.1  # standard deviations: far above single precision's rounding, and within the quadratic range
# Enough to find a frequency that is a third above all others, among millions of modes.
_POWER_ITERATIONS = 12


def _hessian_times(target: Target, point: Point, direction: NDArray) -> NDArray:
    """∇²U times a direction whose length is about one standard deviation. It costs one gradient."""
    position = point.position + (_NUDGE * direction).astype(point.position.dtype)
    return (target.evaluate(position, with_potential=False).gradient - point.gradient) / _NUDGE


def relative_stiffness(target: Target, curvature: Curvature, point: Point) -> NDArray:
    """Each parameter's true stiffness over the approximate one. It costs a gradient for each."""
    ratios = []
    for index, stiffness in enumerate(np.diag(curvature.stiffness)):
        direction = np.zeros(target.size)
        direction[index] = 1 / math.sqrt(stiffness)
        if curvature.shear is not None:
            direction[curvature.shear.follow] -= direction[curvature.shear.lead] @ curvature.shear.matrix
        ratios.append(direction @ _hessian_times(target, point, direction))
    return np.array(ratios)


def highest_frequency(target: Target, mass: Mass, point: Point, rng: np.random.Generator) -> float:
    """The root of the largest eigenvalue of M⁻¹ ∇²U, by power iteration."""
    momentum = mass.draw_momentum(rng)
    for _ in range(_POWER_ITERATIONS):
        length = math.sqrt(2 * mass.kinetic_energy(momentum))
        momentum = mass.force(_hessian_times(target, point, mass.velocity(momentum) / length))
    eigenvalue = math.sqrt(2 * mass.kinetic_energy(momentum))
    return math.sqrt(eigenvalue)
