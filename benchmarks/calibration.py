"""Simulation-based calibration of the sampler (Talts et al. 2018): python -m benchmarks.calibration

Each trial draws skies from the model's own priors, observes them, and runs the whole sampler, warm-up
included. If the sampler is exact, the rank of each true quantity among its draws is uniform.
"""

import argparse
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from benchmarks.report import header, row
from galdens import Priors, Survey
from galdens.methods.posterior.bend import Bend
from galdens.methods.posterior.correlation import Correlation
from galdens.methods.posterior.factor import Factor
from galdens.methods.posterior.model import Block, Model
from galdens.methods.posterior.modes import Modes
from galdens.methods.posterior.sample import Sample
from galdens.methods.posterior.sampler import Sampler
from galdens.methods.posterior.selection import Selection
from galdens.methods.posterior.shared import Shared
from galdens.methods.posterior.spectrum import Spectrum
from galdens.methods.resume import Resumable
from galdens.runtime.workers import Pool
from galdens.sphere import Sphere
from galdens.systematics.regression import Fit, linear_terms

# Narrower than the defaults, which allow skies too wild to simulate.
PRIORS = Priors(
    log_power=(math.log(0.01), 0.5),
    slope=(-1.0, 0.5),
    curvature=0.5,
    log_variance=(math.log(0.15), 0.6),
    log_count=0.3,
    coefficient=0.2,
    correlation=1.0,
)
SPHERE, MEAN_COUNT, THINNING = Sphere(4), 8.0, 4
RAMP = np.clip(np.linspace(-0.5, 1.5, SPHERE.npix), 0, 1)


def model_of(surveys: list[Survey]) -> Model:
    """Every block of `build_model`, but with priors that owe nothing to the counts."""
    count, lmax = len(surveys), SPHERE.lmax
    samples = [Sample(survey, SPHERE, MEAN_COUNT) for survey in surveys]
    blocks: list[Block] = [Spectrum(np.ones((count, lmax + 1)), [np.zeros(lmax + 1)] * count, PRIORS)]
    blocks += [Correlation(np.tile(np.eye(count), (lmax + 1, 1, 1)), PRIORS)] if count > 1 else []
    blocks.append(Modes(SPHERE, samples, [sample.rate / (1 + 0.15 * sample.rate) for sample in samples]))
    blocks += [Bend(i, 0.1, PRIORS) for i in range(count)]
    blocks += [Shared(samples, np.full((count, 1), 0.2))] if count > 1 else []
    blocks.append(Selection(samples, [Fit(s, linear_terms(s)) for s in surveys], [0] * count, PRIORS))
    blocks += [Factor(i, sample, 0.15, PRIORS, heavy=True) for i, sample in enumerate(samples)]
    return Model(SPHERE, samples, blocks)


def quantities(trace: dict[str, NDArray], deltas: NDArray) -> dict[str, NDArray]:
    """What is ranked, from a trace and each sample's δ, (n, ..., npix)."""
    found = {
        "first band": trace["0/band_power"][..., 0],
        "last band": trace["0/band_power"][..., -1],
        "small-scale variance": trace["0/small_scale_variance"],
        "skew": trace["0/skew"],
        "tail": trace["0/tail"],
        "a template's β": trace["0/terms"][..., 0],
        "δ, masked": deltas[0][..., 0],
        "δ, half seen": deltas[0][..., SPHERE.npix // 2],
        "δ, observed": deltas[0][..., -1],
        "rms of δ": deltas[0].std(axis=-1),
    }
    if len(deltas) > 1:
        found["the fields' correlation"] = trace["all/correlation"][..., 0, 0]
        found["mean of δ₀ δ₁"] = (deltas[0] * deltas[1]).mean(axis=-1)
    return found


def ranks(seed: int, *, wrong: bool = False, count: int = 1, samples: int = 60) -> dict[str, float]:
    """One trial's ranks, spread over (0, 1). The `wrong` likelihood applies the completeness twice."""
    rng, npix = np.random.default_rng(seed), SPHERE.npix
    templates = {"dust": np.cos(np.arange(npix) / 20)}
    surveys = [Survey(np.ones(npix), np.roll(RAMP, 70 * i), templates=templates) for i in range(count)]
    prior = model_of(surveys)
    canvas = prior.paint(
        rng.multivariate_normal(prior.centre, np.linalg.inv(prior.precision)), rng, fresh=True
    )
    density = np.exp(canvas.log_density) * [canvas.factor[i].law.draw(npix, rng) for i in range(count)]
    for i, survey in enumerate(surveys):
        counts = np.zeros(npix)
        counts[survey.observed] = rng.poisson(canvas.rate[i] * density[i, survey.observed])
        surveys[i] = replace(survey, counts=counts, completeness=survey.completeness ** (1 + wrong))

    options = {"chains": 1, "warmup": 16, "samples": samples, "draws": samples, "max_steps": 8}
    with Pool(1, 1, None) as pool:
        sampler = Sampler(model_of(surveys), Resumable(None, "posterior", surveys, options, rng), pool)
        sampler.sample(None)
        drawn = quantities({key: each[0] for key, each in sampler.traces.items()}, sampler.realise())
    truth = quantities(canvas.trace, density / density.mean(axis=1, keepdims=True) - 1)
    thinned = {name: values[THINNING - 1 :: THINNING] for name, values in drawn.items()}
    return {
        name: (np.sum(each < truth[name]) + rng.random()) / (len(each) + 1) for name, each in thinned.items()
    }


def p_values(trials: int, **options: int) -> dict[str, float]:
    """The Kolmogorov-Smirnov p-value of each quantity's ranks against the uniform distribution."""
    table = [ranks(seed, **options) for seed in range(trials)]
    return {name: stats.kstest([each[name] for each in table], "uniform").pvalue for name in table[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    trials = parser.parse_args().trials
    columns = p_values(trials), p_values(trials // 4, wrong=True), p_values(trials // 2, count=2)
    header("quantity", "p, one sample", "p, a wrong likelihood", "p, two samples")
    for name in columns[-1]:
        row(name, *(f"{each[name]:.2g}" if name in each else "" for each in columns))


if __name__ == "__main__":
    main()
