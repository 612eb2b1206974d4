"""Runs the chains of any target with any sampler: their starts, warm-up, sampling and thinning."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.methods.posterior.mcmc import chain
from galdens.methods.posterior.mcmc.chain import Chain
from galdens.methods.posterior.mcmc.convergence import MIN_ESS, is_hopeless, shortfall, stuck_chains
from galdens.methods.posterior.mcmc.sampler import Phase, Plan, Sampler, Stream
from galdens.methods.posterior.mcmc.state import Draw, Samples, State
from galdens.methods.posterior.mcmc.target import Curvature, Target
from galdens.runtime.memory import release_freed_memory
from galdens.runtime.seeds import stream
from galdens.runtime.workers import Pool, Progress, transforms_counted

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

# The effort of `Target.approximate`. It is low until a review asks for a new mass, or there is no warm-up.
_EFFORT_IN_WARM_UP = 4
_FINAL_EFFORT = 10
_MOST_RESTARTS = 6  # of one sampler, and again after each rescue
_MOST_RESCUES = 2  # if chains get stuck more often, that place is part of the posterior


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How long to run, and how much to keep. The fields are the keywords of `sample_posterior`."""

    chains: int = 4
    warmup: int = 8
    samples: int | None = None
    max_samples: int = 1000
    draws: int = 50
    max_steps: int = 32
    stop_early: bool = True


class Driver:
    """Runs the chains in stretches, between which they share what they have learnt.

    It begins with the first of the `samplers`, and starts afresh with the next if that one gives up.
    A `saved` state is taken up where it ended. The result depends neither on that nor on the workers.
    """

    def __init__(
        self,
        target: Target,
        samplers: Sequence[Sampler],
        schedule: Schedule,
        seed: int,
        pool: Pool,
        saved: State | None = None,
    ) -> None:
        self.target = target
        self.samplers = {sampler.name: sampler for sampler in samplers}
        self.schedule = schedule
        self.seed = seed
        self.pool = pool
        self._limit = schedule.samples or schedule.max_samples
        if saved is None:
            with self._counting_transforms():
                self._start(samplers[0])
        elif saved.done > self._limit:
            raise InputError(f"the checkpoint has {saved.done} samples already: ask for at least as many.")
        else:
            self.state = saved
            self._tune()

    @property
    def sampler(self) -> Sampler:
        """The one at work."""
        return self.samplers[self.state.sampler]

    @property
    def stopped_early(self) -> bool:
        """Whether a finished run was given up, short of both convergence and `max_samples`."""
        return self.state.done < self._limit and shortfall(self.state.samples.traces) > 1

    def run(self, progress: Progress = None, save: Callable[[State], None] | None = None) -> None:
        """Warm up, and sample until the planned end or convergence. Each stretch ends with a `save`."""
        while True:
            state = self.state
            planned = self._planned_iterations()
            before = self.schedule.warmup + state.discarded
            done = before - state.warm_up_left + state.done
            if progress is not None and done > 0:
                progress(done, before + planned)
            finished = state.done >= planned
            if finished and not self._another_sampler_may_do():
                return
            with self._counting_transforms():
                if finished:
                    self._change_sampler()
                else:
                    self._advance()
            if save is not None:
                save(self.state)

    def _another_sampler_may_do(self) -> bool:
        """Whether a run was given up after its sampler had slowed itself down, and another is left."""
        slowed = self.state.restarts > 0 or self.state.inertia.max() > 1
        return slowed and bool(self._later_samplers) and self.stopped_early

    def _advance(self) -> None:
        """Run one stretch."""
        if self.state.warm_up_left:
            self._warm_up()
        elif self._end_of_stretch() > self._limit:
            self._sample(self._limit)  # with no review, which a longer run would not have had here
        else:
            self._sample(self._end_of_stretch())
            self._review()

    @contextmanager
    def _counting_transforms(self) -> Iterator[None]:
        """Add the cost of a `with` block to the state's."""
        before = transforms_counted()
        yield
        self.state.transforms += transforms_counted() - before

    def _planned_iterations(self) -> int:
        """The length that was asked for, or else an estimate of that to convergence."""
        if self.schedule.samples is not None:
            return self.schedule.samples
        done = self.state.done
        traces = self.state.samples.traces
        first_check = max(_FIRST_CHECK, _ITERATIONS_PER_EFFECTIVE_SAMPLE * MIN_ESS / self.schedule.chains)
        if done < first_check:
            return min(self._limit, math.ceil(_USUAL_LENGTH * first_check))
        needed = math.ceil(done * shortfall(traces))
        limit_is_too_low = done < self._limit < needed
        if limit_is_too_low and self.schedule.stop_early and is_hopeless(traces, self._limit):
            return done
        return min(self._limit, needed)

    def _end_of_stretch(self) -> int:
        """The next multiple of the stretch's length, so that it does not matter where a run was resumed."""
        length = _SHORTEST_STRETCH
        if self.target.npix <= _LARGE_MAP:
            while self.state.done >= 2 * length * _STRETCHES_PER_DOUBLING:
                length *= 2
        return (self.state.done // length + 1) * length

    def _tune(self) -> Curvature:
        """Build the mass matrix from the state."""
        curvature = self.target.approximate(self.state.reference, self.state.effort)
        self.tuning = self.sampler.tune(self.target, curvature, self.state.inertia)
        return curvature

    def _retune(self, reference: NDArray, effort: int, *, recover: bool) -> None:
        """Rebuild the mass near these parameters. To `recover`, first test it where the chains are."""
        state = self.state
        state.reference = reference
        state.effort = effort
        state.chains = [Chain(each.position) for each in state.chains]  # a momentum belongs to its mass
        curvature = self._tune()
        if recover:
            positions = [each.position for each in state.chains]
            rng = stream(self.seed, Stream.PROBE, state.restarts)
            recovery = self.sampler.recover(self.target, curvature, positions, state.step, rng)
            state.step = recovery.step
            state.inertia = recovery.inertia
            self.tuning = self.sampler.tune(self.target, curvature, state.inertia)

    def _no_samples(self) -> Samples:
        return Samples(moments=np.zeros((2, self.target.fields, self.target.npix)))

    def _start(self, sampler: Sampler) -> None:
        """Begin a run with this sampler."""
        target = self.target
        self.state = State(
            sampler=sampler.name,
            chains=[],
            warm_up_left=self.schedule.warmup,
            step=math.nan,  # until the sampler is tuned
            reference=target.guess,
            effort=_EFFORT_IN_WARM_UP if self._late_warm_up else _FINAL_EFFORT,
            inertia=np.ones(len(target.guess)),
            samples=self._no_samples(),
        )
        curvature = self._tune()
        self.state.step = self.tuning.first_step
        numbers = range(self.schedule.chains)
        tasks = [(target, curvature, stream(self.seed, Stream.START, number)) for number in numbers]
        self.state.chains = [Chain(position) for position in self.pool.map(chain.dispersed_start, tasks)]

    def _plan(self, phase: Phase, iterations: range) -> Plan:
        return Plan(
            target=self.target,
            sampler=self.sampler,
            tuning=self.tuning,
            step=self.state.step,
            max_steps=self.schedule.max_steps,
            seed=self.seed,
            restarts=self.state.restarts,
            phase=phase,
            iterations=iterations,
        )

    @property
    def _late_warm_up(self) -> int:
        """The iterations of warm-up after the mass is rebuilt. With 0, it never is."""
        return self.schedule.warmup // 2

    def _warm_up(self) -> None:
        """Run half of warm-up. A warm-up of one iteration is a second half alone."""
        state = self.state
        if state.warm_up_left > self._late_warm_up > 0:
            plan = self._plan(Phase.EARLY_WARM_UP, range(state.warm_up_left, self._late_warm_up, -1))
        else:
            plan = self._plan(Phase.LATE_WARM_UP, range(state.warm_up_left, 0, -1))
        tasks = [(plan, number, each) for number, each in enumerate(state.chains)]
        stretches = list(self.pool.map(chain.warm_up, tasks))

        state.warm_up_left -= len(plan.iterations)
        state.chains = [each.chain for each in stretches]
        state.step = self.sampler.common_step(plan, np.array([each.steps for each in stretches]))
        if plan.phase is Phase.EARLY_WARM_UP:
            reference = np.mean([each.parameters for each in stretches], axis=0)
            self._retune(reference, _EFFORT_IN_WARM_UP, recover=any(each.has_diverged for each in stretches))

    def _sample(self, end: int) -> None:
        """Sample one stretch. Only sums and a fixed number of positions are kept, so memory does not grow."""
        state = self.state
        samples = state.samples
        keep_position = self._thin(samples.positions, max(self.schedule.draws, 1), end)
        keep_spectra = self._thin(samples.spectra, _SPECTRA, end)

        plan = self._plan(Phase.SAMPLING, range(state.done, end))
        tasks = [
            (plan, number, each, keep_position, keep_spectra) for number, each in enumerate(state.chains)
        ]
        chains = []
        records = []
        for stretch in self.pool.map(chain.sample, tasks):  # one at a time, since the moments are large
            samples.moments += stretch.moments
            chains.append(stretch.chain)
            records.append(stretch.iterations)
        samples.extend(state.done, records)
        state.chains = chains
        state.done = end

    def _thin(self, kept: dict[Draw, NDArray], total: int, end: int) -> set[int]:
        """The iterations below `end` at which every chain keeps a draw. Others are dropped from `kept`."""
        iterations = evenly_spread(end, math.ceil(total / self.schedule.chains))
        for draw in list(kept):
            if draw.iteration not in iterations:
                del kept[draw]
        return iterations

    def _review(self) -> None:
        """Do what the sampler asks for after a stretch. Without warm-up, the user wants no adaptation."""
        state = self.state
        if self.schedule.warmup == 0:
            return
        review = self.sampler.review(self.target, state.samples.history, state.step)
        if review.hopeless or (review.restart and state.restarts >= _MOST_RESTARTS * (1 + state.rescues)):
            if not self._rescue():
                self._change_sampler()
            return

        state.step = review.step
        if review.retune or review.restart:
            self._retune(state.samples.parameters.mean(axis=(0, 1)), _FINAL_EFFORT, recover=review.restart)
        if review.restart:
            self._restart(self._late_warm_up)

    def _restart(self, warm_up: int) -> None:
        """Discard the samples, and warm up again for so many iterations."""
        state = self.state
        state.restarts += 1
        state.discarded += state.done + warm_up
        state.warm_up_left = warm_up
        state.done = 0
        state.samples = self._no_samples()

    def _rescue(self) -> bool:
        """If a few stuck chains are all that is wrong, move them to the others' places and warm up again."""
        state = self.state
        if state.rescues == _MOST_RESCUES:
            return False
        curvature = self.target.approximate(np.median(state.samples.parameters[:, -1], axis=0), state.effort)
        rng = stream(self.seed, Stream.RESCUE, state.restarts)
        first_step = self.tuning.first_step
        steps = [
            self.sampler.recover(self.target, curvature, [each.position], first_step, rng).step
            for each in state.chains
        ]
        stuck = stuck_chains(state.samples.history, np.array(steps))
        if not stuck.any():
            return False

        for number, healthy in zip(np.flatnonzero(stuck), np.flatnonzero(~stuck), strict=False):
            state.chains[number] = Chain(state.chains[healthy].position.copy())
        state.rescues += 1
        state.step = first_step
        self._retune(state.samples.parameters[~stuck].mean(axis=(0, 1)), _FINAL_EFFORT, recover=True)
        self._restart(self.schedule.warmup)  # all of it, so that a copy forgets its original
        return True

    @property
    def _later_samplers(self) -> list[Sampler]:
        return list(self.samplers.values())[list(self.samplers).index(self.state.sampler) + 1 :]

    def _change_sampler(self) -> None:
        """Start afresh with the next sampler. The last one keeps its step, and is judged at the end."""
        state = self.state
        if self._later_samplers:
            self._start(self._later_samplers[0])
            self.state.transforms = state.transforms
            self.state.discarded = state.discarded + self.schedule.warmup + state.done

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
            with self._counting_transforms():
                for index, deltas in enumerate(self.pool.map(chain.draw_maps, tasks), first):
                    maps[:, index] = deltas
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
