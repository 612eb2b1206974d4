"""Products of weights, and weights that are odd."""

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from galdens import DataWarning, read_survey
from tests.io.skies import binned, centres, points

NSIDE, ROWS = 4, 8000
RA, DEC = points(ROWS)
RNG = np.random.default_rng(1)
GALAXIES = pd.DataFrame({"RA": RA, "DEC": DEC})
IMAGING, FIBRES = 1.2 + 0.2 * np.sin(np.radians(DEC)), 1.0 + RNG.poisson(0.4, ROWS)


def test_weights_multiply_in_the_galaxies_and_in_the_randoms_that_have_them(refused):
    ra, dec = points(10 * ROWS, 2)
    randoms = pd.DataFrame({"RA": ra, "DEC": dec, "W_SYS": 2 + np.cos(np.radians(ra))})
    table = GALAXIES.assign(W_SYS=IMAGING, W_CP=FIBRES)
    survey = read_survey(table, nside=NSIDE, weights=["W_SYS", "w_cp"], randoms=randoms)
    expected = binned(NSIDE, RA, DEC, IMAGING * FIBRES) / binned(NSIDE, ra, dec, randoms.W_SYS)
    ratio = survey.counts / survey.completeness / expected
    assert_allclose(ratio, ratio[0])
    product = GALAXIES.assign(W_SYS=IMAGING * FIBRES)
    joined = read_survey(product, nside=NSIDE, weights="W_SYS", randoms=randoms)
    assert_allclose(survey.completeness_error, joined.completeness_error)
    assert "weights 'W_SYS' × 'W_CP'" in survey.notes[0]
    refused("twice", read_survey, table, nside=NSIDE, weights=["W_CP", "w_cp"])


def test_a_weight_is_looked_at_only_in_the_rows_that_are_used(refused):
    north = centres(NSIDE)[1] > -30
    table = GALAXIES.assign(w=np.where(DEC < -60, np.nan, 1))
    assert_array_equal(read_survey(table, north, NSIDE, weights="w").counts, north * binned(NSIDE, RA, DEC))
    table = GALAXIES.assign(w=np.where(FIBRES > 2, -99, 1))
    refused("weight -99 in 'w'.*--where w 0 inf", read_survey, table, nside=NSIDE, weights="w")
    survey = read_survey(table, nside=NSIDE, weights="w", where={"w": (0, np.inf)})
    assert_array_equal(survey.counts, binned(NSIDE, RA, DEC, FIBRES <= 2))


def test_flags_and_outliers_among_the_weights(refused):
    first = np.arange(ROWS) == 4
    for flag in (999, 9999, 1e30):
        table = GALAXIES.assign(a=IMAGING, b=np.where(first, flag, FIBRES))
        refused("row 5 .* in 'b', which seems a flag", read_survey, table, nside=NSIDE, weights=["a", "b"])
    for outlier in (99, 1234.5):
        with pytest.warns(DataWarning) as caught:
            read_survey(GALAXIES.assign(w=np.where(first, outlier, FIBRES)), nside=NSIDE, weights="w")
        assert f"row 5 of the counts table has the weight {outlier}" in str(caught[0].message)
    read_survey(GALAXIES.assign(w=np.where(first, 9999, 5000 * IMAGING)), nside=NSIDE, weights="w")  # a scale


@pytest.mark.parametrize("nside", [8, 32])
@pytest.mark.parametrize("scattered", [0, 0.1])
def test_a_region_of_weight_0_is_masked(nside, scattered):
    weights = (DEC > -55) & (np.random.default_rng(2).random(ROWS) >= scattered)
    with pytest.warns(DataWarning, match=r"weight of 0.* masked .*\(\d+°, -[78]\d°\)"):
        survey = read_survey(GALAXIES.assign(w=1.0 * weights), nside=nside, weights="w")
    latitude = centres(nside)[1]
    assert not survey.observed[latitude < -55].any()
    assert survey.observed[latitude > -30].all()
    assert survey.mean_count * 12 * nside**2 == pytest.approx(ROWS * (1 - scattered), rel=0.03)


@pytest.mark.parametrize("nside", [4, 64])
def test_scattered_weights_of_0_mask_nothing(nside):
    weights = np.where(np.random.default_rng(3).random(ROWS) < 0.4, 0.0, 1.0)
    with pytest.warns(DataWarning, match="weight of 0.*stays observed"):
        assert read_survey(GALAXIES.assign(w=weights), nside=nside, weights="w").observed.all()


def test_lost_galaxies_that_are_handed_to_a_neighbour_are_counted_again(refused):
    fate = np.random.default_rng(4).choice(["seen", "collided", "failed"], ROWS, p=[0.8, 0.15, 0.05])
    vectors = hp.ang2vec(RA, DEC, lonlat=True)
    table = GALAXIES[fate == "seen"].assign(WEIGHT_SYSTOT=1.0)
    for name, lost in (("WEIGHT_CP", "collided"), ("WEIGHT_NOZ", "failed")):
        _, nearest = KDTree(vectors[fate == "seen"]).query(vectors[fate == lost])
        table[name] = 1.0 + np.bincount(nearest, minlength=len(table))
    options = {"nside": NSIDE, "weights": "WEIGHT_SYSTOT", "multiplicity": ["WEIGHT_CP", "WEIGHT_NOZ"]}
    survey = read_survey(table, **options)
    assert survey.counts.sum() == ROWS
    assert np.std(survey.counts - binned(NSIDE, RA, DEC)) < 0.25 * survey.counts.std()  # across the borders
    assert (survey.completeness == 1).all() and not survey.completeness_error.any()

    imaging = read_survey(table.assign(WEIGHT_SYSTOT=IMAGING[fate == "seen"]), **options)
    total = IMAGING[fate == "seen"] * (table.WEIGHT_CP + table.WEIGHT_NOZ - 1)
    ratio = imaging.counts / imaging.completeness / binned(NSIDE, table.RA.values, table.DEC.values, total)
    assert_allclose(ratio, ratio[0])
    with pytest.warns(DataWarning, match="--multiplicity WEIGHT_CP"):
        read_survey(table, nside=NSIDE, weights=["WEIGHT_SYSTOT", "WEIGHT_CP"])
    refused("1.5 in 'WEIGHT_CP'.*--weights", read_survey, table.assign(WEIGHT_CP=1.5), **options)
