"""Leaving out a region changes the mean count, and the jackknife allows for it."""

import healpy as hp
import numpy as np
import pytest

from galdens import Survey, measure_bands

pytestmark = pytest.mark.filterwarnings("ignore::galdens.DataWarning")


def test_the_power_that_a_dense_region_takes_with_it_is_made_up_by_the_lower_mean():
    """Where the density is 1 + ε, the power is 1 + 2ε, and the mean's square cancels that to first order."""
    height = hp.pix2vec(32, np.arange(12288))[2]
    rng = np.random.default_rng(0)
    fine = 1 + 0.8 * rng.choice([-1, 1], height.size)
    errors = []
    for dipole in (0, 0.2):
        survey = Survey(rng.poisson(1000 * (1 + dipole * height) * fine), np.ones(height.size))
        errors.append(measure_bands(survey, edges=[2, 30, 65], jackknife=16).std[-1])
    assert errors[1] / errors[0] < 1.4
