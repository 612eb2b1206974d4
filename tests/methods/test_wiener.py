import healpy as hp
import numpy as np
import pytest
from numpy.polynomial.legendre import legval

import galdens
from benchmarks.mocks import glass_mock
from galdens.theory import theory_cl


@pytest.mark.parametrize(("lmax", "white", "error"), [(8, 0.05, 0), (16, 0.0, 0), (8, 0.02, 0.6)])
def test_matches_the_dense_solution_in_pixel_space(lmax, white, error):
    rng, cl = np.random.default_rng(0), 0.05 / (1 + np.arange(lmax + 1.0)) ** 1.5
    weight = np.clip(rng.uniform(-0.5, 1.5, 192), 0, 1)
    error = error * rng.random(192)
    survey = galdens.Survey(rng.poisson(9 * weight), weight, completeness_error=error)
    directions, seen = np.array(hp.pix2vec(4, np.arange(192))), survey.observed
    signal = legval(
        directions.T @ directions, (2 * np.arange(lmax + 1) + 1) * cl / (4 * np.pi)
    ) + white * np.eye(192)
    noise = np.diag(1 / (weight[seen] * survey.mean_count) + error[seen] ** 2)
    data = survey.overdensity[seen]
    data -= np.average(data, weights=1 / np.diag(noise))
    gain = signal[:, seen] @ np.linalg.inv(signal[seen][:, seen] + noise)

    result = galdens.wiener_filter(survey, cl=cl, white_variance=white, tolerance=1e-10, draws=200, rng=1)
    np.testing.assert_allclose(result.mean, gain @ data, atol=1e-8)
    ratio = result.std / np.sqrt(np.diag(signal - gain @ signal[seen]))
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert ratio.std() < 0.07


def test_its_own_spectrum_is_as_good_as_the_true_one():
    survey, truth = glass_mock(32, 10, seed=0)
    own, ideal = (
        galdens.wiener_filter(survey, cl=cl) for cl in (None, theory_cl("2mass-xsc", 128, nside=32))
    )
    assert np.std(own.mean - truth) < 1.01 * np.std(ideal.mean - truth)


def test_warns_when_cut_short():
    with pytest.warns(galdens.ConvergenceWarning, match="max_iterations"):
        galdens.wiener_filter(glass_mock(16, 10, seed=0)[0], max_iterations=2)
