"""The error of the completeness: its size, and its way through the package."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import nbinom

from galdens import InputError, Survey, read_shells, read_survey
from galdens.digests import survey_digest
from galdens.methods.posterior.model.pixel_groups import pixel_groups
from galdens.methods.posterior.model.tracer import Tracer
from galdens.sphere import Sphere
from galdens.survey import shared_variance, without_spikes
from galdens.systematics.completeness_noise import variance_from_weights
from galdens.validate import split_galaxies

NSIDE = 8
NPIX = 12 * NSIDE**2


def points(rng, per_pixel):
    size = rng.poisson(per_pixel * NPIX)
    return pd.DataFrame(
        {"ra": rng.uniform(0, 360, size), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, size)))}
    )


@settings(deadline=None, max_examples=25, derandomize=True)
@given(st.integers(0, 2**32), st.floats(0.5, 30), st.floats(0.05, 1))
def test_the_model_has_the_variance_of_the_weighted_counts(seed, mean_count, scatter):
    rng = np.random.default_rng(seed)
    area = rng.uniform(0.2, 1, NPIX)
    counts = rng.poisson(mean_count * area)
    pixel = np.repeat(np.arange(NPIX), counts)
    weight = 1 + rng.poisson(scatter, pixel.size)
    total, squares = np.bincount(pixel, weight, NPIX), np.bincount(pixel, weight**2, NPIX)
    variance = variance_from_weights(counts, total, squares, area > 0)
    y = np.maximum(counts, 1)
    model = total**2 / y + variance / (1 + variance) * total**2 * (1 - 1 / y)
    assert model.sum() == pytest.approx(squares.sum())


def likeliest_variance(survey):
    """That of a white, gamma-distributed density, with the errors grouped as the posterior groups them."""
    tracer = Tracer(survey, Sphere(survey.nside), survey.mean_count, float)
    groups = pixel_groups(tracer, survey.completeness_error**2)

    def cost(parameters):
        level, variance = np.exp(parameters)
        total = 0.0
        for group in groups:
            seen = (1 + variance) * (1 + group.error_variance) - 1
            total -= nbinom.logpmf(group.counts, 1 / seen, 1 / (1 + seen * level * group.rate)).sum()
        return total / survey.counts.size

    return np.exp(minimize(cost, [0, -3], method="BFGS").x[1])


@pytest.mark.filterwarnings("ignore:.*(exactly 0|repeat the position)")  # galaxies at the pixels' centres
@pytest.mark.parametrize("mean_count", [6, 10])
def test_scattered_weights_leave_the_likelihood_its_small_scale_variance(mean_count):
    rng = np.random.default_rng(0)
    counts = rng.poisson(mean_count * rng.gamma(25, 1 / 25, hp.nside2npix(64)))
    ra, dec = hp.pix2ang(64, np.repeat(np.arange(counts.size), counts), lonlat=True)
    galaxies = {"ra": ra, "dec": dec, "w": 1 + rng.poisson(0.4, ra.size)}
    weighted = likeliest_variance(read_survey(galaxies, nside=64, weights="w"))
    assert weighted == pytest.approx(likeliest_variance(Survey(counts, np.ones(counts.size))), rel=0.12)


def test_weights_and_randoms_give_the_known_error():
    rng = np.random.default_rng(0)
    galaxies, randoms = points(rng, 40), points(rng, 400)
    galaxies["w"] = 1 + rng.poisson(0.4, len(galaxies))
    of_weights, of_randoms = 0.4 / 1.4**2 / 40, 1 / 400
    both = read_survey(galaxies, nside=NSIDE, weights="w", randoms=randoms)
    assert np.mean(both.completeness_error**2) == pytest.approx(of_weights + of_randoms, rel=0.05)

    numbers = np.bincount(hp.ang2pix(2 * NSIDE, randoms.ra, randoms.dec, lonlat=True), minlength=4 * NPIX)
    counts = read_survey(galaxies[["ra", "dec"]], nside=2 * NSIDE).counts
    for source in (randoms, numbers):
        survey = read_survey(counts, nside=NSIDE, frame="equatorial", randoms=source)
        assert np.mean(survey.completeness_error**2) == pytest.approx(of_randoms, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*exactly 0")  # a ring of the lattice lies on the equator
def test_equal_weights_and_regular_randoms_add_no_noise():
    galaxies = points(np.random.default_rng(1), 5).assign(w=1.3)
    ra, dec = hp.pix2ang(8 * NSIDE, np.arange(64 * NPIX), lonlat=True)
    survey = read_survey(galaxies, nside=NSIDE, weights="w", randoms=pd.DataFrame({"ra": ra, "dec": dec}))
    assert not survey.completeness_error.any()


@pytest.mark.filterwarnings("ignore::galdens.DataWarning")  # that the randoms have no redshifts
def test_bins_share_the_noise_of_the_randoms_that_they_share():
    rng = np.random.default_rng(2)
    galaxies, randoms = points(rng, 10), points(rng, 200)
    galaxies = galaxies.assign(Z=rng.uniform(0, 2, len(galaxies)), w=1 + rng.poisson(0.4, len(galaxies)))
    near, far = read_shells(galaxies, "Z", [0, 1, 2], nside=NSIDE, weights="w", randoms=randoms)
    assert shared_variance(near, far).mean() == pytest.approx(1 / 200, rel=0.03)
    randoms["Z"] = rng.uniform(0, 2, len(randoms))
    near, far = read_shells(galaxies, "Z", [0, 1, 2], nside=NSIDE, weights="w", randoms=randoms)
    assert not shared_variance(near, far).any()


def test_the_error_follows_the_survey():
    counts = np.r_[10**6, np.full(NPIX - 1, 5)]
    plain = Survey(counts, np.arange(NPIX) < 700)
    noisy = replace(plain, completeness_error=0.2)
    assert np.array_equal(noisy.completeness_error, 0.2 * plain.observed)
    assert np.array_equal(without_spikes(noisy).completeness_error, noisy.completeness_error)
    assert np.allclose(shared_variance(*split_galaxies(noisy, rng=0)), 0.04 * plain.observed)
    assert survey_digest([noisy]) != survey_digest([plain])
    assert replace(plain, counts=np.ones(12), completeness=np.ones(12)).completeness_error.shape == (12,)


@pytest.mark.parametrize("error", [-0.1, np.nan, 25, np.ones(5), "large"])
def test_a_bad_error_is_refused(error):
    with pytest.raises(InputError, match="completeness_error"):
        Survey(np.ones(12), np.ones(12), completeness_error=error)
