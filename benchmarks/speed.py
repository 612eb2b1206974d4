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

# The shortest run that matches NIFTy's error and coverage.
QUICK = {"chains": 2, "warmup": 4, "samples": 12, "draws": 0, "max_steps": 1}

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
    """The posterior against the faster of NIFTy's back ends, on a million galaxies at nside 64."""
    for module in ("nifty.cl", "nifty.re", "arviz_stats.base"):  # no side pays for its imports
        import_module(module)
    from benchmarks import nifty_peer
    from benchmarks.mocks import glass_mock

    survey, truth = glass_mock(64, 1e6 / 49152, seed=4)
    seen, peers = survey.observed, []

    def report(name: str, seconds: float, mean: Any, inside: Any, *ratio: str) -> None:
        cover = pair([inside[seen].mean(), inside[~seen].mean()])
        row(name, f"{seconds:.1f}", pair(errors(mean, truth, seen)), cover, *ratio)

    header("nside 64", "seconds", "error, observed / mask", "90% coverage", "times faster")
    for name, peer in (("NIFTy, classic", nifty_peer.classic), ("NIFTy, JAX", nifty_peer.with_jax)):
        seconds, samples = timed(peer, survey)
        peers.append(seconds)
        # Mirrored pairs give one degree of freedom each, so their fair interval is Student's.
        width = stats.t.ppf(0.95, nifty_peer.PAIRS) * samples.std(axis=0)
        report(name, seconds, samples.mean(axis=0), np.abs(samples.mean(axis=0) - truth) < width, "")
    for name, options in (("`sample_posterior`, short", QUICK), ("`sample_posterior`, default", {})):
        seconds, result = timed(galdens.sample_posterior, survey, rng=0, **options)
        report(name, seconds, result.mean, coverage(result, truth), f"{min(peers) / seconds:.1f}")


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
    """The share of a one-worker run that ducc0's transforms take, and its growth with nside."""

    def measure(name: str, length: str, nside: int, options: dict, before: float | None = None) -> float:
        survey = survey_at(nside)
        with transform_clock() as durations:
            seconds = timed(METHODS[name], survey, workers=1, **options)[0]
        share, growth = f"{sum(durations) / seconds:.0%}", f"{seconds / before:.1f}" if before else ""
        row(name, length, nside, f"{seconds:.1f}", f"{len(durations):,}", share, growth)
        return seconds

    header("method", "run", "nside", "seconds", "transforms", "their share of the time", "growth")
    for name, short in SHORT.items():
        METHODS[name](survey_at(4), **short)
        for length, options, sizes in (("default", {"rng": 0}, (64, 128)), ("short", short, (128, 256, 512))):
            before = None
            for nside in sizes:
                before = measure(name, length, nside, options, before)


def workers() -> None:
    """Two workers against one, at nside 256."""
    header("nside 256", "one worker, s", "two workers, s", "times faster")
    survey = survey_at(256)
    for name, options in SHORT.items():
        METHODS[name](survey_at(4), **options)
        one, two = (timed(METHODS[name], survey, workers=count, **options)[0] for count in (1, 2))
        row(name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")


def _peak(name: str, counts: Any, completeness: Any, options: dict) -> float:
    survey = galdens.Survey(counts, completeness)
    METHODS[name](survey, workers=2, rng=0, **options)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def memory() -> None:
    """Peak resident memory of a fresh process, with the default imputations, chains and draws."""
    brief = {"rounds": 2, "texture_iterations": 1, "solver_iterations": 2}
    chain = {"warmup": 0, "samples": 13, "max_steps": 1}
    runs = [("posterior", 128, chain | {"samples": samples}) for samples in (20, 160)]
    runs += [
        (name, nside, each)
        for nside in (512, 1024)
        for name, each in (("augment", brief), ("posterior", chain))
    ]
    header("method", "nside", "iterations of a chain", "peak, GB")
    for name, nside, options in runs:
        # A child of the fork server does not inherit this process's peak.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as fresh:
            survey = survey_at(nside)
            maps = survey.counts.astype(np.uint16), survey.observed
            row(
                name,
                nside,
                options.get("samples", ""),
                f"{fresh.submit(_peak, name, *maps, options).result():.2f}",
            )


if __name__ == "__main__":
    sections = {section.__name__: section for section in (plain, nifty, floor, workers, memory)}
    run_sections(__doc__, sections, list(sections))
