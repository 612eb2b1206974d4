"""Band powers: their windows against dense algebra, and their file against pyccl."""

import healpy as hp
import numpy as np
import pytest
from scipy.special import eval_legendre

import galdens
from galdens.simulate import mock_survey
from galdens.spectra import band_powers
from galdens.spectra.pseudo import Estimator, Field
from galdens.sphere import Sphere
from galdens.sphere.transforms import harmonic_matrix
from galdens.theory import pixel_window

pytestmark = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")


def test_windows_and_shot_noise_are_those_of_dense_matrices():
    rng, sphere, edges, fields, operators = np.random.default_rng(0), Sphere(4), np.array([2, 5, 9]), [], []
    for start in (0, 40):
        pixels = np.arange(start, start + 150)
        expected, terms = rng.uniform(5e7, 2e8, 150), np.vstack([np.ones(150), rng.normal(size=(2, 150))])
        fields.append(Field(sphere, pixels, expected, expected, terms.astype(np.float32), 1e-8))
        weighted = terms * fields[-1].weight
        operators.append(
            np.diag(fields[-1].weight) - weighted.T @ np.linalg.solve(weighted @ terms.T, weighted)
        )
    estimator, vectors = Estimator(fields, edges), np.array(hp.pix2vec(4, np.arange(192))).T
    for k, (i, j) in enumerate(estimator.pairs):
        left, right = (harmonic_matrix(4, 8, fields[n].pixels) @ operators[n] * sphere.area for n in (i, j))
        bands = [(sphere.ell >= low) & (sphere.ell < high) for low, high in ((2, 5), (5, 9))]
        forms = np.tensordot(
            estimator.unmix[k], [left[band].T @ right[band] / band.sum() for band in bands], 1
        )
        cosines = vectors[fields[i].pixels] @ vectors[fields[j].pixels].T
        windows = [
            np.tensordot(forms, eval_legendre(n, cosines)) * (2 * n + 1) / (4 * np.pi) for n in range(11)
        ]
        np.testing.assert_allclose(
            estimator.windows[2 * k : 2 * k + 2, :11], np.transpose(windows), atol=1e-4
        )
        shot = np.einsum("bpp,p->b", forms, 1 / fields[i].expected) * (i == j)
        found = estimator([field.expected.astype(float) for field in fields])[2 * k : 2 * k + 2]
        np.testing.assert_allclose(found, -shot, rtol=1e-3, atol=1e-14)


def test_pyccl_theory_through_the_sacc_windows_fits_a_mock(tmp_path):
    ccl, sacc = pytest.importorskip("pyccl"), pytest.importorskip("sacc")
    z = np.linspace(0.001, 0.4, 200)
    cosmology = ccl.CosmologyVanillaLCDM(transfer_function="bbks")

    def theory(z, dndz, ell):
        tracer = ccl.NumberCountsTracer(cosmology, has_rsd=False, dndz=(z, dndz), bias=(z, np.ones_like(z)))
        return ccl.angular_cl(cosmology, tracer, tracer, ell)

    redshifts = z, z**2 * np.exp(-((z / 0.07) ** 1.5))
    fine = mock_survey(64, cl=theory(*redshifts, np.arange(192)), rng=0)
    weight, density = galdens.simulate.galactic_mask(16), 1 + hp.ud_grade(fine.delta, 16)
    survey = galdens.Survey(np.random.default_rng(0).poisson(500 * weight * density), weight)
    bands = galdens.sample_posterior(survey, chains=2, samples=15, rng=0).bands
    bands.write_sacc(tmp_path / "bands.sacc", redshifts=[redshifts])

    data = sacc.Sacc.load_fits(str(tmp_path / "bands.sacc"))
    _, mean, covariance, rows = data.get_ell_cl(
        "galaxy_density_cl", *["galaxies_0"] * 2, return_cov=True, return_ind=True
    )
    window, tracer = data.get_bandpower_windows(rows), data.tracers["galaxies_0"]
    cl = theory(tracer.z, tracer.nz, window.values)

    def chi2(expected):
        return (mean - expected) @ np.linalg.solve(covariance, mean - expected) / len(mean)

    assert chi2(cl @ window.weight) < 2.5
    assert chi2(bands.windows @ cl[:48]) > 2 * chi2(cl @ window.weight)  # without the pixel window
    for bad in ([], redshifts, [(z[::-1], z)]):
        with pytest.raises(galdens.InputError, match="redshift"):
            bands.write_sacc(tmp_path / "bad.sacc", redshifts=bad)


def test_the_errors_hold_cosmic_variance():
    mocks = [mock_survey(8, mean_count=1000, rng=seed) for seed in range(8)]
    pulls = []
    for mock in mocks:
        bands = galdens.sample_posterior(mock.survey, edges=[2, 9, 13, 17], chains=1, samples=8, rng=0).bands
        pulls.append((bands.mean - bands.windows @ mock.cl) / bands.std)
    assert abs(np.mean(pulls)) < 0.5 and 0.7 < np.std(pulls) < 1.4


def test_the_theory_windows_hold_the_pixels_smoothing_and_aliasing():
    rng, fine, ones = np.random.default_rng(0), Sphere(64, 63), np.ones(768)
    cl, edges = 1 / (np.arange(64) + 3.0), np.array([5, 12, 17])
    field = Field(Sphere(8), np.arange(768), ones, ones, ones[None].astype(np.float32), 0)
    spectra = [hp.anafast(hp.ud_grade(fine.random_field(cl, rng), 8), lmax=16, iter=0) for _ in range(300)]
    found = band_powers(np.mean(spectra, axis=0), edges)
    np.testing.assert_allclose(Estimator([field], edges).theory_windows @ cl, found, rtol=0.025)
    assert found[1] > 1.04 * band_powers(cl * pixel_window(8, 63) ** 2, edges)[1]
