"""The pseudo-C_ℓ estimator, against dense algebra and against healpy."""

import healpy as hp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import eval_legendre

from galdens import Survey
from galdens.spectra import band_powers, tools
from galdens.spectra.fields import GalaxyField
from galdens.spectra.pseudo import Estimator
from galdens.sphere import Sphere, harmonics
from galdens.sphere.transforms import harmonic_matrix, pack
from galdens.theory import pixel_window


def uniform_field(rng, first_pixel):
    """150 pixels of nside 4 with two templates, whose counts are exactly as expected."""
    counts = np.zeros(192)
    counts[first_pixel : first_pixel + 150] = rng.integers(50, 200, 150)
    error = np.linspace(0.05, 0.1, 192)
    survey = Survey(counts, counts > 0, completeness_error=error, shared_errors={"randoms": error / 2})
    terms = np.vstack([np.ones(150), rng.normal(size=(2, 150))])
    return GalaxyField(survey, counts[counts > 0], terms.astype(np.float32), 0.01), terms


def test_windows_and_noise_bias_are_those_of_dense_matrices():
    rng, sphere, edges = np.random.default_rng(0), Sphere(4), np.array([2, 5, 9])
    fields, operators = [], []
    for first_pixel in (0, 40):
        field, terms = uniform_field(rng, first_pixel)
        weighted = terms * field.weight
        deprojection = np.diag(field.weight) - weighted.T @ np.linalg.solve(weighted @ terms.T, weighted)
        fields.append(field)
        operators.append(harmonic_matrix(4, 8, field.pixels) @ deprojection * sphere.area)
    estimator = Estimator(fields, edges)
    measured = estimator.measure()
    vectors = np.array(hp.pix2vec(4, np.arange(192))).T
    bands = [(sphere.ell >= low) & (sphere.ell < high) for low, high in ((2, 5), (5, 9))]

    for k, (i, j) in enumerate(estimator.pairs):
        rows = slice(2 * k, 2 * k + 2)
        coupled = [operators[i][band].T @ operators[j][band] / band.sum() for band in bands]
        forms = np.tensordot(estimator.unmixing[rows, rows], coupled, 1)
        cosines = vectors[fields[i].pixels] @ vectors[fields[j].pixels].T
        windows = [np.tensordot(forms, eval_legendre(n, cosines)) * (2 * n + 1) for n in range(11)]
        np.testing.assert_allclose(
            estimator.windows[rows, :11], np.transpose(windows) / (4 * np.pi), atol=1e-4
        )

        # Counts with no fluctuation give minus the noise bias, to first order in e².
        error = np.linspace(0.05, 0.1, 192)[fields[i].pixels]
        variance = 1 / fields[i].expected + error**2 if i == j else error**2 / 4
        noise = variance[:, None] * (fields[i].pixels[:, None] == fields[j].pixels)
        np.testing.assert_allclose(measured[rows], -np.tensordot(forms, noise), rtol=0.01)


def test_any_sum_of_templates_is_invisible():
    field, terms = uniform_field(np.random.default_rng(0), 0)
    estimator = Estimator([field], np.array([2, 5, 9]))
    field.data += ([3, -2, 1] @ terms).astype(np.float32)
    np.testing.assert_allclose(Estimator([field], estimator.edges).measure(), estimator.measure(), rtol=1e-3)


def test_the_theory_windows_hold_the_pixels_smoothing_and_aliasing():
    rng, fine, ones = np.random.default_rng(0), Sphere(64, 63), np.ones(768)
    cl, edges = 1 / (np.arange(64) + 3.0), np.array([5, 12, 17])
    field = GalaxyField(Survey(ones, ones), ones, ones[None].astype(np.float32), 0)
    spectra = [hp.anafast(hp.ud_grade(fine.random_field(cl, rng), 8), lmax=16, iter=0) for _ in range(300)]
    found = band_powers(np.mean(spectra, axis=0), edges)
    np.testing.assert_allclose(Estimator([field], edges).theory_windows @ cl, found, rtol=0.025)
    assert found[1] > 1.04 * band_powers(cl * pixel_window(8, 63) ** 2, edges)[1]


def test_pixels_alias_little_power_to_the_lowest_bands():
    rng, fine, ones = np.random.default_rng(0), Sphere(64, 63), np.ones(768)
    cl, edges = (
        1.0 * (np.arange(64) >= 24),
        np.array([2, 6, 11, 17]),
    )  # only scales that the pixels cannot hold
    field = GalaxyField(Survey(ones, ones), ones, ones[None].astype(np.float32), 0)
    spectra = [hp.anafast(hp.ud_grade(fine.random_field(cl, rng), 8), lmax=16, iter=0) for _ in range(100)]
    found = band_powers(np.mean(spectra, axis=0), edges)
    np.testing.assert_allclose(Estimator([field], edges).theory_windows @ cl, found, atol=0.01)


@settings(deadline=None, max_examples=10, derandomize=True)
@given(st.integers(0, 2**32), st.integers(0, 20), st.sampled_from([0, 2048]))
def test_both_ways_to_a_cross_spectrum_give_healpys(seed, lmax, largest_indexed):
    rng = np.random.default_rng(seed)
    one, other = (hp.map2alm(rng.normal(size=3072), lmax, iter=0) for _ in range(2))
    usual, harmonics.LARGEST_INDEXED = harmonics.LARGEST_INDEXED, largest_indexed
    try:
        found = tools.cross_spectrum(pack(one, lmax), pack(other, lmax))
    finally:
        harmonics.LARGEST_INDEXED = usual
    np.testing.assert_allclose(found, hp.alm2cl(one, other), atol=1e-14)
