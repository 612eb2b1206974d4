import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from galdens import InputError
from galdens.theory import pixel_window, theory_cl


def test_theory_matches_the_measured_2mpz_spectrum(real_file):
    ell, measured, _ = np.loadtxt(real_file("2mpz_clgg_z0-0.24_bianchini.dat"), unpack=True)
    used = (ell > 10) & (ell < 80)
    assert used.sum() == 7
    assert_allclose(theory_cl("2mpz-all", 80)[ell[used].astype(int)], measured[used], rtol=0.15)


@pytest.mark.parametrize("name", ["2mpz", "2mpz-all", "2mass-xsc"])
def test_spectra_fall_smoothly(name):
    cl = theory_cl(name, 6200)
    assert cl.shape == (6201,) and cl[0] == 0
    slope = np.diff(np.log(cl[2:])) / np.diff(np.log(np.arange(2, 6201)))
    assert slope.max() < 0 and slope.min() > -2.5
    assert np.abs(np.diff(slope[50:])).max() < 0.02  # no step where Limber's approximation starts
    assert_allclose(theory_cl(name, 32, nside=16), cl[:33] * pixel_window(16, 32) ** 2)


def test_a_thinner_shell_is_more_clustered():
    assert (theory_cl("2mpz", 200)[1:] > 1.2 * theory_cl("2mpz-all", 200)[1:]).all()


@pytest.mark.parametrize("nside", [1, 4, 16])
def test_the_window_is_the_mean_spectrum_of_single_pixels(nside):
    fine, lmax = 16 * nside, 3 * nside
    parent = hp.vec2pix(nside, *hp.pix2vec(fine, np.arange(12 * fine**2)))
    pixels = np.linspace(0, 6 * nside**2 - 1, 48).round()
    spectra = [hp.anafast((parent == pixel) * 1.0, lmax=lmax, iter=0) for pixel in pixels]
    mean = np.mean(spectra, axis=0)
    assert_allclose(pixel_window(nside, lmax), np.sqrt(mean / mean[0]), rtol=0.005)


@pytest.mark.parametrize("arguments", [("sdss", 10), ("2mpz", -1), ("2mpz", 10**5)])
def test_bad_arguments(arguments):
    with pytest.raises(InputError):
        theory_cl(*arguments)


def test_the_cross_spectra_with_the_cmb_are_pyccls():
    ccl = pytest.importorskip("pyccl")
    cosmology = ccl.Cosmology(
        Omega_c=0.265, Omega_b=0.049, h=0.674, n_s=0.965, sigma8=0.811, transfer_function="eisenstein_hu"
    )
    z = np.linspace(0.0005, 0.45, 500)
    bins = [(0.043, 1.825, 1.574), (0.054, 1.800, 1.600), (0.067, 1.765, 1.636), (0.084, 1.723, 1.684)]
    shapes = [z ** (beta * power - 1) * np.exp(-((z / z0) ** beta)) for z0, beta, power in bins]
    dndz = sum(2**number * shape / shape.sum() for number, shape in enumerate(shapes))
    bias = np.full_like(z, 1.05 / 0.811)
    galaxies = ccl.NumberCountsTracer(cosmology, has_rsd=False, dndz=(z, dndz), bias=(z, bias))
    ell = np.array([5, 20, 80])
    tracers = {"lensing": ccl.CMBLensingTracer(cosmology, z_source=1090), "isw": ccl.ISWTracer(cosmology)}
    for name, unit in (("lensing", 1), ("isw", 1e6)):  # pyccl's temperature is in K
        expected = unit * ccl.angular_cl(cosmology, galaxies, tracers[name], ell)
        assert_allclose(theory_cl(f"2mass-xsc-{name}", 80)[ell], expected, rtol=0.06)
