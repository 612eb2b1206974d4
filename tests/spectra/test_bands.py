"""The bandpowers, with and without a chain: their errors, their templates, and their file against pyccl."""

import healpy as hp
import numpy as np
import pytest

import galdens
from galdens.simulate import galactic_mask, mock_survey

pytestmark = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")


@pytest.fixture(params=["measure_bands", "result.bands"])
def bands_of(request):
    """Each route finds the selection and the templates in its own way."""

    def from_a_chain(survey, **options):
        return galdens.sample_posterior(survey, chains=1, samples=8, **options).bands

    return galdens.measure_bands if request.param == "measure_bands" else from_a_chain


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


def test_a_template_leaves_no_power_and_does_not_modulate_the_rest(bands_of):
    stripes = np.cos(9 * hp.pix2ang(16, np.arange(3072))[0])
    mask, edges = galactic_mask(16), [2, 7, 12, 33]
    mock = mock_survey(16, mean_count=3000, completeness=mask, rng=0)
    dimmed = np.random.default_rng(0).binomial(mock.survey.counts, np.exp(0.8 * (stripes - 1)))
    survey = galdens.Survey(dimmed, mask, templates={"stripes": stripes})
    clean, found = (bands_of(each, edges=edges, rng=0) for each in (mock.survey, survey))
    # Subtracting the pattern without dividing by it would leave a third more power in the last band.
    assert found.mean[2] == pytest.approx(clean.mean[2], rel=0.06)
    assert np.abs((found.mean - clean.mean) / clean.std).max() < 1.5


def test_the_bandpowers_are_blind_to_a_fitted_dipole(bands_of):
    survey = mock_survey(8, completeness=np.arange(768) < 500, rng=0).survey
    plain, blind = (bands_of(survey, dipole=dipole, rng=0) for dipole in (False, True))
    assert plain.windows[0, 1] > 0.01
    assert np.abs(blind.windows[:, 1]).max() < 1e-5
