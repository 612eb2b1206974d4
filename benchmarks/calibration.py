"""Simulation-based calibration of the samplers (Talts et al. 2018): python -m benchmarks.calibration

Each trial draws a mock from the model's own priors, observes it, and runs the whole sampler, warm-up
included. If the sampler is exact, the rank of each true quantity among its draws is uniform.
"""

import argparse
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from benchmarks.report import header, row
from galdens import Priors, Survey
from galdens.methods.posterior.mcmc.driver import Driver, Schedule
from galdens.methods.posterior.mcmc.target import Quantity
from galdens.methods.posterior.model.assembly import Model
from galdens.methods.posterior.model.build import assemble
from galdens.methods.posterior.model.first_guess import FirstGuess
from galdens.methods.posterior.model.tracer import Tracer
from galdens.methods.posterior.settings import SAMPLERS
from galdens.runtime.seeds import seed_of
from galdens.runtime.workers import Pool
from galdens.sphere import Sphere
from galdens.systematics.regression import Fit, linear_terms

# Narrower than the defaults, which allow fields too wild to simulate.
PRIORS = Priors(
    log_power=(math.log(0.01), 0.5),
    slope=(-1.0, 0.5),
    curvature=0.5,
    log_variance=(math.log(0.15), 0.6),
    log_count=0.3,
    coefficient=0.2,
    correlation=1.0,
)
SPHERE = Sphere(4)
MEAN_COUNT = 8.0
THINNING = 3  # iterations between the draws that are ranked, which must be nearly independent
RAMP = np.clip(np.linspace(-0.5, 1.5, SPHERE.npix), 0, 1)  # the completeness: masked, partial and full


class Trial(NamedTuple):
    """Each quantity's true value, and its draws."""

    truth: dict[str, float]
    draws: dict[str, NDArray]


def model_of(surveys: list[Survey]) -> Model:
    """Every block of the model, from a first guess that owes nothing to the counts."""
    count = len(surveys)
    multipoles = SPHERE.lmax + 1
    tracers = [Tracer(survey, SPHERE, MEAN_COUNT) for survey in surveys]
    guess = FirstGuess(
        cl=np.ones((count, multipoles)),
        information=[np.zeros(multipoles)] * count,  # so the spectra start at the prior's centre
        field_variance=np.full(count, 0.1),
        factor_variance=np.full(count, 0.15),
        precision=[tracer.rate / (1 + 0.15 * tracer.rate) for tracer in tracers],
        correlation=np.tile(np.eye(count), (multipoles, 1, 1)) if count > 1 else None,
        loadings=np.full((count, 1 if count > 1 else 0), 0.2),
    )
    fits = [Fit(survey, linear_terms(survey)) for survey in surveys]
    return assemble(tracers, fits, guess, PRIORS, skewness=True, heavy_tail=True)


def quantities(trace: dict[Quantity, NDArray], deltas: NDArray) -> dict[str, NDArray]:
    """What is ranked, from a trace and each tracer's δ, (n, ..., npix)."""
    found = {
        "first band": trace[Quantity("band_power", 0)][..., 0],
        "last band": trace[Quantity("band_power", 0)][..., -1],
        "small-scale variance": trace[Quantity("small_scale_variance", 0)],
        "skewness parameter": trace[Quantity("skew", 0)],
        "skewness of the small scales": trace[Quantity("tail", 0)],
        "a template's β": trace[Quantity("terms", 0)][..., 0],
        "δ, masked": deltas[0][..., 0],
        "δ, half observed": deltas[0][..., SPHERE.npix // 2],
        "δ, observed": deltas[0][..., -1],
        "rms of δ": deltas[0].std(axis=-1),
    }
    if len(deltas) > 1:
        found["the fields' correlation"] = trace[Quantity("correlation", None)][..., 0, 0]
        found["mean of δ₀ δ₁"] = (deltas[0] * deltas[1]).mean(axis=-1)
    return found


def run_trial(
    seed: int, *, sampler: str = "auto", wrong: bool = False, count: int = 1, samples: int = 60
) -> Trial:
    """One mock and its posterior. The `wrong` likelihood applies the completeness twice."""
    rng = np.random.default_rng(seed)
    npix = SPHERE.npix
    templates = {"dust": np.cos(np.arange(npix) / 20)}
    surveys = [Survey(np.ones(npix), np.roll(RAMP, 70 * i), templates=templates) for i in range(count)]

    prior = model_of(surveys)
    parameters = rng.multivariate_normal(prior.prior_centre, np.linalg.inv(prior.prior_precision))
    mock = prior.realise(parameters, rng, from_prior=True)
    density = np.exp(mock.log_density) * [factor.mixture.draw(npix, rng) for factor in mock.factors]
    truth = quantities(mock.trace, density / density.mean(axis=1, keepdims=True) - 1)
    for i, survey in enumerate(surveys):
        counts = np.zeros(npix)
        counts[survey.observed] = rng.poisson(mock.rate[i] * density[i, survey.observed])
        completeness = survey.completeness**2 if wrong else survey.completeness
        surveys[i] = replace(survey, counts=counts, completeness=completeness)

    schedule = Schedule(
        chains=1,
        warmup=16,
        samples=samples,
        max_samples=samples,
        draws=samples,
        max_steps=8,
        stop_early=False,
    )
    with Pool(1, 1, None) as pool:
        driver = Driver(model_of(surveys), SAMPLERS[sampler], schedule, seed_of(rng), pool)
        driver.run()
        traces = {quantity: chains[0] for quantity, chains in driver.state.samples.traces.items()}
        drawn = quantities(traces, driver.take_maps())
    return Trial(truth, {name: values[THINNING - 1 :: THINNING] for name, values in drawn.items()})


def p_values(trials: list[Trial], narrowing: float = 1) -> dict[str, float]:
    """The p-value of each quantity's ranks. `narrowing` first makes the posterior that many times too narrow.

    Kolmogorov-Smirnov's test sees a bias, but hardly a wrong width. The sum of the squared normal scores,
    which is χ², sees that. The p-value is twice the lesser of the two (Bonferroni).
    """
    rng = np.random.default_rng(0)
    found = {}
    for name in trials[0].truth:
        truth = np.array([trial.truth[name] for trial in trials])
        draws = np.array([trial.draws[name] for trial in trials])
        centre = np.median(draws, axis=1, keepdims=True)
        draws = centre + (draws - centre) / narrowing
        below = np.sum(draws < truth[:, None], axis=1)
        ranks = (below + rng.random(len(trials))) / (draws.shape[1] + 1)

        of_place = stats.kstest(ranks, "uniform").pvalue
        too_wide = stats.chi2.cdf(np.sum(stats.norm.ppf(ranks) ** 2), len(ranks))
        of_width = 2 * min(too_wide, 1 - too_wide)
        found[name] = min(1, 2 * min(of_place, of_width))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    number = parser.parse_args().trials
    one = [run_trial(seed) for seed in range(number)]
    columns = {
        "one tracer": p_values(one),
        "one tracer, HMC": p_values([run_trial(seed, sampler="hmc") for seed in range(number)]),
        "two tracers": p_values([run_trial(seed, count=2) for seed in range(number // 2)]),
        "errors halved": p_values(one, narrowing=2),
        "a wrong likelihood": p_values([run_trial(seed, wrong=True) for seed in range(number // 4)]),
    }
    header("p-value of", *columns)
    for name in columns["two tracers"]:
        row(name, *(f"{each[name]:.2g}" if name in each else "" for each in columns.values()))


if __name__ == "__main__":
    main()
