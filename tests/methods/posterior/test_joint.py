from dataclasses import replace

import numpy as np
import pytest

import galdens
from benchmarks.mocks import glass_mock
from galdens.spectra import band_powers
from galdens.validate import coverage, split_galaxies

pytestmark = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")


def test_a_sample_sees_into_the_gap_of_another_and_an_unrelated_one_does_not():
    (survey, truth), (unrelated, _) = (glass_mock(16, 300, seed=seed) for seed in (0, 1))
    one, other = split_galaxies(survey, rng=0)
    south = np.arange(truth.size) > truth.size / 2
    surveys = [one, replace(other, completeness=other.completeness * ~south), unrelated]
    joint = galdens.sample_joint(surveys, chains=2, samples=20, edges=[2, 15, 33], rng=0)
    gap = south & survey.observed
    assert np.std((joint[1].mean - truth)[gap]) < min(
        1.5 * np.std((joint[0].mean - truth)[gap]), 0.5 * truth.std()
    )
    assert 0.84 < coverage(joint[1], truth)[gap].mean() < 0.97
    power = band_powers(joint.cross_cl, [2, 33])[..., 0]
    correlation = power / np.sqrt(np.outer(np.diag(power), np.diag(power)))
    assert correlation[0, 1] > 0.95 and abs(correlation[0, 2]) < 0.15
    assert np.corrcoef(*((each.draws[3] - each.mean)[~survey.observed] for each in joint[:2]))[0, 1] > 0.9

    bands = joint.bands
    assert bands.pairs == [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]
    np.testing.assert_allclose(bands.of(1, 0).mean, bands.of(1, 1).mean, rtol=0.1)
    assert np.all(np.abs(bands.of(0, 2).mean) < 3.5 * bands.of(0, 2).std)
    np.testing.assert_array_equal(joint[2].bands.mean, bands.mean[-2:])


def test_workers_and_a_checkpoint_change_nothing(tmp_path):
    surveys, options = [glass_mock(8, 30, seed=seed)[0] for seed in (0, 1)], {"chains": 2, "rng": 0}
    galdens.sample_joint(surveys, samples=10, checkpoint=tmp_path / "run", workers=1, **options)
    extended = galdens.sample_joint(surveys, samples=20, checkpoint=tmp_path / "run", workers=1, **options)
    whole = galdens.sample_joint(surveys, samples=20, workers=3, **options)
    np.testing.assert_array_equal(extended[1].draws, whole[1].draws)
    np.testing.assert_array_equal(extended.bands.covariance, whole.bands.covariance)


def test_samples_that_do_not_belong_together_are_refused():
    survey = glass_mock(8, 30, seed=0)[0]
    for other, cause in (
        (glass_mock(16, 30, seed=0)[0], "nside"),
        (replace(glass_mock(8, 30, seed=1)[0], frame="equatorial"), "frame"),
        (replace(survey, completeness=survey.completeness * (np.arange(768) < 400)), "same galaxies"),
        (survey.counts, "make a Survey"),
    ):
        with pytest.raises(galdens.InputError, match=cause):
            galdens.sample_joint([survey, other])
    with pytest.raises(galdens.InputError, match="list"):
        galdens.sample_joint(survey)
