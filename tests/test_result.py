import copy
import dataclasses
import pickle

import numpy as np
import pytest

import galdens
from galdens import Bands, JointReconstruction, Reconstruction

BANDS = Bands(np.array([1, 3]), np.ones(1), np.ones((1, 1)), np.ones((1, 3)), np.ones((1, 8)))


def test_only_reading_the_bands_computes_them():
    calls = []

    def make():
        calls.append(1)
        return BANDS

    result = Reconstruction(mean=np.zeros(12), cl=np.ones(3), mean_count=1, method="posterior", bands=make)
    joint = JointReconstruction(samples=(result,), cross_cl_draws=np.ones((1, 1, 1, 3)), bands=make)
    renamed = copy.copy(dataclasses.replace(result, name="other"))
    dataclasses.replace(joint, samples=(renamed,))
    assert dataclasses.replace(result, bands=None).bands is None and not calls
    assert renamed.bands is renamed.bands is BANDS and len(calls) == 1


@pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")
def test_a_pickle_holds_the_bands_and_no_model():
    survey = galdens.simulate.mock_survey(4, rng=0).survey
    result = galdens.sample_posterior(survey, chains=1, warmup=4, samples=4, workers=1, rng=0)
    pickled = pickle.dumps(result)
    assert b"galdens.methods" not in pickled
    np.testing.assert_array_equal(pickle.loads(pickled).bands.covariance, result.bands.covariance)
