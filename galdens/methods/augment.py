"""Algorithm 1, the paper's method M1: impute the missing sky, denoise it, update the parameters."""

import math
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import ConvergenceWarning, check_choice, check_integer, check_number
from galdens.memory import check_memory
from galdens.methods.denoise import check_settings, denoise
from galdens.methods.resume import Checkpoint, Resumable, State
from galdens.methods.texture import impute_counts, restore_power, synthesize_texture
from galdens.parallel import Pool, Progress, Seed, stream
from galdens.result import Reconstruction
from galdens.spectra import (
    band_edges,
    band_powers,
    check_spectrum,
    fit_bands,
    measure_spectrum,
    multiplicity,
    to_gaussian,
    variance,
)
from galdens.sphere import Sphere, stable_lmax
from galdens.survey import Survey, check_survey, labels, without_spikes

__all__ = ["augment"]

# The texture is held to the estimate where the completeness is at least this share of its maximum.
_HELD = 0.1
# Galaxy surveys have a variance of z near 1 or below. Only a runaway Σ reaches this one.
_MAX_VARIANCE = 6.0


def augment(
    survey: Survey,
    *,
    rounds: int = 6,
    imputations: int = 10,
    texture_iterations: int = 15,
    solver_iterations: int = 40,
    prior_weight: float | None = None,
    sparsity_weight: float = 1e-3,
    dictionary: str = "harmonics",
    step: float | None = None,
    relaxation: float = 1.0,
    tolerance: float = 1e-3,
    mean_count: float | None = None,
    log_mean: float | None = None,
    log_cl: ArrayLike | None = None,
    spectrum_update: str = "em",
    lmax: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
    progress: Progress = None,
) -> Reconstruction:
    """Reconstruct δ by the data augmentation of Dupé, Fadili & Starck (2011).

    Parameters
    ----------
    rounds, imputations, texture_iterations, solver_iterations : int
        N_iter, N_MI, N_tex and N_est. The defaults are the paper's.
    prior_weight, sparsity_weight, dictionary, step, relaxation, tolerance, lmax
        γ, λ, Φ, β, θ, the residual at which the solver stops early, and the band limit: see
        `galdens.methods.denoise.denoise`. The paper has γ = 1e-4; the default is the Bayesian Ω/2.
    mean_count, log_mean, log_cl
        The first values of m̄, μ and Σ (the spectrum of log(1 + δ)). By default, from the counts.
    spectrum_update : "em", "printed" or "fixed"
        "em" adds back the power that denoising removes. "printed" follows the paper, and Σ
        collapses. "fixed" keeps the first Σ.
    rng : int or numpy.random.Generator
        The seed. Without one, a fresh seed is drawn and recorded in `parameters`.
    workers, executor
        The cores to use in all, and a `concurrent.futures.Executor` for the imputations.
    checkpoint : path
        A file to save to after each round, and to resume from if it exists.
    progress : callable
        Called with the imputations done and their total.

    Returns
    -------
    Reconstruction
        `draws` are the last round's denoised imputations, and `mean` is their mean. Denoising
        smooths them, so `cl` is measured on the completed counts instead. `std` follows Rubin's
        rules. `diagnostics` holds "log_cl", "log_mean" and "mean_count" at the start and after
        each round, and the solver's worst "residual" in each round.
    """
    check_survey(survey)
    lmax = stable_lmax(survey.nside, lmax)
    solver = check_settings(
        survey.nside, prior_weight, sparsity_weight, dictionary, step, relaxation, tolerance
    )
    solver |= {"iterations": check_integer("solver_iterations", solver_iterations, 1), "lmax": lmax}
    parameters = {name: value for name, value in solver.items() if name != "iterations"} | {
        "rounds": check_integer("rounds", rounds, 1),
        "imputations": check_integer("imputations", imputations, 1),
        "texture_iterations": check_integer("texture_iterations", texture_iterations, 0),
        "solver_iterations": solver["iterations"],
        "mean_count": None if mean_count is None else check_number("mean_count", mean_count, 0, strict=True),
        "log_mean": None if log_mean is None else check_number("log_mean", log_mean, -10, 10),
        "log_cl": None if log_cl is None else check_spectrum("log_cl", log_cl, lmax).tolist(),
        "spectrum_update": check_choice("spectrum_update", spectrum_update, ("em", "printed", "fixed")),
    }
    pool = Pool(imputations, workers, executor)
    check_memory("augment", survey.nside, tasks=1 if executor else pool.side_by_side, draws=imputations)
    run = Resumable(checkpoint, "augment", survey, parameters, rng)

    # Only galaxies that the deepest pixel would have seen are imputed.
    depth = float(survey.completeness.max())
    counts, completeness = survey.counts.astype(np.float32), (survey.completeness / depth).astype(np.float32)
    problem = _Problem(counts, completeness, solver, texture_iterations, spectrum_update)
    with pool:
        state = run.state or _first_state(problem, survey, depth, parameters)
        for done in range(len(state["residual"]), rounds):
            current = _Parameters(
                state["log_cl"][-1], float(state["log_mean"][-1]), float(state["mean_count"][-1])
            )
            tasks = [
                (problem, current, a, stream(run.seed, done, i)) for i, a in enumerate(state["harmonics"])
            ]
            fits = []
            for fit in pool.map(_impute_and_denoise, tasks):
                fits.append(fit)
                if progress is not None:
                    progress(done * imputations + len(fits), rounds * imputations)
            state = _updated(state, fits, spectrum_update)
            run.save(state)
        mean, std, draws = _combine(state, survey.nside, pool)

    if variance(state["log_cl"][-1]) > 0.8 * _MAX_VARIANCE:
        message = "the spectrum ran away: mask any pixels with extreme counts, or choose a lower nside."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    elif state["residual"][-1] > 0.1:
        message = (
            "the solver is far from converged: raise solver_iterations, or leave step and relaxation unset."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    history = {name: state[name] for name in ("log_cl", "log_mean", "residual")}
    return Reconstruction(
        mean=mean,
        std=std,
        draws=draws,
        cl=state["cl"],
        mean_count=float(state["mean_count"][-1]) / depth,
        method="augment",
        parameters=run.parameters,
        diagnostics=history | {"mean_count": state["mean_count"] / depth},
        **labels(survey),
    )


@dataclass(frozen=True)
class _Problem:
    counts: NDArray[np.float32]
    completeness: NDArray[np.float32]
    solver: dict
    texture_iterations: int
    spectrum_update: str

    @property
    def sphere(self) -> Sphere:
        return Sphere(math.isqrt(self.counts.size // 12), self.solver["lmax"])


class _Parameters(NamedTuple):
    log_cl: NDArray[np.float64]
    log_mean: float
    mean_count: float


class _Fit(NamedTuple):
    harmonics: NDArray[np.float32]  # of z, scaled so that δ has mean 0
    parameters: _Parameters
    cl: NDArray[np.float64]
    residual: float


def _first_state(problem: _Problem, survey: Survey, depth: float, given: dict) -> State:
    """Moment estimates of the parameters, and a first map from the masked counts."""
    sphere = problem.sphere
    clipped = without_spikes(survey)
    measured = measure_spectrum(clipped, sphere.lmax)
    log_cl = _bounded(to_gaussian(measured.smooth)) if given["log_cl"] is None else np.array(given["log_cl"])
    log_cl = np.append(0, np.maximum(log_cl[1:], 1e-20))
    log_mean = -variance(log_cl) / 2 if given["log_mean"] is None else given["log_mean"]
    mean_count = (given["mean_count"] or clipped.mean_count) * depth
    # Under the mask this solve is slow to settle, and the texture replaces that part anyway.
    solver: dict = problem.solver | {"iterations": min(problem.solver["iterations"], 20), "history": False}
    first = denoise(
        problem.counts, mean_count, log_cl, log_mean=log_mean, completeness=problem.completeness, **solver
    )
    first.harmonics[0] += log_mean * math.sqrt(4 * math.pi)
    unresolved = measured.white * (1 - sphere.size / sphere.npix) / (1 + variance(measured.smooth))
    return {
        "harmonics": np.broadcast_to(first.harmonics, (given["imputations"], sphere.size)),
        "log_cl": log_cl[None],
        "log_mean": np.array([log_mean]),
        "mean_count": np.array([mean_count]),
        "residual": np.empty(0),
        "unresolved": np.array(unresolved),
    }


def _impute_and_denoise(
    problem: _Problem, current: _Parameters, harmonics: NDArray, rng: np.random.Generator
) -> _Fit:
    """One imputation's E-step and M-step."""
    sphere, (log_cl, log_mean, mean_count) = problem.sphere, current
    held = problem.completeness >= _HELD
    field = sphere.synthesis(harmonics)
    if problem.spectrum_update != "printed":
        field = restore_power(field, held, log_cl, lmax=sphere.lmax, rng=rng)
    field = synthesize_texture(
        field,
        held,
        log_cl,
        log_mean=log_mean,
        iterations=problem.texture_iterations,
        lmax=sphere.lmax,
        rng=rng,
    )
    counts = impute_counts(problem.counts, problem.completeness, field, mean_count, rng=rng)
    del field

    fit = denoise(counts, mean_count, log_cl, log_mean=log_mean, history=False, **problem.solver)
    density = np.exp(fit.log_density.clip(-30, 30))
    scale = float(density.mean(dtype=float))  # m̄ and μ are degenerate: δ has mean 0, and m̄ takes the rest
    new_cl = sphere.power(fit.harmonics)
    new_mean = float(fit.log_density.mean(dtype=float)) - math.log(scale)
    new_cl[0] = 0
    if problem.spectrum_update != "printed":
        shrunk = variance(new_cl)
        new_cl = log_cl
        if problem.spectrum_update == "em":
            new_cl = _bounded(_expected_power(sphere, current, fit.harmonics, counts, density))
        new_mean -= (variance(new_cl) - shrunk) / 2

    average = float(counts.mean(dtype=float))
    cl = sphere.power(sphere.analysis(counts / average - 1)) - sphere.area / average
    cl[0] = 0
    harmonics = fit.harmonics.copy()
    harmonics[0] += (log_mean - math.log(scale)) * math.sqrt(4 * math.pi)
    return _Fit(
        harmonics, _Parameters(new_cl, min(max(new_mean, -10), 0), average), cl, float(fit.residual[-1])
    )


def _bounded(log_cl: NDArray) -> NDArray[np.float64]:
    return log_cl / max(1, variance(log_cl) / _MAX_VARIANCE)


def _error_spectra(log_cl: NDArray, rates: NDArray, area: float) -> NDArray[np.float64]:
    """The posterior variance of a mode, 1/(1/C_ℓ + rate/Ω), at each expected count: (rates, lmax + 1)."""
    return log_cl / (1 + log_cl * rates[:, None] / area)


def _expected_power(
    sphere: Sphere, current: _Parameters, harmonics: NDArray, counts: NDArray, density: NDArray
) -> NDArray[np.float64]:
    """EM's update of Σ: the power of the posterior mean, plus the posterior variance.

    A Newton step first undoes the shrinkage of the chosen γ and λ, so that Σ does not depend on them.
    """
    log_cl, _, mean_count = current
    unshrunk = harmonics + sphere.analysis(counts / mean_count - density)
    gain = log_cl / (log_cl + sphere.area / mean_count)
    rates = mean_count * np.quantile(density[:: max(1, density.size // 5000)], np.arange(0.05, 1, 0.1))
    return gain**2 * sphere.power(unshrunk) + _error_spectra(log_cl, rates, sphere.area).mean(axis=0)


def _updated(state: State, fits: list[_Fit], spectrum_update: str) -> State:
    """The update step: average the imputations' parameters."""
    log_cl, log_mean, mean_count = (
        np.mean(each, axis=0) for each in zip(*(f.parameters for f in fits), strict=True)
    )
    if spectrum_update != "fixed":
        edges = band_edges(len(log_cl) - 1)
        log_cl = fit_bands(state["log_cl"][0], np.maximum(band_powers(log_cl, edges), 1e-20), edges)
    return state | {
        "harmonics": np.stack([fit.harmonics for fit in fits]),
        "cl": np.mean([fit.cl for fit in fits], axis=0),
        "log_cl": np.vstack([state["log_cl"], log_cl]),
        "log_mean": np.append(state["log_mean"], log_mean),
        "mean_count": np.append(state["mean_count"], mean_count),
        "residual": np.append(state["residual"], max(fit.residual for fit in fits)),
    }


def _sky(nside: int, harmonics: NDArray, current: _Parameters, unresolved: float) -> tuple[NDArray, NDArray]:
    """One imputation's δ, and the variance within it: Laplace's, plus that of the scales above lmax."""
    sphere = Sphere(nside, len(current.log_cl) - 1)
    field = sphere.synthesis(harmonics)
    grid = np.linspace(float(field.min()), float(field.max()) + 1e-6, 256)
    spread = _error_spectra(current.log_cl, current.mean_count * np.exp(grid), sphere.area)
    log_variance = np.sum(spread * multiplicity(sphere.lmax), axis=1) / (4 * np.pi)
    within = np.exp(2 * grid) * ((1 + unresolved) * np.exp(log_variance) - 1)
    nearest = np.rint((field - float(grid[0])) / float(grid[1] - grid[0])).astype(np.uint8)
    return np.maximum(np.expm1(field), np.float32(-1 + 1e-7)), within.astype(np.float32)[nearest]


def _combine(state: State, nside: int, pool: Pool) -> tuple[NDArray, NDArray, NDArray]:
    """Rubin's rules: the total variance is the mean within, plus (1 + 1/n) times that between."""
    n = len(state["harmonics"])
    final = _Parameters(state["log_cl"][-1], float(state["log_mean"][-1]), float(state["mean_count"][-1]))
    tasks = [(nside, harmonics, final, float(state["unresolved"])) for harmonics in state["harmonics"]]
    draws, total = np.empty((n, 12 * nside**2), np.float32), np.zeros(12 * nside**2)
    for index, (delta, within) in enumerate(pool.map(_sky, tasks)):
        draws[index] = delta
        total += within / n
    mean = draws.mean(axis=0, dtype=float)
    for draw in draws:
        total += (draw - mean) ** 2 * ((1 + 1 / n) / max(n - 1, 1))
    return mean, np.sqrt(total), draws
