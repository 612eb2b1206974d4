"""The bandpowers' covariance: its formula, its mocks, and how the two are combined."""

import healpy as hp
import numpy as np
import pytest

from galdens import Survey
from galdens.simulate import galactic_mask, mock_survey
from galdens.spectra import band_powers
from galdens.spectra.combination import combine
from galdens.spectra.estimate import regressed_field
from galdens.spectra.fields import GalaxyField
from galdens.spectra.formula import gaussian_covariance
from galdens.spectra.mock_model import MockModel, fit_mock_model
from galdens.spectra.mocks import Mocks
from galdens.spectra.pseudo import Estimator
from galdens.sphere import Sphere
from galdens.systematics.regression import fit_selection


def plain_field(counts, mask):
    return GalaxyField(Survey(counts, mask), mask[mask > 0], np.ones((1, np.count_nonzero(mask)), "f"), 0)


def test_the_formula_gives_the_covariance_of_two_masked_gaussian_fields():
    rng, sphere, edges = np.random.default_rng(0), Sphere(16, 47), np.array([10, 16, 22, 28])
    masks = [galactic_mask(16), 1.0 * (np.arange(3072) < 2000)]
    fields = [plain_field(np.ones(3072), mask) for mask in masks]
    estimator, cl, spectra = Estimator(fields, edges), 1 / (np.arange(48) + 5.0), []
    for _ in range(2000):
        common = sphere.random_field(cl, rng)
        maps = [masks[0] * common, masks[1] * (common + 0.7 * sphere.random_field(cl, rng))]
        spectra.append(estimator.pseudo_spectra([estimator.sphere.analysis(each) for each in maps]))
    sample = np.cov([estimator.binned(each) for each in spectra], rowvar=False)
    formula = gaussian_covariance(fields, estimator.pairs, np.mean(spectra, axis=0), edges)
    errors = np.sqrt(np.diag(sample))
    assert np.abs((formula - sample) / np.outer(errors, errors)).max() < 0.12


@pytest.mark.parametrize("spike", [0, 30])
@pytest.mark.parametrize("measured", [2, 12])
def test_an_amplitude_scatters_as_the_combined_covariance_says(measured, spike):
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(12, measured))
    formula = np.diag(np.arange(1.0, 13)) + 0.3
    true = 1.5 * formula + spike * np.outer(directions[:, 0], directions[:, 0])
    model, variances = directions[:, 1], []
    for samples in rng.multivariate_normal(np.zeros(12), true, (400, 40)):
        weights = np.linalg.solve(combine(samples, formula, [directions]), model)
        variances.append([weights @ true @ weights / (weights @ model) ** 2, 1 / (weights @ model)])
    actual, stated = np.mean(variances, axis=0)
    # With all measured, it is 1.4 without the factor of Dodelson & Schneider, and 2 without Hartlap's too.
    assert actual / stated == pytest.approx(1, abs=0.1)


def test_many_spectra_need_no_more_mocks_than_bandpowers():
    rng = np.random.default_rng(0)
    model = np.ones(20 * 12)
    of_each = np.kron(np.eye(20), np.ones((12, 12)))
    true = np.eye(model.size) + 0.2 * of_each + 0.05  # the spectra move together too
    directions = [np.column_stack([np.eye(12, 4), np.ones(12)])] * 20
    variances = []
    for samples in rng.multivariate_normal(np.zeros(model.size), true, (20, 200)):
        weights = np.linalg.solve(combine(samples, np.eye(model.size), directions, model[:, None]), model)
        variances.append([weights @ true @ weights / (weights @ model) ** 2, 1 / (weights @ model)])
    actual, stated = np.sqrt(np.mean(variances, axis=0))
    assert actual / stated == pytest.approx(1, abs=0.15)


def test_the_formula_quiets_the_mocks_and_yields_to_them_where_it_is_wrong():
    rng = np.random.default_rng(0)
    true, first = np.eye(20), [np.eye(20, 1)]
    samples = rng.normal(size=(60, 20))
    assert np.linalg.norm(combine(samples, true, first) - true) < 0.3 * np.linalg.norm(
        np.cov(samples.T) - true
    )
    wrong = np.diag(np.geomspace(0.1, 10, 20))
    np.testing.assert_allclose(np.diag(combine(rng.normal(size=(2000, 20)), wrong, first)), 1, atol=0.2)


@pytest.mark.parametrize("skewness", [0.3, 1, 1.6])
def test_the_mocks_have_the_spectrum_and_the_skewness_of_their_model(skewness):
    rng, edges = np.random.default_rng(0), np.array([4, 12, 22, 33])
    estimator = Estimator([plain_field(np.full(3072, 10**4), galactic_mask(16))], edges)
    power = 6e-3 / (np.arange(34) + 3.0)
    power[-1] = 1e-4
    mocks = Mocks(estimator, MockModel(power[None], np.ones((34, 1, 1)), np.array([skewness]), np.empty(0)))
    drawn = [mocks.draw(rng) for _ in range(300)]
    rows = [estimator.binned(estimator.pseudo_spectra(each.harmonics)) for each in drawn]
    expected = estimator.windows @ np.pad(power, (0, 14), "edge")
    np.testing.assert_allclose(estimator.unmixing @ np.mean(rows, axis=0), expected, rtol=0.04)
    delta = np.array([each.counts[0].ratio - 1 for each in drawn])
    third = 3 * skewness * delta.var() ** 2 + (skewness * delta.var()) ** 3
    assert np.mean(delta**3) == pytest.approx(third, rel=0.1)


def test_gaussian_shot_noise_gives_the_covariance_of_poissons_on_a_sparse_sky():
    rng, edges, ones = np.random.default_rng(0), np.array([2, 10, 17]), np.ones(768)
    estimator = Estimator([plain_field(rng.permutation(np.arange(768) % 8 == 0), ones)], edges)
    mocks = Mocks(estimator, MockModel(np.full((1, 18), 1e-12), np.ones((18, 1, 1)), np.ones(1), np.empty(0)))
    gaussian, poisson = [], []
    for _ in range(1500):
        mock = mocks.draw(rng)
        gaussian.append(
            estimator.binned(estimator.pseudo_spectra(mock.harmonics) - estimator.noise_bias(mock.counts))
        )
        counts = rng.poisson(1 / 8, 768)
        cl = hp.anafast(counts / counts.mean() - 1, lmax=16, iter=0) - 4 * np.pi / counts.sum()
        poisson.append(band_powers(cl, edges))
    np.testing.assert_allclose(np.std(gaussian, axis=0), np.std(poisson, axis=0), rtol=0.1)


def test_the_fitted_model_has_the_spectrum_and_the_skewness_of_the_sky():
    rng, edges, found = np.random.default_rng(0), np.array([8, 24, 65]), []
    mock = mock_survey(32, mean_count=100, amplitude=1.5, rng=0)
    gaussian = 1 + Sphere(32, 95).random_field(mock.cl / 4, rng)
    for counts in (mock.survey.counts, rng.poisson(100 * gaussian.clip(0))):
        field = regressed_field(fit_selection(Survey(counts, galactic_mask(32))))
        found.append(fit_mock_model(Estimator([field], edges)))
    np.testing.assert_allclose(band_powers(found[0].power[0], edges), band_powers(mock.cl, edges), rtol=0.12)
    assert found[0].skewness[0] == pytest.approx(1, abs=0.2)
    assert found[1].skewness[0] < 0.25
