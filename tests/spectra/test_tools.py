import healpy as hp
import numpy as np
import pytest

from benchmarks.mocks import glass_mock
from galdens import InputError, Survey, spectra
from galdens.simulate import galactic_mask, mock_survey
from galdens.theory import theory_cl


def test_band_powers_weigh_each_mode_alike():
    assert spectra.band_powers([9, 1, 2, 9], [1, 3]) == pytest.approx([(3 * 1 + 5 * 2) / 8])
    with pytest.raises(InputError, match="edges"):
        spectra.band_powers(np.ones(4), [1, 6])


def test_lognormal_transforms_invert():
    cl = theory_cl("2mass-xsc", 128)
    np.testing.assert_allclose(spectra.to_lognormal(spectra.to_gaussian(cl))[2:], cl[2:], rtol=1e-3)


@pytest.mark.parametrize("mask", ["galactic", "quarter", "smooth"])
def test_measured_spectrum_is_free_of_mask_and_shot_noise(mask):
    edges, ratios = [10, 24, 44, 65], []
    for seed in range(6):
        survey, truth = glass_mock(32, 15, mask, seed=seed)
        measured = spectra.measure_spectrum(survey).cl
        ratios.append(
            spectra.band_powers(measured, edges) / spectra.band_powers(hp.anafast(truth, lmax=64), edges)
        )
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.1)


def test_pure_shot_noise_has_no_power():
    survey = Survey(np.random.default_rng(0).poisson(5, 12288), galactic_mask(32))
    shot = 4 * np.pi / 12288 / 5
    assert abs(spectra.band_powers(spectra.measure_spectrum(survey).cl, [1, 65])[0]) < 0.08 * shot


def test_mock_has_its_spectrum_and_poisson_counts():
    mocks = [mock_survey(32, mean_count=30, rng=seed) for seed in range(6)]
    measured = np.mean([hp.anafast(mock.delta, lmax=64) for mock in mocks], axis=0)
    edges = [8, 24, 65]
    np.testing.assert_allclose(
        spectra.band_powers(measured, edges), spectra.band_powers(mocks[0].cl, edges), rtol=0.1
    )
    survey, rate = mocks[0].survey, 30 * (1 + mocks[0].delta)
    assert np.mean(((survey.counts - rate) ** 2 / rate)[survey.observed]) == pytest.approx(1, abs=0.05)
    assert survey.mock
    np.testing.assert_array_equal(mock_survey(32, mean_count=30, rng=0).survey.counts, survey.counts)
