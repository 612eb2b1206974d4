import warnings
from contextlib import nullcontext

import healpy as hp
import numpy as np
import pytest
from scipy import stats

import galdens
from benchmarks.mocks import glass_mock
from galdens.simulate import galactic_mask
from galdens.spectra import band_powers
from galdens.sphere import Sphere
from galdens.theory import theory_cl
from galdens.validate import calibration, coverage, predictive_check

short = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")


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


@pytest.mark.parametrize(
    ("kind", "warning"),
    [
        ("sub-Poisson", "sub-Poisson.*do not trust"),
        ("empty edge", "latitude"),
        ("hot pixel", "pixel 100 "),
        ("sparse", None),
    ],
)
def test_awkward_counts_are_reported_and_do_not_stall_a_chain(kind, warning):
    survey = awkward_survey(kind)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", galdens.ConvergenceWarning)
        with pytest.warns(galdens.DataWarning, match=warning) if warning else nullcontext():
            result = galdens.sample_posterior(survey, chains=2, samples=40, rng=0)
    assert np.isfinite(result.std).all()
    assert result.draws.min() > -1
    assert result.diagnostics["acceptance"].min() > 0.4
    if kind == "hot pixel":
        assert result.mean.argmax() == 100
    if kind in ("sub-Poisson", "hot pixel"):
        assert not predictive_check(survey, result, rng=0).fits


@short
def test_the_law_is_learnt_and_a_log_normal_sky_stays_log_normal():
    rng, sphere = np.random.default_rng(0), Sphere(16)
    z = sphere.random_field(np.r_[0, 0.1 / np.arange(3, 35) ** 1.3], rng)
    for skew in (0, 0.5):
        counts = rng.poisson(50 * np.exp(z + skew * z**2 / (1 + z**2)) * rng.lognormal(0, 0.15, z.size))
        survey = galdens.Survey(counts, np.ones(z.size))
        found = galdens.sample_posterior(survey, chains=2, samples=30, rng=0).diagnostics["skew"]
        assert abs(found.mean() - skew) < 3 * found.std() < 0.3
    assert "skew" not in galdens.sample_posterior(survey, law="gamma", chains=1, samples=1, rng=0).diagnostics
    pinned = galdens.sample_posterior(survey, priors={"skew": (-0.1, 1e-3)}, chains=1, samples=5, rng=0)
    assert pinned.diagnostics["skew"].mean() == pytest.approx(-0.1, abs=0.01)


@short
@pytest.mark.filterwarnings("ignore::galdens.DataWarning")
def test_hidden_counts_pass_the_check_unless_they_are_sub_poisson():
    options = {"fraction": 0.25, "repeats": 2, "chains": 2, "samples": 25, "rng": 0}
    good, bad = (
        calibration(each, **options)
        for each in (glass_mock(16, 20, seed=0)[0], awkward_survey("sub-Poisson"))
    )
    assert good.fits and stats.kstest(good.quantiles, "uniform").pvalue > 0.01
    assert not bad.fits and "do not trust" in bad.message and "sub-Poisson" in bad.message
