"""Hamiltonian Monte Carlo (HMC; Neal 2011). Its accept step makes it exact, at any step and with any mass."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.mass import Mass
from galdens.methods.posterior.mcmc.sampler import (
    History,
    Plan,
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

# The integrator has five stages and is of fourth order, with the least error (Omelyan, Mryglod & Folk 2003).
# In tens of thousands of dimensions, accuracy and not stability limits the step, and a high order pays.
# A step is an outer kick, and then each drift followed by its kick. The last kick starts the next step too.
_OUTER_KICK = 0.08398315262876693
_INNER_KICK = 0.6822365335719091
_MIDDLE_KICK = 0.5 - _INNER_KICK - _OUTER_KICK
_OUTER_DRIFT = 0.2539785108410595
_INNER_DRIFT = -0.03230286765269967
_DRIFTS = (_OUTER_DRIFT, _INNER_DRIFT, 1 - 2 * (_OUTER_DRIFT + _INNER_DRIFT), _INNER_DRIFT, _OUTER_DRIFT)
_KICKS = (_INNER_KICK, _MIDDLE_KICK, _MIDDLE_KICK, _INNER_KICK, 2 * _OUTER_KICK)
_ORDER = 4
_DIVERGENT = 1000.0  # an energy error that no stable trajectory reaches (Hoffman & Gelman 2014)

# The step. Its constants, like those below, were tuned on mocks from nside 16 to 256.
_ACCEPTANCE = 0.87  # the aim; it is higher than leapfrog's 0.65, since a fourth-order error grows steeply
_LONGEST_STEP = 1.7  # the integrator is stable up to π over the highest frequency
_LONGEST_FIRST_STEP = 1.3
_FIRST_STEP_SCALE = 4.3  # the energy error's variance goes as size · step⁸, and this meets the aim
_ADAPTATION_GAIN = 0.6  # the change of log step for a unit error of the acceptance, at first
_ADAPTATION_DECAY = 5  # iterations, after which that gain has fallen by √2
_AFTER_DIVERGENCE = 0.7  # of the step
_CORRECTION_LIMITS = (0.6, 1.5)  # of the step, when it is corrected from a few noisy iterations
_LEAST_REJECTION = 1e-3  # stands in for none, in that correction

# Warm-up is short and rough, so the first iterations after it correct the mass and the step. Any mass and any
# step leave the posterior as it is, and the corrections end at iteration 15, so those iterations are kept.
_RETUNE_AT = 5
_CORRECT_STEP_AT = (5, 15)

# The parameters' mass.
_LIGHTEST = 0.7  # a parameter's mass over its stiffness: a frequency of 1.2, like the faster modes'
_PHASE = 1.8  # radians that a fast parameter may turn in a trajectory: half a period would only mirror it

# Trajectories differ in length, so that no mode always ends where it began, or at its mirror image.
_JITTER = (0.9, 1.1)  # of the duration
_ALTERNATION = 0.68  # a time, added and taken off in turn: the two differ by a quarter of the fastest period
_ROUNDING = 0.3  # of a step. A trajectory falls short by up to this, or else takes one more.
_LONGEST_STRETCH = 1.05  # of the step, to make up that shortfall
_USUAL_STEP_CHANCE = 0.98  # the other iterations have a short step, which frees a chain from a stiff corner
_SHORT_STEP = 0.4


class Hmc(Sampler):
    """Each iteration draws a momentum, follows a trajectory, and accepts or rejects its end."""

    name = "hmc"

    def tune(self, target: Target, curvature: Curvature, inertia: NDArray) -> Tuning:
        """A trajectory lasts for the mixing time, and fast parameters are made heavier to suit that.

        In the directions that make both matrices diagonal, let R = stiffness / information, and measure mass
        in units of the information. A slow parameter drags the latent unknowns along, which adds R - 1 to
        its mass m, so its frequency is 1 / √(m + R - 1). HMC uses neither `inertia` nor `curvature.extra`.
        """
        duration = mixing_time(curvature, curvature.slowness)
        ratios, directions = scipy.linalg.eigh(curvature.stiffness, curvature.information)
        dragged = np.maximum(ratios - 1, 0)
        masses = np.maximum(_LIGHTEST * ratios, (duration / _PHASE) ** 2 - dragged)
        rows = curvature.information @ directions
        mass = (rows * masses) @ rows.T

        # A loose parameter is slower than R says, and so stays as light as it can be.
        to_lightest = np.sqrt(_LIGHTEST * np.diag(curvature.stiffness) / np.diag(mass))
        scale = np.where(curvature.loose, to_lightest, 1)
        first_step = min(_LONGEST_FIRST_STEP, _FIRST_STEP_SCALE * target.size ** (-1 / (2 * _ORDER)))
        return Tuning(
            full_mass(curvature, mass * np.outer(scale, scale)), duration, first_step / curvature.roughness
        )

    def move(self, plan: Plan, chain: int, iteration: int, start: Walker, step: float) -> Transition:
        # All chains take the same length, so that none waits for another.
        length = plan.rng(Stream.LENGTH, iteration).uniform(*_JITTER) * plan.tuning.mixing_time
        length += _ALTERNATION if iteration % 2 == 0 else -_ALTERNATION
        steps = min(max(1, math.ceil(length / step - _ROUNDING)), plan.max_steps)

        rng = plan.rng(Stream.MOVE, iteration, chain)
        if plan.is_warm_up:  # which judges the step as it is
            moved = transition(plan.target, start.point, plan.tuning.mass, step, steps, rng)
            return replace(
                moved, adapted_step=self._adapted_step(moved, plan.iterations.index(iteration) + 1)
            )

        step = min(length / steps, _LONGEST_STRETCH * step)
        if rng.random() >= _USUAL_STEP_CHANCE:
            step *= _SHORT_STEP
        return transition(plan.target, start.point, plan.tuning.mass, step, steps, rng)

    def _adapted_step(self, last: Transition, count: int) -> float:
        """Stochastic approximation of the step that meets the aim (Robbins & Monro 1951)."""
        if last.divergent:
            return last.step * _AFTER_DIVERGENCE
        change = _ADAPTATION_GAIN * (last.acceptance - _ACCEPTANCE) / math.sqrt(1 + count / _ADAPTATION_DECAY)
        return min(last.step * math.exp(change), _LONGEST_STEP)

    def common_step(self, plan: Plan, steps: NDArray) -> float:
        """The geometric mean over the stretch's second half, when the adaptation has settled."""
        return float(np.exp(np.log(steps[:, steps.shape[1] // 2 :]).mean()))

    def review(self, target: Target, history: History, step: float) -> Review:
        done = history.step.shape[1]
        if done in _CORRECT_STEP_AT:
            step = self._corrected_step(history)
        return Review(step, retune=done == _RETUNE_AT)

    def _corrected_step(self, history: History) -> float:
        """Rejections grow as the fourth power of the step."""
        typical = np.mean(history.step**_ORDER) ** (1 / _ORDER)
        rejected = max(1 - history.acceptance.mean(), _LEAST_REJECTION)
        correction = np.clip(((1 - _ACCEPTANCE) / rejected) ** (1 / _ORDER), *_CORRECTION_LIMITS)
        return float(min(typical * correction, _LONGEST_STEP))


def transition(
    target: Target, start: Point, mass: Mass, step: float, steps: int, rng: np.random.Generator
) -> Transition:
    """Follow one trajectory of `steps` steps, at five gradients each, and accept or reject its end."""
    momentum = mass.draw_momentum(rng)
    energy = start.potential + mass.kinetic_energy(momentum)
    try:
        with np.errstate(all="ignore"):  # a trajectory that overflows is rejected below
            end = _integrate(target, start, momentum, mass, step, steps)
            error = end.potential + mass.kinetic_energy(momentum) - energy
    except np.linalg.LinAlgError:
        end = start
        error = math.inf
    if not math.isfinite(error):
        error = math.inf

    acceptance = math.exp(min(0.0, -error))
    if rng.random() >= acceptance:
        end = start
    return Transition(
        walker=Walker(end),
        step=step,
        acceptance=acceptance,
        divergent=error >= _DIVERGENT,
    )


def _integrate(target: Target, point: Point, momentum: NDArray, mass: Mass, step: float, steps: int) -> Point:
    """The end of a trajectory. `momentum` is updated in place."""
    drifts = _DRIFTS * steps
    kicks = (*(_KICKS * steps)[:-1], _OUTER_KICK)
    momentum -= _OUTER_KICK * step * point.gradient
    for stage, (drift, kick) in enumerate(zip(drifts, kicks, strict=True), 1):
        position = mass.velocity(momentum)
        position *= drift * step
        position += point.position
        point = target.evaluate(position, with_potential=stage == len(drifts))
        momentum -= kick * step * point.gradient
        if not np.isfinite(momentum[0] + momentum[-1]):  # a transform spreads an overflow to every mode
            break
    return point
