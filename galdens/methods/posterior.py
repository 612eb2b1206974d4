"""The exact posterior of the density field, by Hamiltonian Monte Carlo."""

import math
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import ConvergenceWarning, InputError, check_integer
from galdens.memory import check_memory
from galdens.methods.chain import Plan, Stretch, advance, realise
from galdens.methods.convergence import complaint, diagnose
from galdens.methods.model import Likelihood, Model
from galdens.methods.resume import Checkpoint, Resumable, State
from galdens.methods.tuning import START_ITERATIONS, Tuner, dispersed_start, first_guess
from galdens.parallel import Pool, Progress, Seed, stream
from galdens.result import Reconstruction
from galdens.spectra import check_spectrum, measure_spectrum, to_gaussian
from galdens.sphere import Sphere, stable_lmax
from galdens.survey import Survey, check_survey, labels

__all__ = ["sample_posterior"]

_SPECTRA = 200  # draws of the spectrum of δ, over all chains
_FIRST_CHECK = 80  # iterations; the diagnostics of shorter chains are too noisy to stop on
_START, _LENGTHS, _CHAIN, _DRAW = range(4)  # the random streams


def sample_posterior(
    survey: Survey,
    *,
    chains: int = 4,
    warmup: int = 40,
    samples: int | None = None,
    max_samples: int = 1000,
    draws: int = 50,
    cl: ArrayLike | None = None,
    log_cl: ArrayLike | None = None,
    lmax: int | None = None,
    max_steps: int = 64,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
    progress: Progress = None,
) -> Reconstruction:
    """Sample the field, its spectrum, the mean count and the small-scale variance jointly.

    log(1 + δ) is Gaussian up to `lmax`, and a gamma factor in each pixel stands for the smaller
    scales. Nothing needs tuning. A run that has not converged warns with `ConvergenceWarning`.

    Parameters
    ----------
    chains, warmup : int
        The number of chains, and the iterations in which each adapts its step and mass.
    samples, max_samples : int
        The iterations of each chain after warm-up. By default the run goes on until it has
        converged, or up to `max_samples`.
    draws : int
        How many maps to return, spread over the chains: at most one an iteration.
    cl, log_cl : array
        Fix the spectrum, as that of the pixelised δ or as that of the model's Gaussian field.
    lmax : int
        The band limit: at most, and by default, 2·nside.
    max_steps : int
        The most integrator steps in an iteration, at four transforms each.
    rng : int or numpy.random.Generator
        The seed. Without one, a fresh seed is drawn and recorded in `parameters`.
    workers, executor
        The cores to use in all, and a `concurrent.futures.Executor` for the chains.
    checkpoint : path
        A file to save to as the run goes, and to resume from if it exists.
    progress : callable
        Called with the iterations that each chain has done, and their planned total.

    Returns
    -------
    Reconstruction
        `mean` and `std` use every iteration. `cl` is the posterior mean of this sky's spectrum, and
        `cl_interval` gives its credible bands. docs/posterior.md lists the `diagnostics`.
    """
    check_survey(survey)
    sphere = Sphere(survey.nside, stable_lmax(survey.nside, lmax))
    if cl is not None and log_cl is not None:
        raise InputError("both cl and log_cl are given: fix the spectrum with one of them.")
    parameters = {
        "chains": check_integer("chains", chains, 1),
        "warmup": check_integer("warmup", warmup, 0),
        "samples": None if samples is None else check_integer("samples", samples, 1),
        "max_samples": check_integer("max_samples", max_samples, 1),
        "draws": check_integer("draws", draws, 0),
        "cl": None if cl is None else check_spectrum("cl", cl, sphere.lmax).tolist(),
        "log_cl": None if log_cl is None else check_spectrum("log_cl", log_cl, sphere.lmax).tolist(),
        "lmax": check_integer("lmax", sphere.lmax, 2),
        "max_steps": check_integer("max_steps", max_steps, 1),
    }
    pool = Pool(chains, workers, executor)
    check_memory("posterior", survey.nside, tasks=1 if executor else pool.side_by_side, draws=draws)
    run = Resumable(checkpoint, "posterior", survey, parameters, rng)

    with pool:
        likelihood = Likelihood(survey.counts, survey.completeness * survey.mean_count)
        sampler = Sampler(Model(likelihood, sphere, _fixed_spectrum(survey, sphere, parameters)), run, pool)
        sampler.sample(survey, progress)
        mean, std = sampler.moments()
        maps = sampler.realise()

    state = sampler.state
    diagnostics = diagnose(state["trace"], survey.mean_count)
    diagnostics |= {
        "band_edges": sampler.model.edges,
        "step": state["step"],
        "transforms": state["transforms"],
    }
    if problem := complaint(diagnostics):
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    cl_draws = np.array([state[key] for key in sampler.kept("spectrum", _SPECTRA)])
    cl_draws[:, 0] = 0
    return Reconstruction(
        mean=mean,
        std=std,
        draws=maps,
        cl=cl_draws.mean(axis=0),
        cl_draws=cl_draws,
        mean_count=float(diagnostics["mean_count"].mean()),
        method="posterior",
        parameters=run.parameters,
        diagnostics=diagnostics,
        **labels(survey),
    )


def _fixed_spectrum(survey: Survey, sphere: Sphere, parameters: dict) -> NDArray | None:
    """The spectrum of z, if the user has fixed one. That of δ includes the gamma factor's white power."""
    if parameters["cl"] is None:
        return None if parameters["log_cl"] is None else np.array(parameters["log_cl"])
    cl = np.array(parameters["cl"])
    return to_gaussian(np.maximum(cl - measure_spectrum(survey, sphere.lmax).white * sphere.area, cl / 20))


def _spread(total: int, count: int) -> list[int]:
    """`count` evenly spread iterations below `total`. As `total` grows, none that was dropped returns."""
    return sorted(sorted(range(total), key=lambda i: f"{i:032b}"[::-1])[:count])


class Sampler:
    """Runs the chains in stretches. `state` holds all that is needed to go on from the last one."""

    def __init__(self, model: Model, run: Resumable, pool: Pool) -> None:
        self.model, self.run, self.pool = model, run, pool
        self.options, self.chains = run.parameters, range(run.parameters["chains"])
        self.tuner = Tuner(model)
        self.state: State = run.state or {}

    @property
    def done(self) -> int:
        """The iterations of each chain since warm-up."""
        return int(self.state["trace"].shape[1])

    def sample(self, survey: Survey, progress: Progress) -> None:
        """Warm up, then sample until the planned end or convergence."""
        warmup, samples = self.options["warmup"], self.options["samples"]
        limit = samples or self.options["max_samples"]
        length = 20 if self.model.sphere.nside <= 256 else 5
        if self.state:
            self.tuning = self.tuner(self.state["hyper"])
        else:
            self._start(survey)

        def report() -> None:
            self.run.save(self.state)
            if progress is not None:
                planned = samples or min(limit, max(_FIRST_CHECK, self.done + (0 if finished else length)))
                progress(int(self.state["warmed"]) + self.done, warmup + (self.done if finished else planned))

        # The mass is rebuilt after each window but the last, which settles the step for that mass.
        finished = False
        for end in (warmup // 4, warmup // 2, warmup):
            if end > self.state["warmed"]:
                self._warm_up(end, retune=end < warmup)
                report()
        while not (finished := self._finished(limit)):
            self._record(min(length, limit - self.done))
            finished = self._finished(limit)
            report()

    def _finished(self, limit: int) -> bool:
        if self.done >= limit or self.options["samples"] or self.done < _FIRST_CHECK:
            return self.done >= limit
        return not complaint(diagnose(self.state["trace"], 1.0), strict=True)

    def _start(self, survey: Survey) -> None:
        sphere = self.model.sphere
        guess, spread = first_guess(self.model, survey)
        self.tuning = self.tuner(guess)
        tasks = [
            (self.model, self.tuning, guess, spread, stream(self.run.seed, _START, c)) for c in self.chains
        ]
        self.state |= {
            "positions": np.stack(list(self.pool.map(dispersed_start, tasks))),
            "hyper": guess,
            "step": np.array(min(0.8, 3 * sphere.size ** (-1 / 6))),
            "warmed": np.array(0),
            "transforms": np.array(2 + len(tasks) * (2 + 2 * START_ITERATIONS)),
            "trace": np.empty((len(tasks), 0, len(self.model.edges) + 3)),
            "moments": np.zeros((2, sphere.npix)),
        }

    def _advance(self, iterations: int, **plan: Any) -> Iterator[Stretch]:
        state, seed = self.state, self.run.seed
        at = int(state["warmed"]) + self.done
        lengths = stream(seed, _LENGTHS, at).uniform(0.5, 1.3, iterations)
        shared = Plan(float(state["step"]), lengths, self.options["max_steps"], **plan)
        tasks = [
            (self.tuning, state["positions"][c], shared, stream(seed, _CHAIN, at, c)) for c in self.chains
        ]
        state["positions"] = np.empty_like(state["positions"])
        for chain, stretch in enumerate(self.pool.map(advance, tasks)):
            state["positions"][chain] = stretch.state
            state["transforms"] = state["transforms"] + stretch.transforms
            yield stretch

    def _warm_up(self, end: int, *, retune: bool) -> None:
        stretches = list(self._advance(end - int(self.state["warmed"]), adapt=0.4))
        self.state |= {"warmed": np.array(end), "step": np.exp(np.mean([np.log(s.step) for s in stretches]))}
        if retune:
            self.state["hyper"] = np.mean([stretch.hyper for stretch in stretches], axis=0)
            self.tuning = self.tuner(self.state["hyper"])

    def _record(self, iterations: int) -> None:
        """Sample one stretch. Only sums and a fixed number of states are kept, so memory does not grow."""
        state, start, end = self.state, self.done, self.done + iterations
        new = {}
        for kind, count in (("state", self.options["draws"]), ("spectrum", _SPECTRA)):
            wanted = _spread(end, math.ceil(count / len(self.chains)))
            for key in set(self.kept(kind, count)) - set(self.kept(kind, count, end)):
                del state[key]
            new[kind] = [i for i in wanted if i >= start]
        keep = {kind: frozenset(i - start for i in indices) for kind, indices in new.items()}
        traces = []
        for chain, stretch in enumerate(
            self._advance(iterations, keep_states=keep["state"], keep_spectra=keep["spectrum"])
        ):
            state["moments"] += stretch.moments
            traces.append(stretch.trace)
            keys = [f"{kind}_{i}_{chain}" for kind, indices in new.items() for i in indices]
            state.update(zip(keys, [*stretch.states, *stretch.spectra], strict=True))
        state["trace"] = np.concatenate([state["trace"], traces], axis=1)

    def kept(self, kind: str, count: int, done: int | None = None) -> list[str]:
        """The keys in `state` of at least `count` thinned values, after `done` iterations."""
        iterations = _spread(self.done if done is None else done, math.ceil(count / len(self.chains)))
        return [f"{kind}_{i}_{chain}" for i in iterations for chain in self.chains]

    def moments(self) -> tuple[NDArray, NDArray]:
        """The posterior mean and standard deviation of δ."""
        first, second = self.state.pop("moments") / (self.done * len(self.chains))
        return first - 1, np.sqrt(np.maximum(second - first**2, 0))

    def realise(self) -> NDArray[np.float32]:
        """Turn the kept states into maps of δ, freeing each as it goes."""
        keys = self.kept("state", self.options["draws"])[: self.options["draws"]]
        maps, batch = np.empty((len(keys), self.model.sphere.npix), np.float32), len(self.chains)
        for start in range(0, len(keys), batch):
            indices = range(start, min(start + batch, len(keys)))
            tasks = [(self.model, self.state.pop(keys[i]), stream(self.run.seed, _DRAW, i)) for i in indices]
            for index, delta in zip(indices, self.pool.map(realise, tasks), strict=True):
                maps[index] = delta
        self.state["transforms"] = self.state["transforms"] + len(keys)
        return maps
