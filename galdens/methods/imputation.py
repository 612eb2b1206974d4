"""What Algorithm 1 does to one imputation, as tasks that any worker can run."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.methods.denoise import denoise
from galdens.methods.texture import LARGEST_LOG_DENSITY, impute_counts, restore_power, synthesize_texture
from galdens.spectra.tools import multiplicity, variance
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey

# The texture is held to the estimate where the completeness is at least this share of its maximum.
_HELD = 0.1
# Galaxy surveys have a variance of z near 1 or below. Only a runaway Σ reaches this one, or these limits.
MAX_VARIANCE = 6.0
_LOG_DENSITY_LIMIT = 30
_LEAST_LOG_MEAN = -10

# A mode's posterior variance is averaged over these quantiles of the density, from about this many pixels.
_DENSITY_QUANTILES = np.arange(0.05, 1, 0.1)
_QUANTILE_PIXELS = 5000
_GRID = 256  # values of z at which the variance within an imputation is tabulated: one byte a pixel
_LEAST_DELTA = np.float32(-1 + 1e-7)  # single precision would round the emptiest pixels to -1


@dataclass(frozen=True)
class Problem:
    """The data, and the settings that every imputation has in common."""

    counts: NDArray[np.float32]
    completeness: NDArray[np.float32]
    completeness_error: NDArray[np.float32] | None  # None without weights or randoms
    solver: dict  # the keywords of `denoise`
    texture_iterations: int
    spectrum_update: str

    @classmethod
    def of(
        cls, survey: Survey, depth: float, solver: dict, texture_iterations: int, spectrum_update: str
    ) -> "Problem":
        """That of a survey, whose completeness is taken relative to `depth`."""
        error = None
        if survey.completeness_error.any():
            error = survey.completeness_error.astype(np.float32)
        return cls(
            counts=survey.counts.astype(np.float32),
            completeness=(survey.completeness / depth).astype(np.float32),
            completeness_error=error,
            solver=solver,
            texture_iterations=texture_iterations,
            spectrum_update=spectrum_update,
        )

    @property
    def sphere(self) -> Sphere:
        """The transforms."""
        return Sphere(math.isqrt(self.counts.size // 12), self.solver["lmax"])


class Parameters(NamedTuple):
    """The paper's Σ, μ and m̄."""

    log_cl: NDArray[np.float64]
    log_mean: float
    mean_count: float


class Imputation(NamedTuple):
    """One completed sky, denoised, and what it says of the parameters."""

    harmonics: NDArray[np.float32]  # of z, scaled so that δ has mean 0
    parameters: Parameters
    cl: NDArray[np.float64]  # of the completed counts, less their shot noise
    residual: float  # of the solver


def impute_and_denoise(
    problem: Problem, current: Parameters, harmonics: NDArray, rng: np.random.Generator
) -> Imputation:
    """One imputation's E-step and M-step."""
    sphere = problem.sphere
    texture = _texture(problem, current, harmonics, rng)
    counts = _completed_counts(problem, current, texture, rng)
    fit = denoise(
        counts, current.mean_count, current.log_cl, log_mean=current.log_mean, history=False, **problem.solver
    )

    density = np.exp(fit.log_density.clip(-_LOG_DENSITY_LIMIT, _LOG_DENSITY_LIMIT))
    level = float(density.mean(dtype=float))  # m̄ and μ are degenerate: δ has mean 0, and m̄ takes the rest
    log_mean = float(fit.log_density.mean(dtype=float)) - math.log(level)
    denoised_cl = sphere.power(fit.harmonics)
    denoised_cl[0] = 0
    if problem.spectrum_update == "printed":
        log_cl = denoised_cl
    elif problem.spectrum_update == "em":
        log_cl = bounded(_expected_power(sphere, current, fit.harmonics, counts, density))
    else:
        log_cl = current.log_cl
    added_variance = variance(log_cl) - variance(denoised_cl)
    log_mean -= added_variance / 2  # so that the added power keeps the mean density
    log_mean = min(max(log_mean, _LEAST_LOG_MEAN), 0)

    mean_count = float(counts.mean(dtype=float))
    cl = sphere.power(sphere.analysis(counts / mean_count - 1)) - sphere.area / mean_count
    cl[0] = 0
    harmonics = fit.harmonics.copy()
    harmonics[0] += (current.log_mean - math.log(level)) * math.sqrt(4 * math.pi)
    return Imputation(harmonics, Parameters(log_cl, log_mean, mean_count), cl, float(fit.residual[-1]))


def _texture(problem: Problem, current: Parameters, harmonics: NDArray, rng: np.random.Generator) -> NDArray:
    """The E-step's first half: a map z (npix,) with the spectrum Σ that agrees with the last estimate."""
    sphere = problem.sphere
    held = problem.completeness >= _HELD
    field = sphere.synthesis(harmonics)
    if problem.spectrum_update != "printed":
        field = restore_power(field, held, current.log_cl, lmax=sphere.lmax, rng=rng)
    return synthesize_texture(
        field,
        held,
        current.log_cl,
        log_mean=current.log_mean,
        iterations=problem.texture_iterations,
        lmax=sphere.lmax,
        rng=rng,
    )


def _completed_counts(
    problem: Problem, current: Parameters, texture: NDArray, rng: np.random.Generator
) -> NDArray:
    """The E-step's second half: the counts of a complete survey."""
    counts = problem.counts
    completeness = problem.completeness
    if problem.completeness_error is not None:
        rate = current.mean_count * np.exp(np.minimum(texture, LARGEST_LOG_DENSITY))
        completeness = _draw_completeness(counts, completeness, problem.completeness_error, rate, rng)
        # Where that is above 1, the pixel has seen more galaxies than a complete one would.
        counts = rng.binomial(counts.astype(np.int64), 1 / np.maximum(completeness, 1)).astype(counts.dtype)
    return impute_counts(counts, completeness, texture, current.mean_count, rng=rng)


def _draw_completeness(
    counts: NDArray, completeness: NDArray, error: NDArray, rate: NDArray, rng: np.random.Generator
) -> NDArray:
    """The true completeness w ε, as one more missing datum, given the `rate` of a complete pixel.

    With a gamma prior of mean 1 and variance e², ε | y ~ Gamma(1 / e² + y) / (1 / e² + w · rate).
    """
    uncertain = np.flatnonzero(error)
    shape = 1 / error[uncertain].astype(float) ** 2
    factor = rng.standard_gamma(shape + counts[uncertain]) / (
        shape + completeness[uncertain] * rate[uncertain]
    )
    drawn = completeness.copy()
    drawn[uncertain] *= factor
    return drawn


def bounded(log_cl: NDArray) -> NDArray[np.float64]:
    """The spectrum, scaled down if its variance is above `MAX_VARIANCE`."""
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
    rates = mean_count * np.quantile(density[:: max(1, density.size // _QUANTILE_PIXELS)], _DENSITY_QUANTILES)
    return gain**2 * sphere.power(unshrunk) + _error_spectra(log_cl, rates, sphere.area).mean(axis=0)


def sky_and_variance(
    nside: int, harmonics: NDArray, current: Parameters, unresolved: float
) -> tuple[NDArray, NDArray]:
    """One imputation's δ, and the variance within it: Laplace's, plus that of the scales above lmax."""
    sphere = Sphere(nside, len(current.log_cl) - 1)
    field = sphere.synthesis(harmonics)
    grid = np.linspace(float(field.min()), float(field.max()) + 1e-6, _GRID)  # a flat field has a width too
    spread = _error_spectra(current.log_cl, current.mean_count * np.exp(grid), sphere.area)
    log_variance = np.sum(spread * multiplicity(sphere.lmax), axis=1) / (4 * np.pi)
    within = np.exp(2 * grid) * ((1 + unresolved) * np.exp(log_variance) - 1)
    nearest = np.rint((field - float(grid[0])) / float(grid[1] - grid[0])).astype(np.uint8)
    return np.maximum(np.expm1(field), _LEAST_DELTA), within.astype(np.float32)[nearest]
