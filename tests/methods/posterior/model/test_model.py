"""The posterior's blocks, against finite differences and SciPy's distributions."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from galdens import Priors, Survey
from galdens.methods.posterior.mcmc.chain import Chain, dispersed_start, warm_up
from galdens.methods.posterior.mcmc.hmc import Hmc
from galdens.methods.posterior.mcmc.sampler import Phase, Plan
from galdens.methods.posterior.model import build
from galdens.methods.posterior.model.assembly import Model
from galdens.methods.posterior.model.block import Evaluation
from galdens.methods.posterior.model.gamma_mixture import GammaMixture
from galdens.methods.posterior.model.kernels import multiply_modes
from galdens.methods.posterior.model.tracer import Tracer
from galdens.systematics.regression import Fit, linear_terms


def model_of(monkeypatch, tracers=1, dtype=np.float64, error=0.0, shared=0.0, **options):
    """On surveys with a mask, a template, a dipole and shared small scales."""
    monkeypatch.setattr(build, "Tracer", partial(Tracer, dtype=dtype))
    rng, fits = np.random.default_rng(0), []
    density = rng.uniform(0.2, 1.8, 192)
    for _ in range(tracers):
        weight = np.clip(rng.uniform(-0.3, 1.5, 192), 0, 1)
        counts = rng.poisson(40 * weight * density)
        counts[weight.argmax()] += 700 * (tracers == 1)
        errors = {"completeness_error": error, "shared_errors": {"randoms": shared} if shared else {}}
        survey = Survey(counts, weight, templates={"dust": rng.random(192)}, **errors)
        fits.append(Fit(survey, linear_terms(survey, dipole=True), 5))
    return build.build_model(fits, Priors(), **{"skewness": True, "heavy_tail": True} | options)


def position(model, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=model.size)
    x[model.parameters] = model.guess + 0.2 * x[model.parameters]
    return x


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"skewness": False, "heavy_tail": False},
        {"fixed_cl": np.full(6, 0.01)},
        {"tracers": 3},
        {"error": np.linspace(0.05, 0.4, 192)},
        {"tracers": 2, "error": np.linspace(0.15, 0.4, 192), "shared": 0.1},
    ],
)
def test_the_gradient_matches_finite_differences(monkeypatch, options):
    model = model_of(monkeypatch, **options)
    assert ("shared small scales" in model.blocks) == ("tracers" in options)
    assert ("shared errors" in model.blocks) == ("shared" in options)
    assert (len(model.blocks["likelihood 0"].groups) > 1) == ("error" in options)
    x = position(model, 1)
    some = np.r_[: len(model.guess), len(model.guess) : model.size : 7]

    def difference(step):
        above, below = (model.evaluate(x + each, with_potential=True).potential for each in (step, -step))
        return above - below

    # U is rounded to about 1e-10, which a step of 1e-5 would turn into an error of 1e-5 in the gradient.
    # A fourth-order formula allows a longer step.
    steps = 1e-3 * np.eye(model.size)[some]
    numeric = [(8 * difference(step) - difference(2 * step)) / 12e-3 for step in steps]
    np.testing.assert_allclose(
        model.evaluate(x, with_potential=False).gradient[some], numeric, rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("tracers", [1, 2])
def test_the_potential_is_the_realised_sky_as_scipy_writes_it(monkeypatch, tracers):
    model = model_of(monkeypatch, tracers)
    modes, ell = model.blocks["modes"], model.sphere.ell

    def log_density(x):
        sky = model.realise(x, np.random.default_rng(0))
        scale = modes.matrices(sky.covariance).scale
        harmonics = multiply_modes(scale, x[modes.where].reshape(tracers, -1))
        total = stats.multivariate_normal.logpdf(
            x[model.parameters], model.prior_centre, np.linalg.inv(model.prior_precision)
        )
        total += stats.norm.logpdf(x[modes.where.stop :]).sum() + np.linalg.slogdet(scale)[1][ell].sum()
        for degree, covariance in enumerate(sky.covariance):
            total += np.sum(stats.multivariate_normal.logpdf(harmonics.T[ell == degree], cov=covariance))
        for i, tracer in enumerate(model.tracers):
            rate, mixture = sky.rate[i] * np.exp(sky.log_density[i, tracer.pixels]), sky.factors[i].mixture
            chances = mixture.weight * stats.nbinom.pmf(
                tracer.counts, mixture.shape, 1 / (1 + mixture.scale * rate)
            )
            total += np.log(chances.sum(axis=0)).sum()
        return total

    points = [position(model, seed) for seed in range(4)]
    assert np.ptp([model.evaluate(x, with_potential=True).potential + log_density(x) for x in points]) < 1e-4


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-6, 1), st.none() | st.floats(-4, 4), st.floats(0.1, 50), st.integers(0, 60))
def test_the_small_scale_factor_has_mean_one_and_its_probabilities_add_up(log_variance, tail, rate, count):
    mixture = GammaMixture.of(log_variance, *[tail] * (tail is not None))
    assert mixture.moments()[0] == pytest.approx(1)
    above, at = mixture.tails(np.arange(count + 2), np.array([rate]))
    assert above[-1] + at.sum() == pytest.approx(1)


@pytest.mark.parametrize("error", [0.0, 0.3])
def test_the_density_given_the_counts_is_that_of_rejection_sampling(monkeypatch, error):
    """Draw g and the error of the completeness from their priors, and keep what gives the pixel's count."""
    model = model_of(monkeypatch, dtype=np.float32, error=np.full(192, error))
    x = position(model, 0).astype(np.float32)
    x[model.blocks["likelihood 0"].where] = np.log(0.2), 2
    rng = np.random.default_rng(0)
    sky = model.realise(x, rng)
    factor = sky.factors[0]
    tracer = factor.tracer
    smooth = np.exp(sky.log_density[0, tracer.pixels])
    rate = sky.rate[0] * smooth
    place = np.argmin(np.abs(tracer.counts - 2 * rate) + 99 * (rate < 3) + 99 * (rate > 20))

    size = 2_000_000
    weight, shape, scale = (each[:, 0] for each in factor.mixture)
    component = rng.choice(2, size, p=weight)
    g = rng.gamma(shape[component], scale[component])
    epsilon = np.ones(size)
    if error:
        k = shape[component]
        seen = k / (1 + error**2 * (k + 1))
        epsilon = k / seen * rng.beta(seen, k - seen)
        assert epsilon.mean() == pytest.approx(1, rel=0.01) and epsilon.std() == pytest.approx(
            error, rel=0.01
        )
    kept = smooth[place] * g[rng.poisson(rate[place] * g * epsilon) == tracer.counts[place]]

    pixel = tracer.pixels[place]
    moments = factor.density_moments(sky)[:, pixel]
    np.testing.assert_allclose(moments, [kept.mean(), np.mean(kept**2)], rtol=0.02)
    drawn = [factor.draw_density(sky)[pixel] for _ in range(1000)]
    assert stats.ks_2samp(drawn, kept).pvalue > 1e-3


def test_only_early_warm_up_keeps_the_tail_off_its_plateau(monkeypatch):
    model = model_of(monkeypatch, dtype=np.float32)
    curvature = model.approximate(model.guess, 4)
    start = dispersed_start(model, curvature, np.random.default_rng(0))
    tail = model.blocks["likelihood 0"].where.stop - 1
    start[tail] = 4
    tuning = Hmc().tune(model, curvature, np.ones(len(model.guess)))
    plan = partial(
        Plan, target=model, sampler=Hmc(), tuning=tuning, step=0.5, max_steps=4, seed=0, restarts=0
    )
    early = plan(phase=Phase.EARLY_WARM_UP, iterations=range(2, 1, -1))
    late = plan(phase=Phase.LATE_WARM_UP, iterations=range(1, 0, -1))
    assert warm_up(early, 0, Chain(start.copy())).chain.position[tail] <= 0
    assert warm_up(late, 0, Chain(start.copy())).chain.position[tail] >= 3


def test_blocks_out_of_order_are_refused(monkeypatch):
    model = model_of(monkeypatch)
    spectrum, modes, skewness, mean_rate, likelihood = model.blocks.values()
    with pytest.raises(ValueError, match=r"'skewness 0' .* must come before 'mean rate'"):
        Model(model.sphere, model.tracers, [spectrum, modes, mean_rate, skewness, likelihood])
    with pytest.raises(ValueError, match="one name"):
        Model(model.sphere, model.tracers, [spectrum, modes, skewness, skewness, mean_rate, likelihood])


def test_the_transform_gains_nothing_from_a_shift_of_the_observed_sky(monkeypatch):
    model = model_of(monkeypatch)
    z = np.random.default_rng(0).normal(size=len(model.tracers[0].pixels))

    def transformed(field):
        evaluation = Evaluation(with_potential=False)
        evaluation.log_rate = [field]
        model.blocks["skewness 0"].forward(np.array([0.8]), evaluation)
        return evaluation.log_rate[0]

    np.testing.assert_allclose(transformed(z + 0.5), transformed(z) + 0.5)
