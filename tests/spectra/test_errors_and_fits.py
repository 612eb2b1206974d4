"""The choices of covariance, spectra of different lengths, and the fit of an amplitude."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import sacc
from scipy.optimize import curve_fit
from scipy.stats import chi2

from benchmarks.skies import discs
from galdens import DataWarning, InputError, SkyMap, Survey, measure_bands
from galdens.course.mock_release import gaussian_sky
from galdens.runtime import stages
from galdens.simulate import galactic_mask, mock_survey
from galdens.spectra import band_edges, band_powers, projection
from galdens.spectra.estimate import regressed_field
from galdens.spectra.fields import GalaxyField
from galdens.spectra.jackknife import equal_regions
from galdens.spectra.mock_model import fit_mock_model
from galdens.spectra.pseudo import Estimator
from galdens.systematics.regression import fit_selection
from galdens.theory import pixel_window

EDGES = np.array([2, 6, 12, 22, 33])
CL = 1e-3 / np.maximum(np.arange(48), 1) * (np.arange(48) > 1)


def gaussian_survey(seed, mask=None, scale=1):
    rng = np.random.default_rng(seed)
    delta = scale * gaussian_sky(CL * pixel_window(16, 47) ** 2, 16, rng)
    return Survey(rng.poisson(1e4 * (1 + delta)), np.ones(3072) if mask is None else mask, "galactic")


def knox(edges=EDGES):
    total = CL * pixel_window(16, 47) ** 2 + hp.nside2pixarea(16) / 1e4
    return np.sqrt(2 * band_powers(total**2, edges) / np.diff(edges**2))


@pytest.mark.parametrize(("mocks", "tolerance"), [(0, 0.02), (1000, 0.07)])
def test_a_stated_spectrum_gives_knoxs_errors_whatever_the_sky(mocks, tolerance):
    bands = measure_bands(gaussian_survey(0, scale=0.5), edges=EDGES, theory=CL, mocks=mocks, rng=0)
    np.testing.assert_allclose(bands.std, knox(), rtol=tolerance)


def test_the_mocks_do_not_take_a_sky_with_no_fine_scales_for_one_with_no_coarse_ones():
    ratios, ell = [], np.arange(33)
    cl = 0.012 / (ell + 5.0) ** 1.5 * (ell > 1)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        survey = Survey(rng.poisson(300 * (1 + gaussian_sky(cl, 16, rng)).clip(0)), np.ones(3072))
        estimator = Estimator([GalaxyField(survey, np.ones(3072), np.ones((1, 3072), np.float32), 0)], EDGES)
        ratios.append(fit_mock_model(estimator).power[0, 2] / cl[2])
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)  # 0.6 if the mean's power counts as a fine mode's


def test_a_stated_cross_spectrum_sets_the_covariance_of_two_tracers():
    surveys = [gaussian_survey(seed) for seed in range(2)]
    theory = {(0, 0): CL, (1, 0): -0.8 * CL, (1, 1): CL}
    bands = measure_bands(surveys, edges=EDGES, theory=theory, mocks=0)
    correlation = bands.covariance / np.outer(bands.std, bands.std)
    np.testing.assert_allclose(correlation[bands.rows_of(0, 0), bands.rows_of(1, 1)], 0.64, atol=0.02)


def test_the_jackknife_gives_the_scatter_between_skies_and_sees_what_the_formula_cannot():
    mask = galactic_mask(16)
    errors = [measure_bands(gaussian_survey(seed, mask), edges=EDGES, jackknife=32).std for seed in range(8)]
    expected = knox() / np.sqrt(mask.mean())
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0))[1:], expected[1:], rtol=0.2)

    # The clustering's own amplitude varies from place to place.
    rng = np.random.default_rng(0)
    patches = np.exp(0.6 * rng.normal(size=48))[hp.vec2pix(2, *hp.pix2vec(16, np.arange(3072)))]
    survey = Survey(rng.poisson(1e4 * (1 + 0.3 * patches * gaussian_sky(CL, 16, rng)).clip(0)), mask)
    found = [measure_bands(survey, edges=EDGES, **how).std[-1] for how in ({"jackknife": 32}, {"mocks": 0})]
    assert found[0] > 2 * found[1]


def test_regions_share_the_weight_equally():
    field = regressed_field(fit_selection(gaussian_survey(0, galactic_mask(16))))
    sizes = np.bincount(equal_regions([field], 21)(field.patch.vectors))
    assert len(sizes) == 21 and sizes.std() < 0.08 * sizes.mean()


def test_one_fiducial_spectrum_gives_the_templates_loss_in_the_higher_bands(monkeypatch):
    rng, ell = np.random.default_rng(0), np.arange(256)
    templates = {str(k): gaussian_sky((ell[:64] + 5.0) ** -1.5, 32, rng) for k in range(12)}
    survey = mock_survey(32, completeness=np.arange(12288) < 5000, rng=0).survey
    fields = [regressed_field(fit_selection(each)) for each in (replace(survey, templates=templates), survey)]
    edges = band_edges(64, lmin=2)

    def responses(field):
        mixing = Estimator([field], edges).mixing[0, 0].merged(edges).pixelised
        return np.array([mixing @ (ell[:96] + 3.0) ** slope for slope in (-0.7, -1.5)])

    quick, plain = map(responses, fields)
    monkeypatch.setattr(projection, "_CHEAP_NSIDE", 32)
    exact = responses(fields[0])
    assert (exact / plain)[:, -4].max() < 0.985
    np.testing.assert_allclose(quick, exact, rtol=0.012)


def test_the_coarse_rows_of_a_small_footprint_are_those_of_its_own_grid(monkeypatch):
    rng, mask = np.random.default_rng(0), discs(128, np.array([[1, 0, 0.3]]), 12)
    survey = Survey(
        rng.poisson(5, mask.size), mask, templates={"x": hp.pix2vec(128, np.arange(mask.size))[1]}
    )
    field = regressed_field(fit_selection(survey, lmax=32))
    edges, cl = np.array([2, 16, 40, 80, 257]), 1 / (np.arange(384) + 10.0)
    quick = Estimator([field], edges).mixing[0, 0].merged(edges).pixelised @ cl
    monkeypatch.setattr(projection, "_CHEAP_NSIDE", 128)
    np.testing.assert_allclose(
        quick, Estimator([field], edges).mixing[0, 0].merged(edges).pixelised @ cl, rtol=0.02
    )


def test_a_cross_spectrum_ends_with_its_map_and_the_others_go_on(tmp_path):
    mock = mock_survey(16, mean_count=200, rng=0)
    sky = SkyMap(hp.ud_grade(mock.delta, 8), None, "galactic", "cmb_convergence", name="kappa")
    bands = measure_bands([mock.survey, sky], rng=0)
    assert [bands.of(0, j).edges[-1] for j in (0, 1)] == [33, 17]
    alone = measure_bands(mock.survey, edges=bands.edges, mocks=0)
    np.testing.assert_allclose(bands.of(0, 0).mean, alone.mean)
    fit = bands.fit({(0, 1): mock.cl}, pixelised=True)
    assert abs(fit.amplitude - 1) < 3 * fit.error and fit.dof == bands.lengths[1] - 1

    bands.write_sacc(tmp_path / "bands.sacc", [(np.linspace(0, 1, 9), np.ones(9))])
    data = sacc.Sacc.load(str(tmp_path / "bands.sacc"))
    assert len(data.indices(tracers=("kappa", "galaxies_0"))) == bands.lengths[1] < bands.lengths[0]


def test_tracers_with_no_sky_in_common_have_no_cross_spectrum():
    halves = [gaussian_survey(seed, (np.arange(3072) < 1536) == seed) for seed in range(2)]
    with pytest.warns(DataWarning, match="no sky in common"):
        bands = measure_bands(halves, edges=EDGES, mocks=1, rng=0)
    assert bands.pairs == [(0, 0), (1, 1)] and bands.samples == 2 and len(bands.mean) == 8


def test_the_fit_is_scipys_within_the_scale_cuts():
    bands = measure_bands(gaussian_survey(0, galactic_mask(16)), edges=EDGES, mocks=0)
    cl = np.pad(CL, (0, 80))
    fit = bands.fit(cl, lmin=3, lmax=32)
    model, covariance = (bands.theory_windows @ cl)[1:], bands.covariance[1:, 1:]
    best, variance, info, *_ = curve_fit(
        lambda x, a: a * x, model, bands.mean[1:], sigma=covariance, absolute_sigma=True, full_output=True
    )
    misfit = info["fvec"] @ info["fvec"]
    expected = best[0], variance[0, 0] ** 0.5, misfit, 2, chi2.sf(misfit, 2)
    np.testing.assert_allclose([fit.amplitude, fit.error, fit.chi2, fit.dof, fit.p], expected, rtol=1e-5)
    assert "2 degrees of freedom" in str(fit)
    assert replace(bands, edges=EDGES[:-1], mean=bands.mean[:-1]).lengths == [3]  # a scale cut by hand
    assert np.isnan(bands.fit(cl, lmin=6, lmax={(0, 0): 20}).p)
    with pytest.warns(DataWarning, match="ends before the windows"):
        bands.fit(CL[:33])


def test_partly_covered_pixels_get_a_warning_of_the_right_size():
    rng = np.random.default_rng(0)
    tiles = discs(128, rng.normal(size=(1500, 3)), 2.5)
    density, share = 1 + gaussian_sky(2e-4 / (np.arange(384) + 5.0), 128, rng), hp.ud_grade(1.0 * tiles, 16)
    seen, whole = hp.ud_grade(density * tiles, 16), share * hp.ud_grade(density, 16)
    with pytest.warns(DataWarning, match=r"partly covered.* roughly \d+%") as caught:
        leaky, true = (
            measure_bands(Survey(rng.poisson(1e4 * each), share), mocks=0) for each in (seen, whole)
        )
    said = int(
        next(str(each.message) for each in caught if "partly" in str(each.message))
        .split("roughly ")[1]
        .split("%")[0]
    )
    assert 0.5 < said / 100 / (leaky.mean[-1] / true.mean[-1] - 1) < 2


@pytest.mark.filterwarnings("ignore:the footprint is small")
@pytest.mark.filterwarnings("error:.*own scatter")
def test_errors_from_few_modes_get_a_warning_unless_the_spectrum_is_stated():
    patch = gaussian_survey(0, np.arange(3072) < 200)
    measure_bands(patch, edges=[2, 17, 33], theory=CL, mocks=0)
    measure_bands(gaussian_survey(0), edges=[2, 17, 33], mocks=0)
    with pytest.raises(DataWarning, match="own scatter"):
        measure_bands(patch, edges=[2, 17, 33], mocks=0)


@pytest.mark.filterwarnings("error")
def test_a_smooth_completeness_gets_no_warning():
    measure_bands(
        mock_survey(16, completeness=np.linspace(0.2, 1, 3072), amplitude=0.5, rng=0).survey, mocks=0
    )


def test_every_stage_of_a_long_run_reports(monkeypatch):
    class Watcher(list):
        stage = ""

        def __call__(self, done, total):
            self.append((self.stage, done, total))

    monkeypatch.setattr(stages, "_QUIET_SECONDS", -1)
    watcher = Watcher()
    measure_bands(gaussian_survey(0), edges=EDGES, mocks=1, rng=0, progress=watcher)
    finished = [stage for stage, done, total in watcher if done == total]
    assert finished == ["selection", "templates", "windows", "noise", "mocks", "formula"]


def test_bad_input_is_refused():
    survey = gaussian_survey(0)
    two = [survey, gaussian_survey(1)]
    cases = {
        "theory is one spectrum": (two, {"theory": CL}),
        r"the key \(0, 2\)": (two, {"theory": {(0, 2): CL}}),
        "ends at ℓ = 19": (survey, {"theory": CL[:20]}),
        "negative": (survey, {"theory": -CL}),
        "drop theory and mocks": (survey, {"jackknife": 32, "theory": CL}),
        "jackknife is 3": (survey, {"jackknife": 3}),
        "room for only": (survey, {"jackknife": 1000}),
        "ragged": (survey, {"edges": [2, [4, 5]]}),
        "and more": (survey, {"edges": np.arange(10**6)}),
        "fewer tracers": ([survey] * 100, {}),
    }
    for message, (tracers, options) in cases.items():
        with pytest.raises(InputError, match=message):
            measure_bands(tracers, **options)
    with pytest.raises(InputError, match="width is 0"):
        band_edges(64, width=0)

    bands = measure_bands(two, edges=EDGES.astype(float), mocks=0)
    one = bands.of(0, 0)
    for message, call in {
        "choose one with": lambda: bands.fit(CL),
        "no band lies": lambda: one.fit(CL, lmin=7, lmax=12),
        "or a lower lmax": lambda: one.fit(CL[:20]),
        "no amplitude": lambda: one.fit(0 * CL),
        "no entry": lambda: bands.fit({(0, 0): CL, (1, 1): CL}, lmax={(0, 0): 20}),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
