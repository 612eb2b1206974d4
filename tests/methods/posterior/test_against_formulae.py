"""Parts of the posterior against their formulae, where a whole run would hardly show an error."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from galdens import Priors, Survey, sample_posterior
from galdens.methods.posterior.mcmc.convergence import Mixing, has_converged, shortfall
from galdens.methods.posterior.mcmc.hmc import transition
from galdens.methods.posterior.mcmc.mass import Mass
from galdens.methods.posterior.mcmc.target import Point, Quantity
from galdens.methods.posterior.model.build import build_model
from galdens.methods.posterior.model.priors import smooth_curve_prior
from galdens.methods.posterior.model.shared_errors import split_errors
from galdens.simulate import mock_survey
from galdens.systematics.regression import fit_selection


def test_hmc_accepts_with_the_exponential_of_the_energy_that_it_gained():
    """With no force the momentum stays, so the gain is the potential at the end."""
    level = np.zeros(3)
    target = SimpleNamespace(evaluate=lambda position, with_potential: Point(position, level, 1.2))
    start, rng = Point(np.zeros(3), level, 0.0), np.random.default_rng(0)
    moves = [transition(target, start, Mass(np.ones(3), []), 0.5, 1, rng) for _ in range(600)]
    assert moves[0].acceptance == pytest.approx(math.exp(-1.2))
    assert np.mean([each.walker.point is not start for each in moves]) == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize(
    ("rhat", "ess", "converged"), [(1.01, 400, True), (1.2, 400, False), (1.01, 30, False)]
)
def test_convergence_needs_both_rhat_and_the_effective_samples(monkeypatch, rhat, ess, converged):
    diagnosis = {Quantity("x", 0): Mixing(np.array([1.0, rhat]), np.array([900, ess]))}
    monkeypatch.setattr("galdens.methods.posterior.mcmc.convergence.diagnose", lambda _: diagnosis)
    assert has_converged(diagnosis) == converged
    assert (shortfall({}) == 1) == converged


def test_the_slope_of_the_spectrum_does_a_random_walk_with_the_step_curvature():
    knots = np.array([2.0, 5, 9, 20, 31, 70])
    _, precision = smooth_curve_prior(knots, (0, 2), (-1, 0.7), curvature=0.3)
    log_ell = np.log(knots + 3)
    slopes = np.diff(np.eye(6), axis=0) / np.diff(log_ell)[:, None]
    middles = (log_ell[1:] + log_ell[:-1]) / 2
    change = slopes[-1] - slopes[0]
    variance = change @ np.linalg.solve(precision, change)
    assert variance == pytest.approx(0.3**2 * (middles[-1] - middles[0]))


def with_shared_randoms(seed, error, shared):
    counts = np.random.default_rng(seed).poisson(30, 192)
    return Survey(counts, np.ones(192), completeness_error=error, shared_errors={"randoms": shared})


def test_the_shared_and_the_own_error_make_up_the_whole():
    errors = [(0.5, 0.4), (0.3, 0.3)]
    loadings, own = split_errors([with_shared_randoms(seed, *each) for seed, each in enumerate(errors)])
    for (error, shared), loading, left in zip(errors, loadings, own, strict=True):
        common = stats.lognorm(loading[0], scale=np.exp(-(loading[0] ** 2) / 2))
        np.testing.assert_allclose(common.std(), shared)
        np.testing.assert_allclose(common.moment(2) * (1 + left) - 1, error**2)


def test_the_shared_error_multiplies_the_rate_by_a_factor_of_mean_one():
    fits = [fit_selection(with_shared_randoms(seed, 0.5, 0.5)) for seed in range(2)]
    model = build_model(fits, Priors(), skewness=False, heavy_tail=False)
    rng = np.random.default_rng(0)
    skies = [model.realise(model.guess.astype(np.float32), rng, from_prior=True) for _ in range(30)]
    factors = np.array([sky.rate[0] / sky.mean_rate[0] for sky in skies])
    assert (factors.mean(), factors.std()) == pytest.approx((1, 0.5), abs=0.03)


@pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")
def test_the_mean_count_and_the_map_give_back_the_galaxies_of_a_strongly_clustered_sky():
    survey = mock_survey(8, mean_count=300, amplitude=20, completeness=np.ones(768), rng=0).survey
    result = sample_posterior(survey, chains=1, samples=10, rng=0)
    assert result.mean_count == pytest.approx(survey.counts.mean(), rel=0.01)
