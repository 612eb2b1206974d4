"""Algorithm 1, the paper's method M1: impute the missing sky, denoise it, update the parameters."""

import math
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import ConvergenceWarning, check_choice, check_integer, check_number, warn
from galdens.methods.corrected import corrected
from galdens.methods.denoise import check_settings, denoise
from galdens.methods.imputation import (
    MAX_VARIANCE,
    Imputation,
    Parameters,
    Problem,
    bounded,
    impute_and_denoise,
    sky_and_variance,
)
from galdens.methods.resume import Checkpoint, Resumable, State
from galdens.result import Reconstruction
from galdens.runtime.memory import check_memory
from galdens.runtime.seeds import Seed, stream
from galdens.runtime.workers import Pool, Progress
from galdens.spectra.measure import measure_spectrum
from galdens.spectra.tools import band_edges, band_powers, check_spectrum, fit_bands, to_gaussian, variance
from galdens.sphere.transforms import stable_lmax
from galdens.survey import Survey, labels, without_spikes

__all__ = ["augment"]

_RUNAWAY = 0.8 * MAX_VARIANCE  # a variance of z that only the bound is holding back
_UNCONVERGED = 0.1  # the solver's relative residual, a hundred times its default tolerance
# The first solve stops early. It is slow to settle in the mask, which the texture replaces anyway.
_FIRST_ITERATIONS = 20
_LEAST_POWER = 1e-20  # stands in for 0 in Σ, by which the solver divides


@corrected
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
    r"""Reconstruct δ by data augmentation, the paper's method M1.

    Each round inpaints the mask several times (`synthesize_texture`), denoises each completed sky
    (`denoise`), and updates m̄, μ and Σ from them. Rubin's rules then join the :math:`n` imputations:
    the variance is that within one, :math:`v_i`, plus that between them, raised because they are few.

    .. math::

        \bar\delta = \frac1n \sum_i \delta_i, \qquad
        \sigma^2 = \frac1n \sum_i v_i + \Big(1 + \frac1n\Big) \sum_i \frac{(\delta_i - \bar\delta)^2}{n - 1}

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
        drains away. "fixed" keeps the first Σ.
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
        smooths them, so `cl` is measured on the completed counts instead. With weights or randoms it is
        `galdens.spectra.measure_spectrum`'s. `std` follows Rubin's rules, which need two imputations.
        `diagnostics` holds "log_cl", "log_mean" and "mean_count" at the start and after
        each round, the solver's worst "residual" in each round, and whether the run "converged".

    References
    ----------
    Algorithm 1 of Dupé, Fadili & Starck (2011), https://arxiv.org/abs/1103.2210

    Examples
    --------
    >>> import galdens
    >>> mock = galdens.simulate.mock_survey(16, mean_count=20, rng=0)
    >>> result = galdens.augment(mock.survey, rounds=2, imputations=3, rng=1)
    >>> result.draws.shape, result.cl.shape
    ((3, 3072), (33,))
    """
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
    run = Resumable(checkpoint, "augment", [survey], parameters, rng)

    # Only galaxies that the deepest pixel would have seen are imputed.
    depth = float(survey.completeness.max())
    problem = Problem.of(survey, depth, solver, texture_iterations, spectrum_update)
    with pool:
        state = run.state or _first_state(problem, survey, depth, parameters)
        for done in range(len(state["residual"]), rounds):
            current = _latest(state)
            tasks = [
                (problem, current, harmonics, stream(run.seed, done, index))
                for index, harmonics in enumerate(state["harmonics"])
            ]
            fits = []
            for fit in pool.map(impute_and_denoise, tasks):
                fits.append(fit)
                if progress is not None:
                    progress(done * imputations + len(fits), rounds * imputations)
            state = _updated(state, fits, spectrum_update)
            run.save(state)
        mean, std, draws = _combine(state, survey.nside, pool)
        cl = state["cl"]
        if survey.completeness_error.any():
            # Such a completeness is 1 only in its luckiest pixel. All the others are partly imputed, and
            # would bring the power of Σ, which is always positive, into the completed counts.
            cl = measure_spectrum(survey, lmax).cl

    converged = _check_convergence(state)
    history = {name: state[name] for name in ("log_cl", "log_mean", "residual")}
    history["converged"] = np.array(converged)
    return Reconstruction(
        mean=mean,
        std=std if imputations > 1 else None,
        draws=draws,
        cl=cl,
        mean_count=float(state["mean_count"][-1]) / depth,
        method="augment",
        parameters=run.parameters,
        diagnostics=history | {"mean_count": state["mean_count"] / depth},
        **labels(survey),
    )


def _check_convergence(state: State) -> bool:
    """Whether the run converged. If it did not, this warns."""
    if variance(state["log_cl"][-1]) > _RUNAWAY:
        message = "the spectrum ran away: mask any pixels with extreme counts, or choose a lower nside."
    elif state["residual"][-1] > _UNCONVERGED:
        message = (
            "the solver is far from converged: raise solver_iterations, or leave step and relaxation unset."
        )
    else:
        return True
    warn(message, ConvergenceWarning)
    return False


def _first_state(problem: Problem, survey: Survey, depth: float, given: dict) -> State:
    """Moment estimates of the parameters, and a first map from the masked counts."""
    sphere = problem.sphere
    clipped = without_spikes(survey)
    measured = measure_spectrum(clipped, sphere.lmax)
    log_cl = bounded(to_gaussian(measured.smooth)) if given["log_cl"] is None else np.array(given["log_cl"])
    log_cl = np.append(0, np.maximum(log_cl[1:], _LEAST_POWER))
    log_mean = -variance(log_cl) / 2 if given["log_mean"] is None else given["log_mean"]
    mean_count = (given["mean_count"] or clipped.mean_count) * depth
    iterations = min(problem.solver["iterations"], _FIRST_ITERATIONS)
    solver: dict = problem.solver | {"iterations": iterations, "history": False}
    first = denoise(
        problem.counts, mean_count, log_cl, log_mean=log_mean, completeness=problem.completeness, **solver
    )
    first.harmonics[0] += log_mean * math.sqrt(4 * math.pi)  # a constant c has a_00 = c √(4π)
    # The relative variance of the density on the scales above lmax, which no imputation has.
    unresolved = measured.white * (1 - sphere.size / sphere.npix) / (1 + variance(measured.smooth))
    return {
        "harmonics": np.broadcast_to(first.harmonics, (given["imputations"], sphere.size)),
        "log_cl": log_cl[None],
        "log_mean": np.array([log_mean]),
        "mean_count": np.array([mean_count]),
        "residual": np.empty(0),
        "unresolved": np.array(unresolved),
    }


def _latest(state: State) -> Parameters:
    return Parameters(state["log_cl"][-1], float(state["log_mean"][-1]), float(state["mean_count"][-1]))


def _updated(state: State, fits: list[Imputation], spectrum_update: str) -> State:
    """The update step: average the imputations' parameters."""
    log_cl = np.mean([fit.parameters.log_cl for fit in fits], axis=0)
    log_mean = np.mean([fit.parameters.log_mean for fit in fits])
    mean_count = np.mean([fit.parameters.mean_count for fit in fits])
    if spectrum_update != "fixed":
        edges = band_edges(len(log_cl) - 1)
        log_cl = fit_bands(state["log_cl"][0], np.maximum(band_powers(log_cl, edges), _LEAST_POWER), edges)
    return state | {
        "harmonics": np.stack([fit.harmonics for fit in fits]),
        "cl": np.mean([fit.cl for fit in fits], axis=0),
        "log_cl": np.vstack([state["log_cl"], log_cl]),
        "log_mean": np.append(state["log_mean"], log_mean),
        "mean_count": np.append(state["mean_count"], mean_count),
        "residual": np.append(state["residual"], max(fit.residual for fit in fits)),
    }


def _combine(state: State, nside: int, pool: Pool) -> tuple[NDArray, NDArray, NDArray]:
    """Rubin's rules: the total variance is the mean within, plus (1 + 1/n) times that between."""
    n = len(state["harmonics"])
    final = _latest(state)
    tasks = [(nside, harmonics, final, float(state["unresolved"])) for harmonics in state["harmonics"]]
    draws = np.empty((n, 12 * nside**2), np.float32)
    total = np.zeros(12 * nside**2)
    for index, (delta, within) in enumerate(pool.map(sky_and_variance, tasks)):
        draws[index] = delta
        total += within / n
    mean = draws.mean(axis=0, dtype=float)
    for draw in draws:
        total += (draw - mean) ** 2 * ((1 + 1 / n) / max(n - 1, 1))
    return mean, np.sqrt(total), draws
