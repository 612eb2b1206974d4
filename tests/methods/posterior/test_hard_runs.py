"""Runs that are hard for the default sampler: they converge, or are refused with the true cause."""

from dataclasses import replace

import numpy as np
import pytest

from galdens import InputError, Priors, sample_joint, sample_posterior
from galdens.methods.posterior.checks import check_common_sky
from galdens.simulate import mock_survey
from galdens.sphere import Sphere, angles

HEIGHT = np.cos(angles(8)[0])


def tracers(*footprints):
    surveys = [mock_survey(8, mean_count=20, rng=seed).survey for seed in range(len(footprints))]
    return [
        replace(each, completeness=each.completeness * seen)
        for each, seen in zip(surveys, footprints, strict=True)
    ]


def test_thirty_templates_that_nearly_repeat_each_other_converge_with_no_restart():
    rng = np.random.default_rng(0)
    base, *others = (Sphere(8).random_field(np.arange(1, 18) ** -2.5, rng) for _ in range(31))
    templates = {f"t{number}": base + 0.02 * other for number, other in enumerate(others)}
    survey = replace(mock_survey(8, mean_count=100, rng=0).survey, templates=templates)
    found = sample_posterior(survey, rng=0, workers=1).diagnostics
    assert found["converged"] and found["terms_rhat"].max() < 1.05
    assert found["discarded"] == 0


def test_tracers_with_no_sky_in_common_are_refused():
    with pytest.raises(InputError, match=r"tracers \(0, 2\) and \(1\) have no sky in common"):
        sample_joint(tracers(HEIGHT > 0, HEIGHT < 0, HEIGHT > 0.5))


def test_those_whose_correlation_is_measured_or_given_are_not():
    odd = np.arange(len(HEIGHT)) % 2 == 1
    check_common_sky(tracers(odd, ~odd), Priors())
    check_common_sky(tracers(HEIGHT > 0, HEIGHT < 0, HEIGHT < 2), Priors())
    check_common_sky(tracers(HEIGHT > 0, HEIGHT < 0), Priors(correlation=0.1))
