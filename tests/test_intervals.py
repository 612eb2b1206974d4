"""An interval from a few samples covers the truth as often as it states."""

import healpy as hp
import numpy as np
import pytest

from galdens import Reconstruction


def test_an_interval_from_twenty_samples_covers_another_sample_at_its_level():
    truth, *draws = np.random.default_rng(0).exponential(size=(21, 12 * 32**2)).astype(np.float32)
    moments = {"mean": np.mean(draws, axis=0), "std": np.std(draws, axis=0)}
    result = Reconstruction(
        draws=np.array(draws), cl=np.ones(9), mean_count=1, method="posterior", frame="galactic", **moments
    )
    low, high = result.at(*hp.pix2ang(32, np.arange(truth.size), lonlat=True)).interval(0.9)
    assert np.mean((low < truth) & (truth < high)) == pytest.approx(0.9, abs=0.01)
