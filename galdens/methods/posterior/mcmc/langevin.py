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
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc import probe
from galdens.methods.posterior.mcmc.sampler import (
    TOLERATED_DIVERGENCES,
    History,
    Phase,
    Plan,
    Recovery,
    Review,
    Sampler,
    Stream,
    Transition,
    Tuning,
    Walker,
    full_mass,
    mixing_time,
)
from galdens.methods.posterior.mcmc.target import Curvature, Point, Target

# The first group was tuned for the fewest transforms to convergence, on the cases of `benchmarks.samplers`.
# The optimum is broad.
_FIRST_STEP = 0.7  # stability needs step × frequency < 2, and the fastest mode of a survey has 1.5 to 2
# The friction, times the mixing time. With less the energy changes slowly, and with more the slow modes do.
_FRICTION = 0.6
_EARLY_FRICTION = 2.7  # times the usual one, in the first half of warm-up, to carry off the start's energy
# The length of an iteration, in mixing times. A summary has a cost, so it is one autocorrelation time.
_ITERATION_LENGTH = 1.3
_WARM_UP_LENGTH = 1.6  # longer, so that a start is forgotten within the default warm-up
_MASS_PER_STIFFNESS = 0.9  # of a parameter, which gives it a frequency of about 1
_ADDED_MASS = 3.0  # for a parameter that the data only bound: it has little curvature, but meets a wall

# An iteration has diverged if it gains more energy than both of these, which stable ones never come near.
# A loss of energy is no blow-up, and counts only towards the discretisation error.
_DIVERGENT_ENERGY = 100.0
_DIVERGENT_ENERGY_PER_DIMENSION = 0.05
# One parameter adds too little to the energy, so its speed is watched. Chance reaches this once in 10⁹ steps.
_DIVERGENT_SPEED = 6.0  # standard deviations
_AFTER_DIVERGENCE = 0.6  # multiplies that chain's step, in warm-up

# A run starts again, from where it is, if it diverges too often or if its discretisation error is above this.
LARGEST_ERROR = 0.25  # docs/accuracy.md has the bias that runs below it show
_AIMED_ERROR = 0.15  # of the new start: far enough below the limit that chance does not cause another
_LEAST_STEP_FACTOR = 0.6  # near instability the error falls faster than h³, so this much is enough
_CAUTION = 0.9  # multiplies the step after divergences, so that a series of restarts comes to an end
_SHORTEST_STEP = 0.12  # below it, HMC is no slower

# After a divergence, the curvature is measured.
_STEP_TIMES_FREQUENCY = 1.4  # the limit is 2, and the frequency varies as the chain moves
_TOLERATED_STIFFNESS = 2.0  # over the approximate one. A stiffer parameter is made heavier,
_INERTIA_MARGIN = 2.0  # and by this much more than it needs now, since its stiffness will vary too


class Langevin(Sampler):
    """A sampler whose momentum lives on from one iteration to the next."""

    name = "langevin"

    def tune(self, target: Target, curvature: Curvature, inertia: NDArray) -> Tuning:
        mass = _MASS_PER_STIFFNESS * curvature.stiffness + _ADDED_MASS * np.eye(len(inertia))
        mass += np.diag((inertia - 1) * np.diag(mass))
        slowness = curvature.slowness if curvature.extra is None else curvature.extra.slowness
        duration = mixing_time(curvature, slowness)
        return Tuning(
            full_mass(curvature, mass, curvature.extra), duration, _FIRST_STEP / curvature.roughness
        )

    def move(self, plan: Plan, chain: int, iteration: int, start: Walker, step: float) -> Transition:
        """Take the steps of one iteration. If they diverge, stay at the start and turn round."""
        rng = plan.rng(Stream.MOVE, iteration, chain)
        friction = _FRICTION / plan.tuning.mixing_time
        if plan.phase is Phase.EARLY_WARM_UP:
            friction *= _EARLY_FRICTION
        duration = plan.tuning.mixing_time * (_WARM_UP_LENGTH if plan.is_warm_up else _ITERATION_LENGTH)
        steps = min(max(1, round(duration / step)), plan.max_steps)

        momentum = start.momentum
        if momentum is None:
            momentum = _first_momentum(plan, start.point, step, rng)
        # A start is far from equilibrium, and its parameters are rightly fast.
        speed_limit = math.inf if plan.is_warm_up else _DIVERGENT_SPEED
        with np.errstate(all="ignore"):  # an overflow is a divergence
            moved = _integrate(plan, Walker(start.point, momentum), step, steps, friction, speed_limit, rng)

        most = max(_DIVERGENT_ENERGY, _DIVERGENT_ENERGY_PER_DIMENSION * plan.target.size)
        if moved.energy_error < most:
            return moved
        if plan.phase is Phase.EARLY_WARM_UP and moved.walker.point.potential < start.point.potential:
            return moved  # U is far from quadratic on the way down from a start
        # At the position itself the momentum is p - h ∇U / 2, and that is what changes sign.
        turned = None if plan.is_warm_up else step * plan.tuning.mass.force(start.point.gradient) - momentum
        # Far from equilibrium the energy error says little, so warm-up heeds only divergences. A chain's
        # shorter step only frees it from a rough start, and `recover` finds one that lasts.
        return Transition(
            walker=Walker(start.point, turned),
            step=step,
            acceptance=0.0,
            divergent=True,
            adapted_step=step * _AFTER_DIVERGENCE,
        )

    def review(self, target: Target, history: History, step: float) -> Review:
        """A change of step or mass would jolt the temperature, so it comes only with a new start."""
        error = history.discretisation_error(target.size)
        if error > LARGEST_ERROR:
            longest = step * max((_AIMED_ERROR / error) ** (1 / 3), _LEAST_STEP_FACTOR)
        elif history.divergent.mean() > TOLERATED_DIVERGENCES:
            longest = step * _CAUTION
        else:
            return Review(step, hopeless=step < _SHORTEST_STEP)
        return Review(longest, restart=True, hopeless=longest < _SHORTEST_STEP)

    def recover(
        self,
        target: Target,
        curvature: Curvature,
        positions: Sequence[NDArray],
        step: float,
        rng: np.random.Generator,
    ) -> Recovery:
        """Make the parameters heavier that are stiffer than they seemed, and fit the step to what is left.

        An earlier inertia is not kept, since it made up for the errors of an earlier curvature.
        """
        points = [target.evaluate(position, with_potential=False) for position in positions]
        stiffness = np.max([probe.relative_stiffness(target, curvature, point) for point in points], axis=0)
        inertia = np.where(stiffness > _TOLERATED_STIFFNESS, _INERTIA_MARGIN * stiffness, 1)
        mass = self.tune(target, curvature, inertia).mass
        frequency = max(probe.highest_frequency(target, mass, point, rng) for point in points)
        return Recovery(min(step, _STEP_TIMES_FREQUENCY / frequency), inertia)


def _first_momentum(plan: Plan, point: Point, step: float, rng: np.random.Generator) -> NDArray:
    """A draw of the momentum before the kick, as the steps would have left it for modes of frequency 1."""
    momentum = plan.tuning.mass.draw_momentum(rng)
    momentum *= math.sqrt(1 - step**2 / 4)
    momentum += step / 2 * plan.tuning.mass.force(point.gradient)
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
        kicked = momentum - step * mass.force(point.gradient)
        momentum = mass.draw_momentum(rng)
        momentum *= math.sqrt(1 - kept**2)
        momentum += kept * kicked
        kicked += momentum
        drift = mass.velocity(kicked)
        drift *= step / 2

        if not np.all(np.abs(drift[target.parameters]) < longest_drift):
            return Transition(walker=start, step=step, energy_error=math.inf)
        before = point
        try:
            point = target.evaluate(before.position + drift, with_potential=count == steps)
        except np.linalg.LinAlgError:
            return Transition(walker=start, step=step, energy_error=math.inf)
        work += float(drift @ (before.gradient + point.gradient)) / 2

    error = point.potential - start.point.potential - work
    if not math.isfinite(error):
        error = math.inf
    return Transition(walker=Walker(point, momentum), step=step, energy_error=error)
