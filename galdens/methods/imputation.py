"""What Algorithm 1 does to one imputation, as tasks that any worker can run."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.methods.denoise import denoise
from galdens.methods.texture import impute_counts, restore_power, synthesize_texture
from galdens.spectra.tools import multiplicity, variance
from galdens.sphere.transforms import Sphere

# The texture is held to the estimate where the completeness is at least this share of its maximum.
_HELD = 0.1
# Galaxy surveys have a variance of z near 1 or below. Only a runaway Σ reaches this one.
MAX_VARIANCE = 6.0


@dataclass(frozen=True)
class Problem:
    counts: NDArray[np.float32]
    completeness: NDArray[np.float32]
    solver: dict
    texture_iterations: int
    spectrum_update: str

    @property
    def sphere(self) -> Sphere:
        return Sphere(math.isqrt(self.counts.size // 12), self.solver["lmax"])


class Parameters(NamedTuple):
    log_cl: NDArray[np.float64]
    log_mean: float
    mean_count: float


class Fit(NamedTuple):
    harmonics: NDArray[np.float32]  # of z, scaled so that δ has mean 0
    parameters: Parameters
    cl: NDArray[np.float64]
    residual: float


def impute_and_denoise(
    problem: Problem, current: Parameters, harmonics: NDArray, rng: np.random.Generator
) -> Fit:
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
            new_cl = bounded(_expected_power(sphere, current, fit.harmonics, counts, density))
        new_mean -= (variance(new_cl) - shrunk) / 2

    average = float(counts.mean(dtype=float))
    cl = sphere.power(sphere.analysis(counts / average - 1)) - sphere.area / average
    cl[0] = 0
    harmonics = fit.harmonics.copy()
    harmonics[0] += (log_mean - math.log(scale)) * math.sqrt(4 * math.pi)
    return Fit(
        harmonics, Parameters(new_cl, min(max(new_mean, -10), 0), average), cl, float(fit.residual[-1])
    )


def bounded(log_cl: NDArray) -> NDArray[np.float64]:
    return log_cl / max(1, variance(log_cl) / MAX_VARIANCE)


def _error_spectra(log_cl: NDArray, rates: NDArray, area: float) -> NDArray[np.float64]:
    """The posterior variance of a mode, 1/(1/C_ℓ + rate/Ω), at each expected count: (rates, lmax + 1)."""
    return log_cl / (1 + log_cl * rates[:, None] / area)


def _expected_power(
    sphere: Sphere, current: Parameters, harmonics: NDArray, counts: NDArray, density: NDArray
) -> NDArray[np.float64]:
    """EM's update of Σ: the power of the posterior mean, plus the posterior variance.

    A Newton step first undoes the shrinkage of the chosen γ and λ, so that Σ does not depend on them.
    """
    log_cl, _, mean_count = current
    unshrunk = harmonics + sphere.analysis(counts / mean_count - density)
    gain = log_cl / (log_cl + sphere.area / mean_count)
    rates = mean_count * np.quantile(density[:: max(1, density.size // 5000)], np.arange(0.05, 1, 0.1))
    return gain**2 * sphere.power(unshrunk) + _error_spectra(log_cl, rates, sphere.area).mean(axis=0)


def sky_and_variance(
    nside: int, harmonics: NDArray, current: Parameters, unresolved: float
) -> tuple[NDArray, NDArray]:
    """One imputation's δ, and the variance within it: Laplace's, plus that of the scales above lmax."""
    sphere = Sphere(nside, len(current.log_cl) - 1)
    field = sphere.synthesis(harmonics)
    grid = np.linspace(float(field.min()), float(field.max()) + 1e-6, 256)
    spread = _error_spectra(current.log_cl, current.mean_count * np.exp(grid), sphere.area)
    log_variance = np.sum(spread * multiplicity(sphere.lmax), axis=1) / (4 * np.pi)
    within = np.exp(2 * grid) * ((1 + unresolved) * np.exp(log_variance) - 1)
    nearest = np.rint((field - float(grid[0])) / float(grid[1] - grid[0])).astype(np.uint8)
    return np.maximum(np.expm1(field), np.float32(-1 + 1e-7)), within.astype(np.float32)[nearest]
