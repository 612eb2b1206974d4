"""`trim` cuts the regions that were not observed, and no void."""

import re
import warnings

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from galdens import DataWarning, load_survey, read_shells, read_survey
from galdens.survey import shared_variance
from galdens.systematics.empty_regions import unobserved_pixels
from tests.io.skies import centres, points

NSIDE = 32
LONGITUDE, LATITUDE = centres(NSIDE)


def lognormal(sigma, seed, slope=-1.2):
    rng, lmax = np.random.default_rng(seed), 3 * NSIDE - 1
    white = rng.normal(size=(hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    field = hp.alm2map(hp.almxfl(white, np.r_[0, np.arange(2, lmax + 2) ** (slope / 2)]), NSIDE)
    return np.exp(sigma * field / field.std() - sigma**2 / 2)


def distance_from(longitude, latitude):
    return np.degrees(hp.rotator.angdist([LONGITUDE, LATITUDE], [longitude, latitude], lonlat=True))


@pytest.mark.parametrize("sigma", [0, 0.4, 0.8, 1.3])
def test_a_clean_sky_loses_nothing(sigma):
    for seed, mask in enumerate([abs(LATITUDE) > 10, LATITUDE > 45, LATITUDE > -90] * 2):
        density = lognormal(sigma, seed, slope=-2 if seed % 2 else -1.2)
        for mean in (0.1, 1, 10, 300):
            counts = np.random.default_rng(seed).poisson(mean * mask * density)
            assert not unobserved_pixels(counts, 1.0 * mask).any()


@pytest.mark.parametrize(("mean", "left", "margin"), [(1, 0, 18), (30, 0, 6), (30, 0.08, 6)])
def test_an_unobserved_region_goes_with_a_narrow_margin(mean, left, margin):
    distance = distance_from(100, 35)
    counts = np.random.default_rng(1).poisson(mean * lognormal(0.4, 1) * np.where(distance < 20, left, 1))
    survey = read_survey(counts, frame="galactic", trim=True)
    assert not survey.observed[distance < 20].any()
    assert survey.observed[distance > 20 + margin].all()
    assert_array_equal(survey.counts, counts * survey.observed)
    note = next(note for note in survey.notes if note.startswith("Trim"))
    assert f"cut {1 - survey.sky_fraction:.1%} of the observed sky" in note
    assert re.search(r"galactic coordinates.*\((9\d|10\d)°, \+3\d°\)", note)


def test_the_warning_says_where_and_offers_trim():
    counts = np.random.default_rng(2).poisson(10 * (distance_from(200, -40) > 20))
    with pytest.warns(DataWarning, match=r"around \((19|20)\d°, -(39|40|41)°\).*--trim"):
        read_survey(counts)


def test_a_survey_with_no_mask_at_all():
    inside = distance_from(30, 10) < 40
    survey = read_survey(np.random.default_rng(3).poisson(20 * inside * lognormal(0.4, 3)), trim=True)
    assert not survey.observed[~inside].any()
    assert survey.observed[inside].mean() > 0.8


def test_trimmed_bins_keep_the_noise_of_their_weights_and_randoms():
    ra, dec = points(40_000)
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"ra": ra, "dec": dec, "z": rng.random(ra.size), "w": 1 + rng.poisson(0.4, ra.size)})
    table = table.query("dec > -55 and (z < 0.5 or dec < 55)")
    randoms = pd.DataFrame(dict(zip(["ra", "dec"], points(300_000, 5), strict=True)))
    latitude = centres(8)[1]
    template = {"t": np.where(latitude < -60, np.nan, latitude)}
    options = {"edges": [0, 0.5, 1], "nside": 8, "weights": "w", "randoms": randoms}
    with pytest.warns(DataWarning, match="randoms are not cut"):
        near, far = read_shells(table, trim=True, templates=template, **options)
    with warnings.catch_warnings(action="ignore"):
        whole = read_shells(table, **options)
    assert not near.observed[latitude < -55].any() and near.observed[latitude > -35].all()
    assert not far.observed[abs(latitude) > 55].any()
    assert_array_equal(near.completeness_error, whole[0].completeness_error * near.observed)
    assert_array_equal(shared_variance(near, far), shared_variance(*whole) * near.observed * far.observed)
    assert shared_variance(near, far).any()


@pytest.mark.parametrize("nside", [64, 128])
def test_the_sdss_counts_in_the_boss_footprint(real_file, nside):
    files = (
        real_file("sdss_z0.4-0.6_counts_n128_equ.fits.gz"),
        real_file("boss_footprint_n128_nested_equ.fits"),
    )
    with pytest.warns(DataWarning, match="large empty regions"):
        whole = read_survey(*files, nside)
    survey = read_survey(*files, nside, trim=True)  # a warning fails the test
    assert 0.04 < 1 - survey.sky_fraction / whole.sky_fraction < 0.1
    assert survey.counts.sum() > 0.96 * whole.counts.sum()


def test_real_and_particle_mesh_skies_lose_nothing(real_file):
    real_file("2mass_xsc_counts_n64_gal.fits")
    two_mass = load_survey("2mass")
    assert not unobserved_pixels(two_mass.counts, two_mass.completeness).any()
    assert "nothing is cut" in "".join(
        read_survey(real_file("2mrs.csv.gz"), nside=64, latitude_cut=8, trim=True).notes
    )
    for shell, mean in zip(np.load(real_file("gravity_shells_n64.npy")), (0.3, 3, 30, 1000), strict=True):
        counts = np.random.default_rng(0).poisson(mean * two_mass.completeness * shell)
        assert not unobserved_pixels(counts, two_mass.completeness).any()
