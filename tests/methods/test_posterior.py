import warnings

import healpy as hp
import numpy as np
import pytest

import galdens
from benchmarks.calibration import p_values
from benchmarks.mocks import glass_mock
from galdens.simulate import galactic_mask
from galdens.spectra import band_powers
from galdens.theory import theory_cl
from galdens.validate import coverage, predictive_check

short = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")


def test_calibration_passes_and_fails_a_wrong_likelihood():
    assert p_values(30, samples=28).min() > 1e-3
    assert p_values(30, samples=28, wrong=True).min() < 1e-3


@pytest.mark.filterwarnings("error::galdens.ConvergenceWarning")
def test_a_default_run_converges_and_its_errors_hold():
    survey, truth = glass_mock(32, 10, seed=5)
    result, seen = galdens.sample_posterior(survey, rng=0), survey.observed
    assert result.diagnostics["rhat"].max() < 1.05
    assert result.diagnostics["ess"].min() >= 100
    assert result.draws.shape == (50, 12288)
    covered = coverage(result, truth)
    assert 0.87 < covered[seen].mean() < 0.93
    assert 0.87 < covered[~seen].mean() < 0.93
    assert np.mean(result.draws.var(axis=0, ddof=1) / result.std**2) == pytest.approx(1, abs=0.05)
    assert np.std(result.mean - truth) < np.std(galdens.wiener_filter(survey).mean - truth)

    edges = [10, 24, 44, 65]
    true_bands = band_powers(hp.anafast(truth), edges)
    np.testing.assert_allclose(band_powers(result.cl, edges), true_bands, rtol=0.15)
    low, high = result.cl_interval(0.99, edges=edges)
    assert np.all((low < true_bands) & (true_bands < high))
    assert predictive_check(survey, result, rng=0).fits


def test_a_short_run_warns_with_the_remedy():
    with pytest.warns(galdens.ConvergenceWarning, match="raise samples"):
        result = galdens.sample_posterior(glass_mock(8, 10, seed=0)[0], warmup=12, samples=10, rng=0)
    assert len(result.draws) == 40


@short
def test_a_fixed_spectrum_sets_the_power_in_the_mask():
    survey, _ = glass_mock(16, 5, "quarter", seed=0)
    cl = theory_cl("2mass-xsc", 32, nside=16)
    right, low = (galdens.sample_posterior(survey, cl=cl * k, chains=2, samples=20, rng=0) for k in (1, 0.05))
    assert band_powers(right.cl, [4, 16])[0] == pytest.approx(band_powers(cl, [4, 16])[0], rel=0.3)
    assert band_powers(low.cl, [4, 16])[0] < 0.6 * band_powers(cl, [4, 16])[0]


def awkward_survey(kind):
    survey, _ = glass_mock(16, 4, seed=1)
    counts, weight, rng = survey.counts.copy(), survey.completeness, np.random.default_rng(0)
    if kind == "sub-Poisson":
        counts = rng.binomial(8, 0.5, counts.size)
    elif kind == "empty edge":
        counts[galactic_mask(16, 18) == 0] = 0
    elif kind == "hot pixel":
        counts[100] = 5000
    else:
        counts = rng.binomial(counts, 0.01)
    return galdens.Survey(counts, weight)


@pytest.mark.parametrize("kind", ["sub-Poisson", "empty edge", "hot pixel", "sparse"])
def test_awkward_counts_do_not_stall_a_chain(kind):
    survey = awkward_survey(kind)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", galdens.ConvergenceWarning)
        result = galdens.sample_posterior(survey, chains=2, samples=40, rng=0)
    assert np.isfinite(result.std).all()
    assert result.draws.min() > -1
    assert result.diagnostics["acceptance"].min() > 0.4
    if kind == "hot pixel":
        assert result.mean.argmax() == 100
    if kind in ("sub-Poisson", "hot pixel"):
        assert not predictive_check(survey, result, rng=0).fits
