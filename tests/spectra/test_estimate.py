"""`measure_bands`: surveys with each other and with outside maps, down to the SACC file."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import galdens
from galdens import InputError, SkyMap, Survey, measure_bands
from galdens.simulate import galactic_mask, mock_survey
from galdens.spectra import band_powers
from galdens.spectra.estimate import regressed_field
from galdens.spectra.mock_model import fit_mock_model
from galdens.spectra.pseudo import Estimator
from galdens.spectra.regridding import MapField
from galdens.spectra.tracers import check_count, check_size
from galdens.sphere import Sphere
from galdens.systematics.regression import fit_selection
from galdens.validate import split_galaxies

EDGES = [4, 10, 16, 24, 33]


def chi2(bands, expected=0):
    rest = bands.mean - expected
    return rest @ np.linalg.solve(bands.covariance, rest)


@pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")
def test_it_agrees_with_the_bandpowers_of_a_posterior_run():
    survey = mock_survey(
        16, mean_count=20, completeness=galactic_mask(16) * np.linspace(0.2, 1, 3072), rng=0
    ).survey
    quick = measure_bands(survey, rng=0)
    slow = galdens.sample_posterior(survey, chains=2, samples=20, rng=1).bands
    np.testing.assert_array_equal(quick.edges, slow.edges)
    assert np.abs((quick.mean - slow.mean) / slow.std).max() < 0.2
    np.testing.assert_allclose(quick.std, slow.std, rtol=0.15)
    assert quick.mock


def test_the_seed_alone_sets_the_covariance_and_progress_is_reported(monkeypatch):
    monkeypatch.setattr("galdens.runtime.stages._QUIET_SECONDS", np.inf)  # a short run, on any machine
    survey, steps = mock_survey(8, rng=0).survey, []
    one = measure_bands(survey, mocks=64, rng=3, workers=1, progress=lambda *step: steps.append(step))
    same, other = (measure_bands([survey], mocks=64, rng=seed, workers=2) for seed in (3, 4))
    np.testing.assert_array_equal(one.covariance, same.covariance)
    np.testing.assert_array_equal(one.mean, other.mean)
    assert not np.array_equal(one.covariance, other.covariance)
    assert (steps[0], steps[-1]) == ((8, 64), (64, 64))


@pytest.mark.filterwarnings("ignore::galdens.DataWarning")
def test_the_errors_of_galaxies_and_a_correlated_map_are_their_scatter():
    rng, edges, values = np.random.default_rng(0), [2, 8, 13, 17], []
    for seed in range(100):
        mock = mock_survey(8, mean_count=300, amplitude=2, rng=seed)
        noise = np.linspace(0.1, 2, 768) * mock.delta.std() * rng.normal(size=768)
        sky = SkyMap(1e-3 * (mock.delta + noise), np.arange(768) > 100, "galactic")
        bands = measure_bands([mock.survey, sky], edges=edges, mocks=100, rng=seed, workers=1)
        expected = bands.windows @ mock.cl * np.repeat([1, 1e-3], 3)
        values.append([chi2(bands, expected) / 6, *((bands.mean - expected) / bands.std)])
    assert 0.8 < np.mean(values, axis=0)[0] < 1.25
    assert np.std(np.array(values)[:, 1:]) == pytest.approx(1, abs=0.15)


def test_two_halves_of_a_dense_survey_differ_by_their_shot_noise_alone():
    mock = mock_survey(16, mean_count=1000, rng=0)
    bands = measure_bands(split_galaxies(mock.survey, rng=0), edges=EDGES, rng=0)
    difference = np.kron([1, -2, 1], np.eye(4))  # the spectrum of the difference of the two maps
    errors = np.sqrt(np.diag(difference @ bands.covariance @ difference.T))
    noise = 2 * hp.nside2pixarea(16) / 500
    expected = noise * np.sqrt(2 / np.diff(np.square(EDGES)) / mock.survey.sky_fraction)
    np.testing.assert_allclose(errors, expected, rtol=0.3)


@pytest.mark.filterwarnings("ignore:.*follow")
def test_dust_that_both_maps_share_goes_with_its_template():
    rng = np.random.default_rng(0)
    dust = Sphere(16).random_field(1 / (np.arange(33) + 1.0) ** 2, rng)
    dust /= dust.std()
    counts = mock_survey(
        16, mean_count=300, completeness=np.exp(-0.3 * (dust - dust.min())), rng=0
    ).survey.counts
    survey = Survey(counts, galactic_mask(16), "galactic")
    sky = SkyMap(dust + 0.2 * rng.normal(size=3072), None, "galactic")
    dirty = measure_bands([survey, sky], edges=EDGES, rng=0)
    clean = measure_bands([replace(survey, templates={"dust": dust}), sky], edges=EDGES, rng=0)
    assert chi2(dirty.of(0, 1)) > 100
    assert chi2(clean.of(0, 1)) < 13
    truth = mock_survey(16, rng=0)
    np.testing.assert_allclose(
        clean.of(0, 0).mean[-1], band_powers(hp.anafast(truth.delta), EDGES)[-1], rtol=0.1
    )


@pytest.mark.parametrize(
    ("nside", "frame", "beam", "pixel_window"),
    [
        (16, "galactic", 240, True),
        (64, "galactic", None, False),
        (8, "galactic", None, True),
        (16, "equatorial", None, False),
        (24, "galactic", None, True),
        (128, "ecliptic", 120, True),
    ],
)
def test_the_windows_hold_a_maps_beam_pixels_and_regridding(nside, frame, beam, pixel_window):
    rng, ones = np.random.default_rng(0), np.ones(3072)
    edges = np.array([4, 10, 17] if nside == 8 else [4, 16, 33])
    cl = 1e-3 / (np.arange(49) + 3.0)
    rotator = hp.Rotator(coord=["G", {"galactic": "G", "equatorial": "C", "ecliptic": "E"}[frame]])

    def pixelised(alm, resolution):
        if resolution == 24:
            fine, centres = hp.alm2map(alm, 96), hp.pix2vec(96, np.arange(12 * 96**2))
            return np.bincount(hp.vec2pix(24, *centres), fine) / 16
        return hp.ud_grade(hp.alm2map(alm, 128), resolution)

    ratios = []
    for _ in range(3):
        alm = hp.map2alm(Sphere(64, 48).random_field(cl, rng), 48)
        survey = Survey(np.rint(1e9 * (1 + pixelised(alm, 16))), ones, "galactic")
        seen = hp.almxfl(rotator.rotate_alm(alm), hp.gauss_beam(np.radians((beam or 0) / 60), 48))
        values = pixelised(seen, nside) if pixel_window else hp.alm2map(seen, nside)
        sky = SkyMap(values, None, frame, beam=beam, pixel_window=pixel_window)
        estimator = Estimator([regressed_field(fit_selection(survey)), MapField(sky, 16, "galactic")], edges)
        ratios.append(estimator.measure() / (estimator.theory_windows[:, :49] @ hp.alm2cl(alm)))
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.02)
    np.testing.assert_allclose(estimator.windows[2:].sum(axis=1), 1, atol=0.05)  # the beam is undone


def test_a_synthesised_map_aliases_none_of_the_skys_finer_scales():
    rng, fine, cl = np.random.default_rng(0), Sphere(128, 127), 1e-4 / (np.arange(128) + 3.0)
    ratios = []
    for _ in range(5):
        field = fine.random_field(cl, rng)
        alm = hp.map2alm(field, 127, iter=0)
        survey = Survey(np.rint(1e9 * (1 + hp.ud_grade(field, 16))), np.ones(3072), "galactic")
        values = hp.alm2map(hp.almxfl(alm, np.arange(128) < 48), 16)
        sky = MapField(SkyMap(values, None, "galactic", pixel_window=False), 16, "galactic")
        estimator = Estimator([regressed_field(fit_selection(survey)), sky], np.array([4, 16, 33]))
        ratios.append(estimator.measure() / (estimator.theory_windows @ hp.alm2cl(alm)))
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.02)


def test_the_model_tells_a_gaussian_map_from_one_that_shares_the_peaks():
    mock = mock_survey(32, mean_count=100, amplitude=2.5, rng=0)
    noise = 0.5 * np.random.default_rng(0).normal(size=12288)
    maps = [SkyMap(each + noise, None, "galactic") for each in (np.log1p(mock.delta), mock.delta)]
    fields = [regressed_field(fit_selection(mock.survey)), *(MapField(sky, 32, "galactic") for sky in maps)]
    gaussian, peaked = fit_mock_model(Estimator(fields, np.array(EDGES))).nonlinearity
    assert gaussian < 0.25
    assert peaked > 0.85


@pytest.mark.filterwarnings("ignore::galdens.DataWarning")
@pytest.mark.parametrize("pixels", [1, 3])
def test_a_footprint_of_a_few_pixels_gives_finite_numbers(pixels):
    bands = measure_bands(Survey(np.arange(768) + 5, np.arange(768) < pixels), rng=0)
    assert np.isfinite(bands.mean).all() and np.isfinite(bands.covariance).all()


def test_bad_input_is_refused():
    mock = mock_survey(8, rng=0)
    survey, sky = mock.survey, SkyMap(mock.delta, None, "galactic", name="kappa")
    cases = {
        "start with its surveys": ([sky, survey], {}),
        "holds a ndarray": ([survey, mock.delta], {}),
        "same galaxies": ([survey, survey], {}),
        "are the same": ([survey, sky, replace(sky, name="again")], {}),
        "survey's frame is unknown": ([replace(survey, frame=None), sky], {}),
        "'kappa' has no sky in common": ([survey, replace(sky, mask=~survey.observed)], {}),
        "resolves only ℓ ≤ 8": (
            [survey, SkyMap(hp.ud_grade(mock.delta, 4), None, "galactic")],
            {"edges": [2, 12]},
        ),
        "resolves only ℓ ≤ 9": ([survey, replace(sky, beam=np.ones(10))], {"edges": [2, 12]}),
        "0 in a whole band": ([survey, replace(sky, beam=1.0 * (np.arange(20) >= 8))], {"edges": [2, 8, 17]}),
        "edges are": (survey, {"edges": [2, 18]}),
        "mocks is": (survey, {"mocks": 10**9}),
    }
    for message, (tracers, options) in cases.items():
        with pytest.raises(InputError, match=message):
            measure_bands(tracers, **options)
    with pytest.raises(InputError, match="GB"):
        check_size(8192, 20, 1)
    with pytest.raises(InputError, match="wider bands"):
        check_count(30, 0, 16)


@pytest.mark.parametrize("name", ["bands.sacc", "bands.hdf5"])
def test_pyccls_cmb_lensing_tracer_fits_a_mock_through_the_sacc_windows(tmp_path, name):
    ccl, sacc = pytest.importorskip("pyccl"), pytest.importorskip("sacc")
    rng, z, ell = np.random.default_rng(0), np.linspace(0.01, 3, 300), np.arange(128)
    cosmology = ccl.CosmologyVanillaLCDM(transfer_function="bbks")

    def tracer(z, dndz):
        return ccl.NumberCountsTracer(cosmology, has_rsd=False, dndz=(z, dndz), bias=(z, np.full_like(z, 2)))

    dndz, lensing = z**2 * np.exp(-z / 0.5), ccl.CMBLensingTracer(cosmology, z_source=1100)
    galaxies = tracer(z, dndz)
    gg, gk, kk = (
        ccl.angular_cl(cosmology, *pair, ell + 1e-3)
        for pair in ((galaxies, galaxies), (galaxies, lensing), (lensing, lensing))
    )
    sphere = Sphere(64, 127)
    common, own = rng.choice([-1.0, 1.0], (2, sphere.size))  # fixed amplitudes take out most cosmic variance
    delta = hp.ud_grade(sphere.synthesis(np.sqrt(gg)[sphere.ell] * common), 16)
    kappa = sphere.synthesis(
        (gk / np.sqrt(gg))[sphere.ell] * common + np.sqrt(kk - gk**2 / gg)[sphere.ell] * own
    )
    kappa = hp.smoothing(kappa, np.radians(3))
    surveys = [Survey(rng.poisson(1e5 * (1 + delta)), galactic_mask(16), "galactic") for _ in range(2)]
    maps = [
        SkyMap(kappa, galactic_mask(64, 5), "galactic", "cmb_convergence", beam=180, pixel_window=False),
        SkyMap(rng.normal(size=3072), None, "ecliptic", "cmb_temperature", name="smica"),
    ]
    bands = measure_bands([*surveys, *maps], edges=EDGES, mocks=1, rng=0)
    bands.write_sacc(tmp_path / name, [(z, dndz)] * 2)

    data = sacc.Sacc.load(str(tmp_path / name))
    quantities = {name: each.quantity for name, each in data.tracers.items() if each.tracer_type == "Map"}
    assert quantities == {"cmb_convergence_0": "cmb_convergence", "smica": "cmb_temperature"}
    assert len(data.indices("cmbGalaxy_temperatureDensity_cl", ("smica", "galaxies_1"))) == 4
    rows = data.indices("cmbGalaxy_convergenceDensity_cl", ("cmb_convergence_0", "galaxies_1"))
    window, own = data.get_bandpower_windows(rows), data.tracers["galaxies_1"]
    theory = ccl.angular_cl(cosmology, tracer(own.z, own.nz), lensing, window.values + 1e-3) @ window.weight
    weights = np.linalg.solve(data.covariance.dense[np.ix_(rows, rows)], theory)
    amplitude, error = weights @ data.mean[rows] / (weights @ theory), (weights @ theory) ** -0.5
    assert error < 0.07
    assert abs(amplitude - 1) < 1.5 * error
    np.testing.assert_allclose(
        data.mean[rows] / np.sqrt(np.diag(data.covariance.dense))[rows],
        bands.of(1, 2).mean / bands.of(1, 2).std,
    )

    # One cross-spectrum alone is still a cross-spectrum.
    bands.of(3, 0).write_sacc(tmp_path / name, [(z, dndz)], overwrite=True)
    assert sacc.Sacc.load(str(tmp_path / name)).get_tracer_combinations() == [("smica", "galaxies_0")]


def test_catwise_is_detected_in_plancks_lensing_as_namaster_finds_it(real_file):
    real_file("catwise_counts_n64_nested_gal.npy"), real_file("planck_pr4_kappa_n64_gal.fits")
    tracers = [galdens.load_survey("catwise"), galdens.load_map("planck-lensing")]
    cross = measure_bands(tracers, edges=[10, 20, 40, 60, 80, 100, 129], dipole=True, mocks=1, rng=0).of(0, 1)
    assert np.abs((cross.mean - 1e-7 * np.array([8.0, 5.84, 4.99, 4.73, 3.95, 2.57])) / cross.std).max() < 0.6
    assert np.sqrt(chi2(cross)) == pytest.approx(20, rel=0.2)
