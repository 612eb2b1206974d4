"""The default sampler against HMC, in speed and in bias: python -m benchmarks.samplers [SECTION]...

Each ratio is of runs made side by side, so run it on an idle machine. The real surveys need GALDENS_DATA.
"""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.fresh_run import Outcome, fresh_run
from benchmarks.report import header, pair, row, run_sections
from galdens.methods.posterior.mcmc.convergence import mixing
from galdens.spectra import band_edges, band_powers

CHAINS = 4
LONG_RUN = 150  # iterations: about three times those to convergence

Traces = Callable[[Outcome], NDArray | None]  # some quantities of a run, (chains, iterations, quantities)


def compare_speed(seeds_of: dict[str, int]) -> None:
    """Pairs are HMC / the default sampler."""
    header("survey", "seeds", "seconds", "transforms", "times faster", "in processor time", "runs that warn")
    for case, seeds in seeds_of.items():
        costs = []
        warned = np.zeros(2, int)
        for seed in range(seeds):
            both = fresh_run(case, sampler="hmc", rng=seed), fresh_run(case, rng=seed)
            costs.append([[each.seconds, each.processor_seconds, each.transforms] for each in both])
            warned += [each.warned for each in both]
        seconds, processor, transforms = np.mean(costs, axis=0).T
        ratios = f"{seconds[0] / seconds[1]:.2f}", f"{processor[0] / processor[1]:.2f}"
        row(case, seeds, pair(seconds, 1), pair(transforms, 0), *ratios, pair(warned, 0))


def speed() -> None:
    compare_speed({"mock-64": 3, "2mass": 3, "mock-128": 1, "bins": 1, "disc": 2})


def misfit() -> None:
    """SDSS in a footprint that is too wide."""
    header("seed", "sampler", "transforms", "end")
    for seed in range(5):
        run = fresh_run("sdss", rng=seed)
        row(seed, run.sampler, run.transforms, "warned" if run.warned else "converged")


def _bandpowers(run: Outcome) -> NDArray:
    edges = band_edges(run.cl_draws[0].shape[1] - 1, lmin=2)
    draws = np.hstack([band_powers(each, edges) for each in run.cl_draws])
    return draws.reshape(-1, CHAINS, draws.shape[1]).swapaxes(0, 1)


def _diagnostic(name: str) -> Traces:
    def traces(run: Outcome) -> NDArray | None:
        if name not in run.diagnostics[0]:
            return None
        return np.dstack([each[name].reshape(*each[name].shape[:2], -1) for each in run.diagnostics])

    return traces


def _pooled(runs: Sequence[Outcome], traces_of: Traces) -> tuple[NDArray, NDArray, NDArray]:
    """Each quantity's mean, standard deviation and effective sample size, over all runs."""
    traces = [traces_of(run) for run in runs]
    draws = np.vstack([each.reshape(-1, each.shape[2]) for each in traces])
    return draws.mean(axis=0), draws.std(axis=0), sum(mixing(each).ess for each in traces)


def _worst_shift(runs: Sequence[Outcome], references: Sequence[Outcome], traces_of: Traces) -> str:
    """The shift that is furthest beyond its Monte Carlo error, and that error, in standard deviations."""
    if traces_of(runs[0]) is None:
        return ""
    mean, _, size = _pooled(runs, traces_of)
    true_mean, std, true_size = _pooled(references, traces_of)
    shift = (mean - true_mean) / std
    error = np.sqrt(1 / size + 1 / true_size)
    worst = np.argmax(np.abs(shift) - error)
    return f"{shift[worst]:+.2f} ± {error[worst]:.2f}"


def _bias_row(case: str, runs: Sequence[Outcome], references: Sequence[Outcome]) -> None:
    quantities = [_bandpowers, *map(_diagnostic, ("terms", "correlation", "skew"))]
    shifts = [_worst_shift(runs, references, each) for each in quantities]
    mean, std = np.mean([[each.mean, each.std] for each in runs], axis=0)
    true_mean, true_std = np.mean([[each.mean, each.std] for each in references], axis=0)
    map_shift = np.sqrt(np.mean(((mean - true_mean) / true_std) ** 2))
    error = np.mean([each.diagnostics[0]["discretisation_error"] for each in runs])
    row(case, f"{error:.2f}", *shifts, f"{map_shift:.3f}", f"{np.mean(std / true_std) - 1:+.1%}")


def _bias_header() -> None:
    shifts = ("`cl`", "templates and dipole", "correlations", "skewness parameter", "mean map, rms")
    header("survey", "discretisation error", *shifts, "its errors")


def bias() -> None:
    """Five default runs against two long ones of HMC."""
    _bias_header()
    for case in ("2mass", "catwise", "sdss-trimmed", "particle-mesh"):
        runs = [fresh_run(case, rng=seed) for seed in range(5)]
        references = [fresh_run(case, sampler="hmc", samples=LONG_RUN, rng=seed) for seed in (10, 11)]
        _bias_row(case, runs, references)


def bias_large() -> None:
    """One converged run of each sampler."""
    _bias_header()
    for case in ("bins", "halves", "mock-256"):
        _bias_row(case, [fresh_run(case, rng=0)], [fresh_run(case, sampler="hmc", rng=0)])


def _size_row(case: str, run: Outcome) -> None:
    found = run.diagnostics[0]
    cost = round(run.seconds), round(run.processor_seconds), f"{run.peak_gb:.2f}"
    end = "warned" if run.warned else "converged"
    row(case, *cost, found["mean_count"].shape[1], f"{run.transforms:,}", run.sampler, end)


def _size_header() -> None:
    header("survey", "seconds", "processor seconds", "peak, GB", "iterations", "transforms", "sampler", "end")


def sizes() -> None:
    """The time and memory of default runs."""
    _size_header()
    for case in ("mock-64", "mock-128", "mock-256"):
        _size_row(case, fresh_run(case, rng=0))


def largest() -> None:
    """Nside 1024. If it is interrupted, it resumes from its checkpoint, and then times only the rest."""
    checkpoint = Path(tempfile.gettempdir(), "galdens-mock-1024.npz")
    _size_header()
    _size_row("mock-1024", fresh_run("mock-1024", rng=0, checkpoint=checkpoint))
    checkpoint.unlink()


if __name__ == "__main__":
    usual = (speed, misfit, bias, bias_large, sizes)
    sections = {section.__name__: section for section in (*usual, largest)}
    run_sections(__doc__, sections, [section.__name__ for section in usual])
