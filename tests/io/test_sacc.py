import dataclasses
import warnings

import healpy as hp
import numpy as np
import pytest
import sacc
from numpy.testing import assert_allclose

import galdens
from galdens.simulate import mock_survey

Z = np.linspace(0, 0.4, 30)
REDSHIFTS = [(Z, np.exp(-(((Z - 0.1 * i) / 0.05) ** 2))) for i in range(5)]


@pytest.fixture
def bands():
    """Fifteen spectra of two bands each, so that their names do not sort as their numbers do."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(30, 30))
    windows = rng.random((30, 12)), rng.random((30, 32))
    return galdens.Bands(np.array([2, 5, 9]), rng.random(30), root @ root.T, *windows)


def windows_of(data):
    """(bandpowers, ℓ), in the order of the file's data vector."""
    pairs = data.get_tracer_combinations()
    return np.vstack([data.get_bandpower_windows(data.indices(tracers=pair)).weight.T for pair in pairs])


def amplitude(mean, covariance, model):
    weights = np.linalg.solve(covariance, model)
    return weights @ mean / (weights @ model), (weights @ model) ** -0.5


@pytest.mark.parametrize(
    "name",
    [
        "a",
        "a.sacc",
        "a.fits",
        "a.fits.gz",
        "a.sacc.gz",
        "a.gz",
        "a.hdf5",
        "a.hdf5.gz",
        "a.h5",
        "A.HDF5.GZ",
        "a.bz2",
    ],
)
def test_sacc_opens_every_name(tmp_path, bands, name):
    bands.write_sacc(tmp_path / name, REDSHIFTS)
    data = sacc.Sacc.load(str(tmp_path / name))
    sums = np.array(data.get_tag("window_sum"))
    assert_allclose(windows_of(data).sum(axis=1), 1)
    assert_allclose(windows_of(data) * sums[:, None], bands.theory_windows)
    assert_allclose(data.mean * sums, bands.mean)
    assert_allclose(data.covariance.dense * np.outer(sums, sums), bands.covariance)
    assert_allclose(data.tracers["galaxies_3"].nz, REDSHIFTS[3][1])
    assert (data.metadata["nside"], data.metadata["mock"]) == (4, False)
    assert data.metadata["shot_noise_subtracted"] and data.metadata["windows_include_pixel_window"]
    assert (tmp_path / name).read_bytes().startswith(b"\x89HDF") == name.endswith((".hdf5", ".h5"))


@pytest.mark.parametrize("footprint", ["2MASS", 0.1, 0.02])
def test_the_fit_is_the_same_with_the_windows_normalised_or_not(tmp_path, real_file, footprint):
    if footprint == "2MASS":
        mask = hp.ud_grade(hp.read_map(real_file("2mass_xsc_mask_n64_gal.fits"), dtype=float), 16)
    else:
        mask = 1.0 * (np.arange(3072) < footprint * 3072)
    survey = mock_survey(16, completeness=mask, mean_count=200, rng=0).survey
    with warnings.catch_warnings(action="ignore"):  # of the small footprint and the short chain
        bands = galdens.sample_posterior(survey, chains=1, warmup=10, samples=6, workers=1, rng=0).bands
    bands.write_sacc(tmp_path / "a.sacc", REDSHIFTS[:1])

    data = sacc.Sacc.load(str(tmp_path / "a.sacc"))
    cl, windows = galdens.theory.theory_cl("2mpz", 127), windows_of(data)
    expected = amplitude(bands.mean, bands.covariance, bands.theory_windows @ cl)
    for used in (windows, windows / windows.sum(axis=1, keepdims=True)):
        assert_allclose(amplitude(data.mean, data.covariance.dense, used @ cl), expected, rtol=1e-6)
    assert np.abs(bands.theory_windows.sum(axis=1) - 1).max() > 0.03  # so the rescaling mattered
    assert data.metadata["mock"]


def test_cosmothekas_data_type_and_a_file_without_redshifts(tmp_path, bands, refused):
    with pytest.warns(galdens.DataWarning, match="firecrown.*--redshifts"):
        dataclasses.replace(bands, mock=True).write_sacc(tmp_path / "a.hdf5", data_type="cl_00")
    data = sacc.Sacc.load(str(tmp_path / "a.hdf5"))
    assert data.get_data_types() == ["cl_00"] and data.metadata["mock"]
    refused("data_type", bands.write_sacc, tmp_path / "b", data_type="cl_ee")
    for bad in ([], REDSHIFTS[0], [(Z[::-1], Z)], [(Z, -Z)], 3):
        refused("redshift", bands.of(0, 0).write_sacc, tmp_path / "b", bad)
    assert [path.name for path in tmp_path.iterdir()] == ["a.hdf5"]
