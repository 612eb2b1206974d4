from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import galdens
from benchmarks.mocks import glass_mock
from galdens import validate

SURVEY, TRUTH = glass_mock(16, 10, "smooth", seed=0)


def result_of(delta, **more):
    return galdens.Reconstruction(mean=delta, cl=np.zeros(3), mean_count=10, method="wiener", **more)


@pytest.mark.parametrize("split", [validate.split_galaxies, validate.hide_patches])
def test_a_split_loses_nothing(split):
    kept, held = split(replace(SURVEY, templates={"dust": TRUTH}), 0.3, rng=0)
    np.testing.assert_array_equal(kept.templates["dust"], TRUTH)
    np.testing.assert_array_equal(kept.counts + held.counts, SURVEY.counts)
    np.testing.assert_allclose(kept.completeness + held.completeness, SURVEY.completeness)
    assert held.counts.sum() / SURVEY.counts.sum() == pytest.approx(0.3, abs=0.06)
    assert held.mean_count == pytest.approx(SURVEY.mean_count, rel=0.1)


def test_the_score_is_the_poisson_gain_and_favours_the_truth():
    rate = SURVEY.completeness * (1 + TRUTH)
    rate *= SURVEY.counts.sum() / rate.sum()
    gain = stats.poisson.logpmf(SURVEY.counts, [rate, SURVEY.completeness * SURVEY.mean_count]).sum(axis=1)
    scores = [validate.score(result_of(k * TRUTH), SURVEY).log_score for k in (0, 0.6, 1, 1.4)]
    assert scores[0] == pytest.approx(0)
    assert scores[2] == max(scores) == pytest.approx((gain[0] - gain[1]) / SURVEY.counts.sum())


def test_cross_validation_chooses_a_method_and_a_weight():
    def log_score(method, **options):
        return validate.cross_validate(SURVEY, method, rng=1, **options).log_score

    assert log_score("wiener") > 0 > log_score("sparse")
    weights = [log_score("augment", prior_weight=gamma, rounds=2) for gamma in (1e-6, None, 1.0)]
    assert weights[1] == max(weights)
    assert log_score(galdens.wiener_filter, holdout="patches") < log_score("wiener")


def test_seam_ratio_and_coverage_on_known_fields():
    z, seen = np.random.default_rng(0).normal(size=49152), np.arange(49152) < 30000
    assert validate.seam_ratio(np.expm1(z * np.where(seen, 1, 0.5)), seen) == pytest.approx(0.25, rel=0.03)
    assert validate.coverage(result_of(0 * z, std=1 + 0 * z), z).mean() == pytest.approx(0.9, abs=0.005)


def test_a_mismatch_is_refused():
    with pytest.raises(galdens.InputError, match="same nside"):
        validate.score(result_of(np.zeros(48)), SURVEY)
    with pytest.raises(galdens.InputError, match="sample_posterior"):
        validate.predictive_check(SURVEY, result_of(TRUTH))


def test_a_predictive_check_counts_the_noise_of_the_weights():
    rng = np.random.default_rng(0)
    counts = rng.poisson(50 * (1 + TRUTH) * rng.gamma(4, 1 / 4, TRUTH.size))
    survey = galdens.Survey(counts, np.ones(TRUTH.size), completeness_error=0.5)
    result = replace(result_of(TRUTH, draws=TRUTH[None]), method="posterior")
    assert validate.predictive_check(survey, result, rng=0).fits
    assert not validate.predictive_check(replace(survey, completeness_error=0), result, rng=0).fits
