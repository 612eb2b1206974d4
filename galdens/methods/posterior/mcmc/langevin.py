"""Unadjusted Langevin dynamics, by the BAOAB integrator (Leimkuhler & Matthews 2013).

With the step h, the friction γ and k = exp(-γ h), one step costs one gradient:

    p ← p - h ∇U(x);    p' = k p + √(1 - k²) ξ,  ξ ~ N(0, M);    x ← x + (h / 2) M⁻¹ (p + p');    p ← p'.

There is no accept step, so the step need not shrink as the dimension grows. The price is a bias of order h².
It vanishes for a Gaussian at any stable step, and these posteriors are nearly Gaussian. The sampler watches
what is left, through the energy error

    r = ΔU - Σ Δx · (∇U_before + ∇U_after) / 2

of each iteration, which is 0 wherever U is quadratic. The *discretisation error* of a run is the rms of r
over the square root of the dimension. It grows as h³, and steeply as h nears the limit of stability.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.sampler import (
    History,
    Plan,
    Review,
    Stream,
    Transition,
    Tuning,
    Walker,
    full_mass,
    mixing_time,
)
from galdens.methods.posterior.mcmc.target import Curvature, Point, Target

# The step is stable below 2 over the highest frequency, which on real surveys is 1.5 to 2.
_FIRST_STEP = 0.7
# The friction, times the mixing time. With less the energy changes slowly, and with more the slow modes do.
_FRICTION = 0.8
_EARLY_FRICTION = 2.0  # times the usual one, in the first half of warm-up, to carry off the start's energy
# The length of an iteration, in mixing times. A summary has a cost, so it is one autocorrelation time.
_DURATION = 1.3
_WARM_UP_DURATION = 2.0  # longer, so that a start is forgotten within the default warm-up

# A parameter's mass is its stiffness times this, which gives it a frequency like the fastest modes'.
_MASS_PER_STIFFNESS = 0.9
# This is added. A parameter that the data only bound has little curvature, but meets a wall at that bound.
_LEAST_MASS = 3.0

# An iteration has diverged if its energy error is beyond both of these, or if a parameter is this fast.
_DIVERGENT_ENERGY = 100.0
_DIVERGENT_ENERGY_PER_DIMENSION = 0.05
_DIVERGENT_SPEED = 6.0  # standard deviations, which chance reaches once in 10⁹ steps

# A run starts again, from where it is and more carefully, if it is beyond one of these limits.
LARGEST_ERROR = 0.25  # of the discretisation; docs/accuracy.md has the bias that runs below it show
_TOLERATED_DIVERGENCES = 0.02  # of the iterations
_AIMED_ERROR = 0.15
_SHORTENING = (0.6, 0.85)  # the limits of the new step, over the old
_HEAVIER = 3.0  # the factor on the mass of a parameter that was the first to run away
_SHORTEST_STEP = 0.12  # below it, HMC is no slower
_AFTER_DIVERGENCE = 0.75  # of the step, in warm-up


class Langevin:
    """A `Sampler` whose momentum lives on from one iteration to the next."""

    name = "langevin"

    def tune(self, target: Target, curvature: Curvature, inertia: NDArray) -> Tuning:
        mass = _MASS_PER_STIFFNESS * curvature.stiffness + _LEAST_MASS * np.eye(len(inertia))
        mass += np.diag((inertia - 1) * np.diag(mass))
        return Tuning(full_mass(curvature, mass), mixing_time(target, curvature))

    def first_step(self, target: Target) -> float:
        return _FIRST_STEP

    def move(self, plan: Plan, chain: int, iteration: int, start: Walker, step: float) -> Transition:
        """Take the steps of one iteration. If they diverge, stay at the start and turn round."""
        rng = plan.rng(Stream.MOVE, iteration, chain)
        friction = _FRICTION / plan.tuning.duration
        if plan.is_early_warm_up:
            friction *= _EARLY_FRICTION
        duration = plan.tuning.duration * (_DURATION if iteration >= 0 else _WARM_UP_DURATION)
        steps = min(max(1, round(duration / step)), plan.max_steps)

        momentum = start.momentum
        if momentum is None:
            momentum = _first_momentum(plan, start.point, step, rng)
        # A start is far from equilibrium, and its parameters are rightly fast.
        speed_limit = _DIVERGENT_SPEED if iteration >= 0 else math.inf
        with np.errstate(all="ignore"):  # an overflow is a divergence
            moved = _integrate(plan, Walker(start.point, momentum), step, steps, friction, speed_limit, rng)

        most = max(_DIVERGENT_ENERGY, _DIVERGENT_ENERGY_PER_DIMENSION * plan.target.size)
        if moved.energy_error < most:
            return moved
        # At the position itself the momentum is p - h ∇U / 2, and that is what changes sign.
        turned = None if iteration < 0 else step * start.point.gradient - momentum
        return replace(
            moved, walker=Walker(start.point, turned), acceptance=0.0, divergent=True, energy_error=0.0
        )

    def adapted_step(self, last: Transition, count: int) -> float:
        """Far from equilibrium the energy error says little, so warm-up heeds only divergences."""
        return last.step * _AFTER_DIVERGENCE if last.divergent else last.step

    def common_step(self, plan: Plan, steps: NDArray) -> float:
        """What has diverged in one chain will in the others, unless the rough start was the cause."""
        if plan.is_early_warm_up:
            return plan.step
        return float(steps[:, -1].min())

    def discretisation_error(self, target: Target, history: History) -> float:
        return math.sqrt(np.mean(history.energy_error**2) / target.size)

    def review(self, target: Target, history: History, step: float, inertia: NDArray) -> Review:
        """A change of step or mass would jolt the temperature, so it comes only with a new start."""
        error = self.discretisation_error(target, history)
        if error <= LARGEST_ERROR and history.divergent.mean() <= _TOLERATED_DIVERGENCES:
            return Review(step, inertia)
        shortening = np.clip((_AIMED_ERROR / max(error, _AIMED_ERROR)) ** (1 / 3), *_SHORTENING)
        shorter = float(step * shortening)
        ran_away = np.isin(np.arange(len(inertia)), history.runaway)
        heavier = np.where(ran_away, _HEAVIER * inertia, inertia)
        return Review(shorter, heavier, restart=True, hopeless=shorter < _SHORTEST_STEP)


def _first_momentum(plan: Plan, point: Point, step: float, rng: np.random.Generator) -> NDArray:
    """A draw of the momentum before the kick, as the steps would have left it for modes of frequency 1."""
    momentum = plan.tuning.mass.draw_momentum(rng)
    momentum *= math.sqrt(1 - step**2 / 4)
    momentum += step / 2 * point.gradient
    return momentum


def _integrate(
    plan: Plan,
    start: Walker,
    step: float,
    steps: int,
    friction: float,
    speed_limit: float,
    rng: np.random.Generator,
) -> Transition:
    """The module's formula, `steps` times. The energy error is infinite if they had to be broken off."""
    target = plan.target
    mass = plan.tuning.mass
    kept = math.exp(-friction * step)
    longest_drift = speed_limit * step * mass.speeds_in_first_block()  # see `full_mass`
    point, momentum = start
    work = 0.0
    for count in range(1, steps + 1):
        kicked = momentum - step * point.gradient
        momentum = mass.draw_momentum(rng)
        momentum *= math.sqrt(1 - kept**2)
        momentum += kept * kicked
        kicked += momentum
        drift = mass.velocity(kicked)
        drift *= step / 2

        excess = np.abs(drift[target.parameters]) / longest_drift
        if not excess.max() < 1:
            runaway = int(excess.argmax()) if np.isfinite(excess).all() else -1
            return Transition(
                walker=start, step=step, gradients=count - 1, energy_error=math.inf, runaway=runaway
            )
        before = point
        try:
            point = target.evaluate(before.position + drift, with_potential=count == steps)
        except np.linalg.LinAlgError:
            return Transition(walker=start, step=step, gradients=count, energy_error=math.inf)
        work += float(drift @ (before.gradient + point.gradient)) / 2

    error = point.potential - start.point.potential - work
    if not math.isfinite(error):
        error = math.inf
    return Transition(walker=Walker(point, momentum), step=step, gradients=steps, energy_error=error)
