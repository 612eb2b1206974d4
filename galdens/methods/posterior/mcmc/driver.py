"""Runs the chains of any target with any sampler: their starts, warm-up, sampling and thinning."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.methods.posterior.mcmc import chain
from galdens.methods.posterior.mcmc.convergence import MIN_ESS, shortfall
from galdens.methods.posterior.mcmc.sampler import Plan, Sampler, Stream
from galdens.methods.posterior.mcmc.state import Draw, Samples, State
from galdens.methods.posterior.mcmc.target import Curvature, Target
from galdens.runtime.memory import release_freed_memory
from galdens.runtime.seeds import stream
from galdens.runtime.workers import Pool, Progress

_SPECTRA = 200  # draws of the spectra of δ are kept, over all chains: enough for a 99% interval

# Convergence is first checked after this many iterations, since shorter chains give noisy diagnostics, and
# not before the chains could have enough effective samples at their usual efficiency.
_FIRST_CHECK = 30
_ITERATIONS_PER_EFFECTIVE_SAMPLE = 1.4
_USUAL_LENGTH = 1.4  # of a run, over that of its first check: the progress bar's estimate until then

# A stretch ends with a check and a checkpoint. It lengthens with the run, unless the maps are so large that
# a short one already takes minutes.
_SHORTEST_STRETCH = 5
_STRETCHES_PER_DOUBLING = 10
_LARGE_MAP = 12 * 256**2  # pixels

# Warm-up is short and rough, so its results are corrected from the first iterations after it.
_RETUNE_AT = 5
_CORRECT_STEP_AT = (5, 15)
_EFFORT_IN_WARM_UP = 4  # see `Target.approximate`
_FINAL_EFFORT = 10


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How long to run, and how much to keep. The fields are the keywords of `sample_posterior`."""

    chains: int
    warmup: int
    samples: int | None
    max_samples: int
    draws: int
    max_steps: int


class Driver:
    """Runs the chains in stretches, between which they share what they have learnt.

    A `saved` state is taken up where it ended. The result does not depend on that, nor on the workers.
    """

    def __init__(
        self,
        target: Target,
        sampler: Sampler,
        schedule: Schedule,
        seed: int,
        pool: Pool,
        saved: State | None = None,
    ) -> None:
        self.target = target
        self.sampler = sampler
        self.schedule = schedule
        self.seed = seed
        self.pool = pool
        self._limit = schedule.samples or schedule.max_samples
        if saved is None:
            self.state = self._start()
        elif saved.done > self._limit:
            raise InputError(f"the checkpoint has {saved.done} samples already: ask for at least as many.")
        else:
            self.state = saved
            self._tune(saved.reference, saved.effort)

    def run(self, progress: Progress = None, save: Callable[[State], None] | None = None) -> None:
        """Warm up, and sample until the planned end or convergence. Each stretch ends with a `save`."""
        warmup = self.schedule.warmup
        while True:
            done = self.state.done
            planned = self._planned_iterations()
            if progress is not None and done > -warmup:
                progress(warmup + done, warmup + planned)
            if done >= planned:
                return
            if done < 0:
                self._warm_up()
            else:
                self._sample(min(self._end_of_stretch(), self._limit))
                self._correct_tuning()
            if save is not None:
                save(self.state)

    def _planned_iterations(self) -> int:
        """The length that was asked for, or else an estimate of that to convergence."""
        if self.schedule.samples is not None:
            return self.schedule.samples
        done = self.state.done
        first_check = max(_FIRST_CHECK, _ITERATIONS_PER_EFFECTIVE_SAMPLE * MIN_ESS / self.schedule.chains)
        if done < first_check:
            needed = _USUAL_LENGTH * first_check
        else:
            needed = done * shortfall(self.state.samples.traces)
        return max(done, min(self._limit, math.ceil(needed)))

    def _end_of_stretch(self) -> int:
        """The next multiple of the stretch's length, so that it does not matter where a run was resumed."""
        length = _SHORTEST_STRETCH
        if self.target.npix <= _LARGE_MAP:
            while self.state.done >= 2 * length * _STRETCHES_PER_DOUBLING:
                length *= 2
        return (self.state.done // length + 1) * length

    def _tune(self, reference: NDArray, effort: int) -> Curvature:
        curvature = self.target.approximate(reference, effort)
        self.tuning = self.sampler.tune(self.target, curvature)
        return curvature

    def _retune(self, reference: NDArray, effort: int) -> None:
        self.state.reference = reference
        self.state.effort = effort
        self.state.transforms += self._tune(reference, effort).transforms

    def _start(self) -> State:
        target = self.target
        chains = range(self.schedule.chains)
        will_retune = self.schedule.warmup > 1
        effort = _EFFORT_IN_WARM_UP if will_retune else _FINAL_EFFORT
        curvature = self._tune(target.guess, effort)
        tasks = [(target, curvature, stream(self.seed, Stream.START, number)) for number in chains]
        return State(
            positions=np.stack(list(self.pool.map(chain.dispersed_start, tasks))),
            done=-self.schedule.warmup,
            step=self.sampler.first_step(target),
            reference=target.guess,
            effort=effort,
            transforms=curvature.transforms + len(chains) * curvature.transforms_to_start,
            samples=Samples(moments=np.zeros((2, target.fields, target.npix))),
        )

    def _plan(self, end: int) -> Plan:
        return Plan(
            target=self.target,
            sampler=self.sampler,
            tuning=self.tuning,
            step=self.state.step,
            max_steps=self.schedule.max_steps,
            seed=self.seed,
            iterations=range(self.state.done, end),
        )

    def _warm_up(self) -> None:
        """Run half of warm-up. The mass is rebuilt after the first, and the second fits the step to it."""
        state = self.state
        middle = -(self.schedule.warmup // 2)
        plan = self._plan(middle if state.done < middle else 0)
        tasks = [(plan, number, position) for number, position in enumerate(state.positions)]
        stretches = list(self.pool.map(chain.warm_up, tasks))

        state.done = plan.iterations.stop
        state.positions = np.stack([each.position for each in stretches])
        state.transforms += sum(each.transforms for each in stretches)
        state.step = float(np.exp(np.mean([np.log(each.step) for each in stretches])))
        if state.done < 0:
            self._retune(np.mean([each.parameters for each in stretches], axis=0), _EFFORT_IN_WARM_UP)

    def _sample(self, end: int) -> None:
        """Sample one stretch. Only sums and a fixed number of positions are kept, so memory does not grow."""
        state = self.state
        samples = state.samples
        keep_position = self._thin(samples.positions, max(self.schedule.draws, 1), end)
        keep_spectra = self._thin(samples.spectra, _SPECTRA, end)

        plan = self._plan(end)
        tasks = [
            (plan, number, position, keep_position, keep_spectra)
            for number, position in enumerate(state.positions)
        ]
        positions = []
        records = []
        for stretch in self.pool.map(chain.sample, tasks):  # one at a time, since the moments are large
            samples.moments += stretch.moments
            state.transforms += stretch.transforms
            positions.append(stretch.position)
            records.append(stretch.iterations)
        samples.extend(state.done, records)
        state.positions = np.stack(positions)
        state.done = end

    def _thin(self, kept: dict[Draw, NDArray], total: int, end: int) -> set[int]:
        """The iterations below `end` at which every chain keeps a draw. Others are dropped from `kept`."""
        iterations = evenly_spread(end, math.ceil(total / self.schedule.chains))
        for draw in list(kept):
            if draw.iteration not in iterations:
                del kept[draw]
        return iterations

    def _correct_tuning(self) -> None:
        """Any mass and any step leave the posterior as it is, so the iterations so far stay valid."""
        state = self.state
        if self.schedule.warmup == 0:
            return
        if state.done in _CORRECT_STEP_AT:
            state.step = self.sampler.corrected_step(state.samples.history)
        if state.done == _RETUNE_AT:
            self._retune(state.samples.parameters.mean(axis=(0, 1)), _FINAL_EFFORT)

    def mean_and_std(self) -> tuple[NDArray, NDArray]:
        """The posterior mean and standard deviation of δ, (fields, npix) each."""
        first, second = self.state.samples.moments / (self.state.done * self.schedule.chains)
        return first - 1, np.sqrt(np.maximum(second - first**2, 0))

    def take_maps(self) -> NDArray[np.float32]:
        """Turn the kept positions into maps of δ, (fields, draws, npix), and free each as it goes."""
        positions = self.state.samples.positions
        draws = sorted(positions)[: self.schedule.draws]
        maps = np.empty((self.target.fields, len(draws), self.target.npix), np.float32)
        for first in range(0, len(draws), self.schedule.chains):
            release_freed_memory()
            batch = draws[first : first + self.schedule.chains]
            tasks = [
                (self.target, positions.pop(each), self.seed, each.chain, each.iteration) for each in batch
            ]
            for index, deltas in enumerate(self.pool.map(chain.draw_maps, tasks), first):
                maps[:, index] = deltas
        self.state.transforms += self.target.fields * len(draws)
        return maps

    def spectra(self) -> NDArray[np.float64]:
        """The kept draws of the spectra of δ, (m, fields, fields, lmax + 1)."""
        kept = self.state.samples.spectra
        draws = np.array([kept[draw] for draw in sorted(kept)])
        draws[..., 0] = 0
        return draws


def evenly_spread(total: int, count: int) -> set[int]:
    """`count` evenly spread numbers below `total`. As `total` grows, none that was dropped returns.

    They are those whose binary digits, reversed, are smallest: 0, then the multiples of large powers of 2.
    """
    return set(sorted(range(total), key=lambda number: f"{number:032b}"[::-1])[:count])
