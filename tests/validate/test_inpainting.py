from dataclasses import replace
from itertools import pairwise

import healpy as hp
import numpy as np
import pytest

import galdens
from benchmarks.mocks import glass_mock
from galdens.simulate import galactic_mask, mock_survey
from galdens.validate import edge_distance, score_gap, seam_ratio, seam_test


def result_of(delta):
    return galdens.Reconstruction(mean=delta, cl=np.zeros(3), mean_count=10, method="wiener")


def hold_out(seed):
    mock = mock_survey(32, mean_count=10, rng=seed)
    return mock.delta, mock.survey, galdens.Survey(mock.full_counts, np.ones(mock.delta.size))


@pytest.mark.parametrize("seed", range(5))
def test_only_the_true_sky_passes_the_seam_test(seed):
    (survey, truth), (_, other) = glass_mock(32, 10, seed=seed), glass_mock(32, 10, seed=seed + 100)
    seen, white = survey.observed, np.random.default_rng(seed).permutation(truth)
    smooth = hp.smoothing(truth, fwhm=np.radians(6))
    assert seam_test(truth, seen).passes
    assert seam_ratio(np.where(seen, truth, white), seen) == pytest.approx(1, abs=0.2)  # it is fooled
    noisy, blurred, pasted = (seam_test(np.where(seen, truth, fill), seen) for fill in (white, smooth, other))
    assert not noisy.passes and noisy.ratios[0] < 1 < noisy.ratios[-1]
    assert not blurred.passes and blurred.ratios[-1] < 0.3
    assert not pasted.passes and pasted.contrast == pytest.approx(pasted.step)


def test_the_ratios_are_those_of_the_variances():
    seen = galactic_mask(64, 25) > 0
    seam = seam_test(np.random.default_rng(0).normal(size=(4, seen.size)) * np.where(seen, 1, 0.5), seen)
    np.testing.assert_array_equal(seam.ell, [32, 64, 128])
    np.testing.assert_allclose([*seam.ratios, seam.step], [0.25, 0.25, 0.25, (1 + 0.25) / 2], rtol=0.15)


def test_the_distance_from_a_cap_is_a_difference_of_latitudes():
    latitude = hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)[1]
    expected = np.maximum(latitude[latitude > 20].min() - latitude, 0)
    np.testing.assert_allclose(edge_distance(latitude > 20), expected, atol=0.6)


def test_a_gap_scores_the_share_of_the_variance_that_it_knows():
    truth, survey, hidden = hold_out(0)
    signal = truth[~survey.observed].var()
    share = signal / (signal + 1 / 10)
    for scale, expected in ((0, 0), (0.5, 0.75 * share), (1, share), (-1, -3 * share)):
        score = score_gap(result_of(scale * truth), survey, hidden)
        assert score.explained == pytest.approx(expected, rel=0.1, abs=1e-12)

    near = edge_distance(survey.observed) <= 4
    score = score_gap(result_of(truth * near), survey, hidden, edges=[0, 4, 90, 180])
    np.testing.assert_allclose(score.by_distance, [share, 0, np.nan], atol=0.07)
    assert score.pixels.tolist() == [np.sum(near & ~survey.observed), np.sum(~near), 0]
    assert score_gap(result_of(truth * near), survey, hidden, where=~near).explained == pytest.approx(0)


def test_the_error_is_the_scatter_between_skies():
    skies = map(hold_out, range(101))
    scores = [score_gap(result_of(other[0]), *sky[1:]) for other, sky in pairwise(skies)]
    scatter = np.std([score.explained for score in scores], ddof=1)
    assert np.mean([score.error for score in scores]) == pytest.approx(scatter, rel=0.25)


def test_the_wiener_filter_knows_a_ninth_of_the_hidden_2mass_galaxies(real_file):
    real_file("2mass_xsc_counts_n64_gal.fits"), real_file("2mass_xsc_mask_n64_gal.fits")
    clear = (hp.read_map(real_file("sfd_ebv_n64_gal.fits")) < 0.4) & (
        np.abs(hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)[1]) > 10
    )
    survey, hidden = galdens.load_survey("2mass"), galdens.load_survey("2mass", masked=False)
    score = score_gap(galdens.wiener_filter(survey, workers=1), survey, hidden, where=clear)
    assert score.explained == pytest.approx(0.11, abs=0.015)
    assert score.by_distance[0] > score.by_distance[1] > score.by_distance[2]


def test_bad_input_is_refused():
    truth, survey, hidden = hold_out(0)
    seen, result = survey.observed, result_of(truth)
    for message, call in {
        "finite": lambda: seam_test(survey.overdensity, seen),
        "edge": lambda: seam_test(truth, hidden.observed),
        "flat": lambda: seam_test(0 * truth, seen),
        "as the map has": lambda: seam_test(truth, seen[:48]),
        "behind the mask": lambda: score_gap(result, survey, survey),
        "rising": lambda: score_gap(result, survey, hidden, edges=[3, 1]),
        "same nside and frame": lambda: score_gap(result, survey, replace(hidden, frame="ecliptic")),
        "a method's result": lambda: score_gap(truth, survey, hidden),
    }.items():
        with pytest.raises(galdens.InputError, match=message):
            call()


def test_the_true_sky_scores_alike_with_and_without_a_fitted_selection():
    truth, survey, hidden = hold_out(0)
    selection = np.exp(-0.8 * np.cos(np.radians(hp.pix2ang(32, np.arange(truth.size), lonlat=True)[0])))
    dusty = replace(hidden, counts=np.random.default_rng(0).poisson(1000 * selection * (1 + truth)))
    signal = np.average(truth[~survey.observed] ** 2, weights=selection[~survey.observed])
    score = score_gap(replace(result_of(truth), selection=selection), survey, dusty)
    assert score.explained == pytest.approx(signal / (signal + 1e-3), abs=0.01)
    assert score_gap(result_of(truth), survey, dusty).explained < 0.7
    assert score_gap(replace(result_of(0 * truth), selection=selection), survey, dusty).explained == 0
