"""Templates, the dipole and the test for trends, on skies whose contamination is known."""

from dataclasses import replace

import numpy as np
import pytest

import galdens
from benchmarks.mocks import glass_mock
from galdens.frames import to_angles, to_vectors
from galdens.methods.registry import METHODS
from galdens.spectra import band_powers, map_spectrum
from galdens.sphere import angles
from galdens.systematics.regression import fit_selection, selection_map
from galdens.validate import cross_validate, predictive_check, trends, usual_templates

pytestmark = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning", "error::galdens.DataWarning")

DEPTH = usual_templates(16, "galactic")["ecliptic_latitude"]
DIPOLE = np.array([0.06, -0.08, 0.1])
SHORT = {"chains": 2, "samples": 25, "rng": 0}


def sky(log_selection=-0.005 * DEPTH, seed=0, **templates):
    survey, truth = glass_mock(16, 300, seed=seed, power=0.1)
    counts = np.random.default_rng(seed).poisson(
        300 * survey.completeness * (1 + truth) * np.exp(log_selection)
    )
    return replace(survey, counts=counts, templates=templates), truth


def large_scales(cl):
    return band_powers(cl, [2, 10])[0]


@pytest.mark.filterwarnings("error::galdens.ConvergenceWarning")
def test_the_posterior_marginalises_a_template_and_a_dipole():
    theta, phi = np.degrees(angles(16))
    survey, truth = sky(to_vectors(phi, 90 - theta) @ DIPOLE - 0.005 * DEPTH, depth=DEPTH)
    result = galdens.sample_posterior(survey, dipole=True, rng=0)
    beta, dipole = result.coefficients["depth"], result.coefficients["dipole"]
    assert abs(beta.mean() + 0.005) < 3 * beta.std() < 0.001
    assert np.all(np.abs(dipole.mean(axis=0) - DIPOLE) < 3 * dipole.std(axis=0))
    assert result.dipole.level(*to_angles(DIPOLE)) < 0.995 and result.dipole.radius() < 15
    assert result.diagnostics["terms_ess"].min() >= 100
    assert result.selection[survey.observed].mean() == pytest.approx(1)
    np.testing.assert_allclose(np.ptp(np.log(result.selection) + 0.005 * DEPTH), 0, atol=0.1)
    assert large_scales(result.cl) == pytest.approx(large_scales(map_spectrum(truth)), rel=0.3)
    assert predictive_check(survey, result, rng=0).fits


@pytest.mark.parametrize("method", METHODS)
def test_no_method_ignores_contamination(method):
    survey, truth = sky(depth=DEPTH)
    options = {"posterior": SHORT, "augment": {"imputations": 2, "rng": 0}}.get(method, {})
    result, seen = METHODS[method](survey, **options), survey.observed
    with pytest.warns(galdens.DataWarning, match="follow ecliptic_latitude.*--template"):
        naive = METHODS[method](replace(survey, templates={}), **options)
    assert np.std((result.mean - truth)[seen]) < 0.7 * np.std((naive.mean - truth)[seen])
    assert result.coefficients["depth"].mean() == pytest.approx(-0.005, rel=0.15)
    assert result.mean_count == pytest.approx(survey.mean_count, rel=0.02)
    assert not naive.coefficients and (naive.selection == 1).all()


def test_a_score_gives_no_credit_for_the_selection():
    dirty, clean = (
        cross_validate(each, "wiener", rng=0).log_score for each in (sky(depth=DEPTH)[0], sky(0)[0])
    )
    assert dirty == pytest.approx(clean, rel=0.2)


def test_a_curved_response_is_followed():
    true = -0.6 * (DEPTH / 90) ** 3
    survey, _ = sky(true, depth=DEPTH)
    fit = fit_selection(survey)
    assert np.std((np.log(selection_map(survey, fit.terms, fit.coefficients)) - true)[survey.observed]) < 0.02


def test_awkward_templates():
    survey, _ = sky(depth=DEPTH)
    spike = np.where(np.arange(DEPTH.size) == 5, 1e12, 0)
    odd = {"depth": np.where(survey.observed, 1e-20 * DEPTH, np.nan), "spike": spike}
    result = galdens.sample_posterior(replace(survey, templates=odd), **SHORT)
    assert result.coefficients["depth"].mean() == pytest.approx(-0.005e20, rel=0.15)
    assert np.isfinite(result.selection).all()
    with pytest.warns(galdens.DataWarning, match="'depth', 'again' repeat"):
        twice = galdens.sample_posterior(
            replace(survey, templates={"depth": DEPTH, "again": 2 * DEPTH + 1}), **SHORT
        )
    assert np.std((np.log(twice.selection) + 0.005 * DEPTH)[survey.observed]) < 0.1 * np.std(0.005 * DEPTH)
    with pytest.raises(galdens.InputError, match="'flat' is constant"):
        galdens.wiener_filter(replace(survey, templates={"flat": survey.completeness}))


def test_clustering_alone_is_no_trend():
    found = [
        trend.significance
        for seed in range(12)
        for trend in trends(glass_mock(16, 300, seed=seed, power=5)[0])
    ]
    assert 0.6 < np.std(found) < 1.5


def test_catwise_has_the_published_dipole(real_file):
    real_file("catwise_counts_n64_nested_gal.npy")
    result = galdens.sample_posterior(
        galdens.load_survey("catwise", 16), dipole=True, **SHORT | {"samples": 60}
    )
    assert 0.014 < result.dipole.amplitude < 0.018
    assert to_vectors(*result.dipole.direction) @ to_vectors(238.2, 28.8) > np.cos(np.radians(10))
