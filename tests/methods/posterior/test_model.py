"""The posterior's blocks, against finite differences and SciPy's distributions."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from galdens import Priors, Survey
from galdens.methods.posterior import build
from galdens.methods.posterior.chain import Plan, warm_up
from galdens.methods.posterior.convergence import shortfall
from galdens.methods.posterior.hmc import Mass, Point, Shear, transition
from galdens.methods.posterior.mixture import Mixture
from galdens.methods.posterior.sample import Sample
from galdens.methods.posterior.tuning import dispersed_start, tune
from galdens.systematics.regression import Fit, linear_terms


def model_of(monkeypatch, samples=1, dtype=np.float64, **options):
    """On surveys with a mask, a template, a dipole and shared small scales."""
    monkeypatch.setattr(build, "Sample", partial(Sample, dtype=dtype))
    rng, fits = np.random.default_rng(0), []
    density = rng.uniform(0.2, 1.8, 192)
    for _ in range(samples):
        weight = np.clip(rng.uniform(-0.3, 1.5, 192), 0, 1)
        counts = rng.poisson(40 * weight * density)
        counts[weight.argmax()] += 700 * (samples == 1)
        survey = Survey(counts, weight, templates={"dust": rng.random(192)})
        fits.append(Fit(survey, linear_terms(survey, dipole=True), 5))
    return build.build_model(fits, Priors(), **{"bend": True, "heavy": True} | options)


def position(model, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=model.size)
    x[model.parameters] = model.guess + 0.2 * x[model.parameters]
    return x


@pytest.mark.parametrize(
    "options", [{}, {"bend": False, "heavy": False}, {"log_cl": np.full(6, 0.01)}, {"samples": 3}]
)
def test_the_gradient_matches_finite_differences(monkeypatch, options):
    model = model_of(monkeypatch, **options)
    assert ("shared" in model.blocks) == ("samples" in options)
    x, steps = position(model, 1), 1e-5 * np.eye(model.size)
    some = np.r_[: len(model.guess), len(model.guess) : model.size : 7]
    numeric = [(model(x + h, True).potential - model(x - h, True).potential) / 2e-5 for h in steps[some]]
    np.testing.assert_allclose(model(x, False).gradient[some], numeric, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("samples", [1, 2])
def test_the_potential_is_the_painted_sky_as_scipy_writes_it(monkeypatch, samples):
    model = model_of(monkeypatch, samples)
    modes, ell = model.blocks["modes"], model.sphere.ell

    def log_density(x):
        canvas = model.paint(x, np.random.default_rng(0))
        scale = modes._matrices(canvas.covariance)[1]
        harmonics = modes.apply(scale, x[modes.where].reshape(samples, -1))
        total = stats.multivariate_normal.logpdf(
            x[model.parameters], model.centre, np.linalg.inv(model.precision)
        )
        total += stats.norm.logpdf(x[modes.where.stop :]).sum() + np.linalg.slogdet(scale)[1][ell].sum()
        for degree, covariance in enumerate(canvas.covariance):
            total += np.sum(stats.multivariate_normal.logpdf(harmonics.T[ell == degree], cov=covariance))
        for i, sample in enumerate(model.samples):
            rate, law = canvas.rate[i] * np.exp(canvas.log_density[i, sample.pixels]), canvas.factor[i].law
            chances = law.weight * stats.nbinom.pmf(sample.counts, law.shape, 1 / (1 + law.scale * rate))
            total += np.log(chances.sum(axis=0)).sum()
        return total

    points = [position(model, seed) for seed in range(4)]
    assert np.ptp([model(x, True).potential + log_density(x) for x in points]) < 1e-4


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-6, 1), st.none() | st.floats(-4, 4), st.floats(0.1, 50), st.integers(0, 60))
def test_the_pixel_factor_has_mean_one_and_obeys_bayes(log_variance, tail, rate, count):
    law = Mixture.of(log_variance, *[tail] * (tail is not None))
    assert law.moments()[0] == pytest.approx(1)
    above, at = law.tails(np.arange(count + 2), np.array([rate]))
    assert above[-1] + at.sum() == pytest.approx(1)
    # E[g | y] = (y + 1) P(y + 1) / (rate P(y)), for any law of g (Robbins's formula).
    constants = law.constants(np.array([count]))
    known = law.given(np.array([float(count)]), np.array([rate]), constants[-1] - constants[0])
    assert known.moments()[0] == pytest.approx((count + 1) * at[-1] / (rate * at[-2]))


def test_hmc_samples_a_known_distribution():
    """The logarithms of gamma variables, at a step so long that many proposals are rejected."""
    shape, rng = np.array([1.0, 2.0, 5.0, 9.0]), np.random.default_rng(0)

    def target(x, full):
        return Point(x, np.exp(x) - shape, float(np.sum(np.exp(x) - shape * x)))

    shear = Shear(slice(1), slice(2, 4), np.array([[0.1, -0.1]]))
    mass = Mass(shape, [(np.array([0, 1]), np.array([[1.0, 0.3], [0.3, 2.0]]))], shear)
    point, draws, accepted = target(np.zeros(4), True), [], []
    for _ in range(6000):
        point, acceptance, *_ = transition(target, point, mass, rng.uniform(2.6, 3.4), 1, rng)
        draws.append(np.exp(point.position))
        accepted.append(acceptance)
    assert 0.3 < np.mean(accepted) < 0.85
    for column, a in zip(np.array(draws)[::15].T, shape, strict=True):
        assert stats.kstest(column, stats.gamma(a).cdf).pvalue > 1e-3


def test_only_early_warm_up_keeps_the_tail_off_its_plateau(monkeypatch):
    model = model_of(monkeypatch, dtype=np.float32)
    near = model.approximate(model.guess, 4)
    start = dispersed_start(model, near, np.random.default_rng(0))
    start[tail := model.blocks["factor 0"].where.stop - 1] = 4
    early, late = (
        warm_up(Plan(model, *tune(near), 0.5, 4, 0, range(first, first + 1)), 0, start.copy()).position[tail]
        for first in (-2, -1)
    )
    assert early <= 0 and late >= 3


def test_the_time_to_convergence_is_that_of_the_worst_quantity():
    rng = np.random.default_rng(0)
    traces = {"0/mean_count": rng.normal(size=(4, 20)), "0/small_scale_variance": rng.normal(size=(4, 20))}
    assert 1 < shortfall(traces) < 4
    traces["0/small_scale_variance"][0] += 10
    assert shortfall(traces) > 8
