"""The figures of docs/performance.md: python -m benchmarks.speed [SECTION]...

Each ratio is of runs made side by side, so run it on an idle machine.
"""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any
from unittest import mock

import ducc0
import numpy as np
from scipy import stats

import galdens
from benchmarks.report import errors, header, pair, row, run_sections
from galdens.methods.registry import METHODS
from galdens.simulate import mock_survey
from galdens.validate import coverage

# Runs that are cut short, but do the same work in each step as a whole one.
SHORT: dict[str, dict] = {
    "augment": {"rounds": 2, "imputations": 4, "rng": 0},
    "posterior": {"chains": 2, "warmup": 4, "samples": 40, "draws": 4, "max_steps": 3, "rng": 0},
}

warnings.simplefilter("ignore", galdens.ConvergenceWarning)


def timed(function: Callable, *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The wall time of a call, and its result."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def survey_at(nside: int) -> galdens.Survey:
    return mock_survey(nside, mean_count=5, rng=0).survey


def plain() -> None:
    """`augment` against the plain transcription, whose 60 imputations cost the same each: 6 are timed."""
    from benchmarks.plain import plain_augment

    survey = survey_at(128)
    peer = 10 * timed(plain_augment, survey, rounds=2, imputations=3)[0]
    header("nside 128, the paper's iteration counts", "seconds", "times faster")
    row("plain transcription", f"{peer:.0f}", 1)
    for name, options in (("`augment`", {}), ("`augment`, one worker", {"workers": 1})):
        seconds = timed(galdens.augment, survey, rng=0, **options)[0]
        row(name, f"{seconds:.1f}", f"{peer / seconds:.1f}")


def nifty() -> None:
    """The posterior against the faster of NIFTy's back ends, on three mocks of a million galaxies."""
    for module in ("nifty.cl", "nifty.re", "arviz_stats.base"):  # no side pays for its imports
        import_module(module)
    from benchmarks import nifty_peer
    from benchmarks.mocks import glass_mock

    found: dict[str, list] = {"NIFTy, classic": [], "NIFTy, JAX": [], "`sample_posterior`": []}
    for seed in (4, 5, 6):
        survey, truth = glass_mock(64, 1e6 / 49152, seed=seed)
        seen, outcomes = survey.observed, []
        for peer in (nifty_peer.classic, nifty_peer.with_jax):
            seconds, samples = timed(peer, survey)
            # Mirrored pairs give one degree of freedom each, so their fair interval is Student's.
            mean, width = samples.mean(axis=0), stats.t.ppf(0.95, nifty_peer.PAIRS) * samples.std(axis=0)
            outcomes.append((seconds, mean, np.abs(mean - truth) < width))
        seconds, result = timed(galdens.sample_posterior, survey, rng=seed)
        outcomes.append((seconds, result.mean, coverage(result, truth)))
        for rows, (seconds, mean, inside) in zip(found.values(), outcomes, strict=True):
            rows.append([seconds, *errors(mean, truth, seen), inside[seen].mean(), inside[~seen].mean()])
    means = np.mean(list(found.values()), axis=1)
    header("nside 64", "seconds", "error, observed / mask", "90% coverage", "times faster")
    for name, (seconds, *figures) in zip(found, means, strict=True):
        row(
            name,
            f"{seconds:.1f}",
            pair(figures[:2]),
            pair(figures[2:]),
            f"{means[:2, 0].min() / seconds:.1f}",
        )


@contextmanager
def transform_clock() -> Iterator[list[float]]:
    """Collects the duration of each call to ducc0's transforms."""
    durations: list[float] = []

    def clocked(transform: Callable, **options: Any) -> Any:
        seconds, result = timed(transform, **options)
        durations.append(seconds)
        return result

    patches = {
        name: partial(clocked, getattr(ducc0.sht, name)) for name in ("synthesis", "adjoint_synthesis")
    }
    with mock.patch.multiple(ducc0.sht, **patches):
        yield durations


def floor() -> None:
    """The share of a default, one-worker run that ducc0's transforms take, at nside 128."""
    header("method", "seconds", "transforms", "their share of the time")
    for name, short in SHORT.items():
        METHODS[name](survey_at(4), **short)
        with transform_clock() as durations:
            seconds = timed(METHODS[name], survey_at(128), workers=1, rng=0)[0]
        row(name, f"{seconds:.1f}", f"{len(durations):,}", f"{sum(durations) / seconds:.0%}")


def workers() -> None:
    """Two workers against one, at nside 256."""
    header("nside 256", "one worker, s", "two workers, s", "times faster")
    survey = survey_at(256)
    for name, options in SHORT.items():
        METHODS[name](survey_at(4), **options)
        one, two = (timed(METHODS[name], survey, workers=count, **options)[0] for count in (1, 2))
        row(name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")


def _measured(name: str, counts: Any, completeness: Any, options: dict) -> tuple[float, float, dict]:
    seconds, result = timed(METHODS[name], galdens.Survey(counts, completeness), workers=2, rng=0, **options)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, result.diagnostics


def in_fresh_process(name: str, survey: galdens.Survey, **options: Any) -> tuple[float, float, dict]:
    """A run's seconds, peak resident memory in GB and diagnostics."""
    # A child of the fork server does not inherit this process's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as fresh:
        return fresh.submit(
            _measured, name, survey.counts.astype(np.int32), survey.observed, options
        ).result()


def memory() -> None:
    """Runs that are cut short, with the default imputations, chains and draws."""
    header("method", "nside", "peak, GB")
    brief = {"rounds": 2, "texture_iterations": 1, "solver_iterations": 2}
    for name, options in (("augment", brief), ("posterior", {"warmup": 0, "samples": 13, "max_steps": 1})):
        row(name, 512, f"{in_fresh_process(name, survey_at(512), **options)[1]:.2f}")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (plain, nifty, floor, workers, memory)}
    METHODS["posterior"](survey_at(4), **SHORT["posterior"])  # no run pays for numba's first compilation
    run_sections(__doc__, sections, list(sections))
