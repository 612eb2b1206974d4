"""Runs the chains of any model: their starts, warm-up, sampling and thinning."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.methods.posterior.chain import START, Plan, Stretch, realise, record, warm_up
from galdens.methods.posterior.convergence import MIN_ESS, shortfall
from galdens.methods.posterior.hmc import fitted_step
from galdens.methods.posterior.model import Model, Near
from galdens.methods.posterior.tuning import dispersed_start, tune
from galdens.methods.resume import Resumable, State
from galdens.runtime.memory import release_freed_memory
from galdens.runtime.seeds import stream
from galdens.runtime.workers import Pool, Progress

_SPECTRA = 200  # draws of the spectrum of δ, over all chains
_FIRST_CHECK = 30  # iterations; the diagnostics of shorter chains are too noisy to stop on
_SETTLING = 5, 15  # the iterations at which the tuning is corrected
_EFFORT = 4, 10  # steps of conjugate gradients, in warm-up and after it


def _spread(total: int, count: int) -> list[int]:
    """`count` evenly spread iterations below `total`. As `total` grows, none that was dropped returns."""
    return sorted(sorted(range(total), key=lambda i: f"{i:032b}"[::-1])[:count])


class Sampler:
    """Runs the chains in stretches. `state` holds all that is needed to go on from the last one."""

    def __init__(self, model: Model, run: Resumable, pool: Pool) -> None:
        self.model, self.run, self.pool = model, run, pool
        self.options, self.chains = run.parameters, range(run.parameters["chains"])
        self.state: State = run.state or {}

    @property
    def traces(self) -> dict[str, NDArray]:
        """Each traced quantity, (chains, iterations, ...)."""
        return {
            key.removeprefix("trace "): each for key, each in self.state.items() if key.startswith("trace ")
        }

    @property
    def done(self) -> int:
        """The iterations of each chain since warm-up. During warm-up it is negative."""
        return int(self.state["done"])

    def sample(self, progress: Progress) -> None:
        """Warm up, then sample until the planned end or convergence."""
        warmup, samples = self.options["warmup"], self.options["samples"]
        limit = samples or self.options["max_samples"]
        first = max(_FIRST_CHECK, 1.4 * MIN_ESS / len(self.chains))
        if not self.state:
            self._start()
        elif self.done > limit:
            raise InputError(f"the checkpoint has {self.done} samples already: ask for at least as many.")
        else:
            self._tune()

        while True:
            needed = (
                1.4 * first if self.done < first else self.done * (1 if samples else shortfall(self.traces))
            )
            planned = samples or max(self.done, min(limit, math.ceil(needed)))
            if progress is not None and self.done > -warmup:
                progress(warmup + self.done, warmup + planned)
            if self.done >= planned:
                return
            if self.done < 0:
                self._warm_up()
            else:
                self._record(min(self._next_check(), limit))
                self._settle()
            self.run.save(self.state)

    def _next_check(self) -> int:
        """The end of a stretch. They lengthen with the run, and do not depend on where it was resumed."""
        length = 5 * 2 ** max(0, (self.done // 50).bit_length() - 1) if self.model.sphere.nside <= 256 else 5
        return (self.done // length + 1) * length

    def _tune(self) -> Near:
        near = self.model.approximate(self.state["reference"], int(self.state["effort"]))
        self.mass, self.duration = tune(near)
        return near

    def _start(self) -> None:
        model, warmup = self.model, self.options["warmup"]
        near = self._retune(model.guess, _EFFORT[warmup < 2])
        tasks = [(model, near, stream(self.run.seed, START, chain)) for chain in self.chains]
        self.state |= {
            "transforms": self.state["transforms"] + len(tasks) * len(model.samples) * (2 * near.effort + 1),
            "positions": np.stack(list(self.pool.map(dispersed_start, tasks))),
            "step": np.array(min(1.3, 4.3 * model.size ** (-1 / 8))),
            "done": np.array(-warmup),
            "moments": np.zeros((2, len(model.samples), model.sphere.npix)),
        }

    def _advance(self, work: Callable[..., Stretch], end: int, *more: Any) -> Iterator[Stretch]:
        state, how = self.state, (self.model, self.mass, self.duration)
        plan = Plan(
            *how, float(state["step"]), self.options["max_steps"], self.run.seed, range(self.done, end)
        )
        tasks = [(plan, chain, state["positions"][chain], *more) for chain in self.chains]
        state["positions"], state["done"] = np.empty_like(state["positions"]), np.array(end)
        for chain, stretch in enumerate(self.pool.map(work, tasks)):
            state["positions"][chain] = stretch.position
            state["transforms"] = state["transforms"] + stretch.transforms
            yield stretch

    def _warm_up(self) -> None:
        """The mass is rebuilt after the first half. The second settles the step for that mass."""
        half = -(self.options["warmup"] // 2)
        stretches = list(self._advance(warm_up, half if self.done < half else 0))
        self.state["step"] = np.exp(np.mean([np.log(stretch.step) for stretch in stretches]))
        if self.done < 0:
            self._retune(np.mean([stretch.parameters for stretch in stretches], axis=0), _EFFORT[0])

    def _settle(self) -> None:
        """Warm-up is short and rough, so its mass and step are corrected later. Any of them is exact."""
        if self.done in _SETTLING and self.options["warmup"]:
            traces = self.traces
            self.state["step"] = np.array(fitted_step(traces["step"], traces["acceptance"]))
            if self.done == _SETTLING[0]:
                self._retune(traces["parameters"].mean(axis=(0, 1)), _EFFORT[1])

    def _retune(self, reference: NDArray, effort: int) -> Near:
        self.state |= {"reference": reference, "effort": np.array(effort)}
        near = self._tune()
        self.state["transforms"] = self.state.get("transforms", 0) + np.array(near.wiener.transforms)
        return near

    def _record(self, end: int) -> None:
        """Sample one stretch. Only sums and a fixed number of positions are kept, so memory does not grow."""
        state, keep, rows = self.state, {}, []
        for kind, count in (("position", max(self.options["draws"], 1)), ("spectrum", _SPECTRA)):
            keep[kind] = _spread(end, math.ceil(count / len(self.chains)))
            for key, (_, iteration) in self.kept(kind).items():
                if iteration not in keep[kind]:
                    del state[key]
        for chain, stretch in enumerate(self._advance(record, end, keep)):
            state["moments"] += stretch.moments
            state |= {f"{kind} {chain} {i}": values for (kind, i), values in stretch.kept.items()}
            rows.append(stretch.trace)
        for name in rows[0][0]:
            key, new = f"trace {name}", np.array([[row[name] for row in chain] for chain in rows])
            state[key] = np.concatenate([state[key], new], axis=1) if key in state else new

    def kept(self, kind: str) -> dict[str, tuple[int, int]]:
        """The keys in `state` of the thinned values of a kind, each with its chain and iteration."""
        places = [key.split()[1:] for key in self.state if key.startswith(f"{kind} ")]
        return {f"{kind} {c} {i}": (c, i) for i, c in sorted((int(i), int(c)) for c, i in places)}

    def moments(self) -> tuple[NDArray, NDArray]:
        """The posterior mean and standard deviation of δ, (n, npix) each."""
        first, second = self.state.pop("moments") / (self.done * len(self.chains))
        return first - 1, np.sqrt(np.maximum(second - first**2, 0))

    def realise(self) -> NDArray[np.float32]:
        """Turn the kept positions into maps of δ, (n, draws, npix), freeing each as it goes."""
        kept, batch = [*self.kept("position").items()][: self.options["draws"]], len(self.chains)
        maps = np.empty((len(self.model.samples), len(kept), self.model.sphere.npix), np.float32)
        for start in range(0, len(kept), batch):
            release_freed_memory()
            tasks = [
                (self.model, self.state.pop(k), self.run.seed, *at) for k, at in kept[start : start + batch]
            ]
            for index, deltas in enumerate(self.pool.map(realise, tasks), start):
                maps[:, index] = deltas
        self.state["transforms"] = self.state["transforms"] + maps[..., 0].size
        return maps

    def spectra(self) -> NDArray[np.float64]:
        """The kept draws of the spectra of δ, (m, n, n, lmax + 1)."""
        draws = np.array([self.state[key] for key in self.kept("spectrum")])
        draws[..., 0] = 0
        return draws
