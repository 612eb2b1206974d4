import healpy as hp
import numpy as np
import pytest

import galdens
from benchmarks.mocks import glass_mock
from galdens.spectra import band_powers
from galdens.sphere import low_pass
from galdens.validate import coverage, seam_ratio

EDGES = [10, 24, 44, 65]


@pytest.fixture(scope="module", params=[1, 2])
def case(request):
    survey, truth = glass_mock(32, 12, seed=request.param)
    return survey, truth, galdens.augment(survey, rng=request.param, workers=1)


def test_no_seam_and_the_true_spectrum(case):
    survey, truth, result = case
    assert 0.8 < seam_ratio(result.draws, survey.observed) < 1.25
    np.testing.assert_allclose(band_powers(result.cl, EDGES), band_powers(hp.anafast(truth), EDGES), rtol=0.2)
    assert result.mean.mean() == pytest.approx(0, abs=1e-5)
    assert result.mean_count == pytest.approx(12, rel=0.05)
    assert 0.85 < coverage(result, truth).mean() < 0.96


def test_beats_the_baseline_which_stays_calm_in_the_gap(case):
    survey, truth, result = case
    baseline, seen = galdens.inpaint_sparse(survey), survey.observed
    m1, m2 = (low_pass(each.mean - truth, 64)[seen].std() for each in (result, baseline))
    assert m1 < m2
    assert np.sqrt(np.mean((baseline.mean - truth)[~seen] ** 2)) < 1.25 * truth.std()
    np.testing.assert_allclose(baseline.mean[seen], survey.overdensity[seen], atol=1e-12)


def test_the_variance_limit_calms_the_hard_threshold(case):
    survey = case[0]
    loose, limited = (
        galdens.inpaint_sparse(survey, threshold="hard", noise_floor=0, limit_variance=limit).mean[
            ~survey.observed
        ]
        for limit in (False, True)
    )
    assert limited.std() < 0.95 * loose.std()


def test_the_printed_update_collapses_and_em_recovers():
    survey, _ = glass_mock(32, 6, seed=3)

    def top_band(**options):
        history = galdens.augment(survey, imputations=2, rng=0, **options).diagnostics["log_cl"]
        return history, band_powers(history, [40, 65])[:, 0]

    history, em = top_band()
    assert em[-1] == pytest.approx(em[0], rel=0.2)
    assert top_band(spectrum_update="printed")[1][-1] < 0.05 * em[-1]
    assert top_band(log_cl=4 * history[0], rounds=12)[1][-1] == pytest.approx(em[-1], rel=0.25)
    assert np.ptp(top_band(spectrum_update="fixed", rounds=2)[1]) == 0


def test_needlets_give_a_like_map():
    survey, _ = glass_mock(16, 30, seed=4)
    maps = [
        galdens.augment(survey, rounds=2, imputations=2, dictionary=d, rng=0).mean
        for d in ("harmonics", "needlets")
    ]
    assert 0.99 < np.corrcoef(np.array(maps)[:, survey.observed])[0, 1] < 1


def test_real_2mpz_has_no_seam_and_its_clusters(real_file):
    real_file("2mpz_z0.01-0.1_occupancy_n512_equ.fits.gz")
    survey = galdens.load_survey("2mpz", nside=64)
    result = galdens.augment(survey, prior_weight=1e-4, rounds=3, imputations=2, rng=0)
    assert np.isfinite(result.std).all()
    assert result.draws.min() > -1
    assert 0.7 < seam_ratio(result.draws, survey.observed) < 1.4
    coma, shapley, hercules = (194.95, 27.98), (201.99, -31.50), (241.31, 17.75)
    for cluster in (coma, shapley, hercules):
        assert result.mean[hp.ang2pix(64, *cluster, lonlat=True)] > np.quantile(result.mean, 0.99)


@pytest.mark.filterwarnings("ignore:.*(exactly 0|repeat the position)")  # galaxies at the pixels' centres
def test_the_noise_of_weights_and_randoms_is_not_taken_for_power():
    """Each unclustered sky is compared with itself unweighted, which takes out most of the chance."""
    nside, mean_count, edges = 16, 10, [10, 33]
    npix = hp.nside2npix(nside)
    rng = np.random.default_rng(0)
    excess = []
    for seed in range(8):
        counts = rng.poisson(mean_count, npix)
        pixels = np.repeat(np.arange(npix), counts)
        ra, dec = hp.pix2ang(nside, pixels, lonlat=True)
        galaxies = {"ra": ra, "dec": dec, "w": 1 + rng.poisson(0.4, pixels.size)}
        randoms = rng.poisson(10 * mean_count, npix)
        survey = galdens.read_survey(galaxies, nside=nside, weights="w", randoms=randoms)
        result = galdens.augment(survey, rounds=2, imputations=2, rng=seed, workers=1)
        unweighted = hp.anafast(counts / counts.mean() - 1, lmax=2 * nside, iter=0)
        shot_noise = hp.nside2pixarea(nside) / counts.mean()
        excess.append(band_powers(result.cl - (unweighted - shot_noise), edges)[0] / shot_noise)
    assert abs(np.mean(excess)) < 0.03  # of the shot noise; the weights and the randoms add 0.3
