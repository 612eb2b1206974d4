import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from galdens import DataWarning, read_survey
from galdens.theory import theory_cl

NSIDE = 16
NPIX = 12 * NSIDE**2
COUNTS = np.random.default_rng(0).poisson(20, NPIX)


def latitudes(nside):
    return hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]


def inside_pixels(fine=256):
    """Galactic vectors of a lattice in each equatorial pixel, as (3, NPIX, points)."""
    children = hp.ring2nest(NSIDE, np.arange(NPIX))[:, None] * (fine // NSIDE) ** 2 + np.arange(
        (fine // NSIDE) ** 2
    )
    return np.tensordot(hp.Rotator(coord="CG").mat, hp.pix2vec(fine, children, nest=True), 1)


def clustered(nside, sigma, seed):
    """A log-normal density with 2MPZ's spectral shape, made at twice the resolution."""
    rng, lmax = np.random.default_rng(seed), 4 * nside
    white = rng.normal(size=(hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    field = hp.alm2map(hp.almxfl(white, theory_cl("2mpz", lmax) ** 0.5), 2 * nside)
    density = hp.ud_grade(np.exp(sigma * field / field.std()), nside)
    return density / density.mean()


def test_a_coarser_mask_is_repeated():
    mask = (np.abs(latitudes(4)) > 20) * 1.0
    assert_array_equal(read_survey(COUNTS, mask).completeness, hp.ud_grade(mask, NSIDE))


def test_a_finer_binary_mask_keeps_whole_pixels_only():
    mask = np.random.default_rng(1).random(16 * NPIX) > 0.01
    whole = hp.ud_grade(mask * 1.0, NSIDE) == 1
    survey = read_survey(np.where(whole, COUNTS, 10**6), mask)
    assert_array_equal(survey.completeness, whole)
    assert_array_equal(survey.counts, COUNTS * whole)


@pytest.mark.parametrize("nside", [4, 16, 64])
def test_a_binary_mask_is_rotated_and_the_counts_are_not(nside):
    mask = np.abs(latitudes(nside)) > 15
    mask[:: mask.size // 19] = False
    survey = read_survey(COUNTS, mask, frame="equatorial", mask_frame="galactic")
    whole = mask[hp.vec2pix(nside, *inside_pixels())].all(axis=1)
    assert survey.frame == "equatorial"
    assert not (survey.observed & ~whole).any()
    assert (whole & ~survey.observed).mean() < 0.02  # slivers that this test's lattice misses
    assert_array_equal(survey.counts, COUNTS * survey.observed)


def test_a_fractional_mask_is_the_completeness_and_does_not_scale_the_counts():
    mask = np.random.default_rng(2).uniform(0.5, 1, 4 * NPIX)
    mask[0] = 1 + 2e-16
    survey = read_survey(COUNTS, mask)
    assert_allclose(survey.completeness, hp.ud_grade(mask, NSIDE), atol=1e-6)
    assert_array_equal(survey.counts, COUNTS)
    rotated = read_survey(COUNTS, mask, frame="equatorial", mask_frame="galactic")
    assert_allclose(rotated.completeness, mask[hp.vec2pix(32, *inside_pixels(512))].mean(axis=1), atol=0.01)


def test_the_latitude_cut_of_a_map(refused):
    survey = read_survey(COUNTS, frame="equatorial", latitude_cut=10)
    lowest = np.degrees(np.arcsin(np.abs(inside_pixels()[2]).min(axis=1)))
    assert lowest[survey.observed].min() > 10
    assert lowest[~survey.observed].max() < 10.3
    refused("--frame", read_survey, COUNTS, latitude_cut=10)


def test_unusable_masks(refused):
    seen = np.abs(latitudes(NSIDE)) > 15
    refused("nothing is observed", read_survey, COUNTS, np.zeros(NPIX))
    refused("value 255", read_survey, COUNTS, seen * 255)
    refused("no galaxies", read_survey, COUNTS * 0, seen)
    refused("inverted", read_survey, COUNTS * seen, ~seen)
    refused("inverted", read_survey, COUNTS * ~seen, seen)
    refused("inverted", read_survey, np.where(seen, COUNTS, np.nan), ~seen)
    refused("inverted", read_survey, COUNTS * seen, np.abs(latitudes(NSIDE)) < 25)


def test_a_mask_that_hides_stars_or_most_of_the_sky_is_not_inverted():
    height = np.abs(latitudes(NSIDE))
    assert read_survey(np.where(height > 15, COUNTS, 500), height > 15).counts.max() < 500
    with pytest.warns(DataWarning, match="most of the galaxies"):
        assert read_survey(COUNTS * (height > 15), height > 70).sky_fraction < 0.1


def test_empty_sky_is_observed_but_a_large_region_of_it_warns():
    sparse = np.random.default_rng(3).poisson(0.3, NPIX)
    assert read_survey(sparse).sky_fraction == 1
    seen = np.abs(latitudes(NSIDE)) > 15
    with pytest.warns(DataWarning, match="mask seems to be missing"):
        assert read_survey(COUNTS * seen).sky_fraction == 1
    in_another_frame = np.abs(inside_pixels(NSIDE)[2, :, 0]) > 0.25
    with pytest.warns(DataWarning, match="do not fit the mask.*--mask-frame"):
        read_survey(COUNTS * seen, in_another_frame)


@pytest.mark.parametrize("sigma", [0.3, 0.7, 1.2])
def test_clustering_alone_raises_no_warning(sigma):
    for seed in range(3):
        density = clustered(32, sigma, seed)
        for mean in (1, 20, 400):
            counts = np.random.default_rng(seed).poisson(mean * density)
            assert_array_equal(read_survey(counts).counts, counts)


@pytest.mark.parametrize("mean", [1, 20, 400])
@pytest.mark.parametrize(("radius", "boost"), [(0, 300), (4, 20)], ids=["stars", "cloud"])
def test_hot_pixels_are_located(mean, radius, boost):
    density, centre = clustered(64, 0.6, 4), hp.ang2vec(280.5, -32.9, lonlat=True)
    hot = np.append(hp.query_disc(64, centre, np.radians(radius)), hp.vec2pix(64, *centre))
    density[hot] += boost
    with pytest.warns(DataWarning, match=r"galactic coordinates, \(2[78]\d\.\d°, -[23]\d\.\d°\).*mask them"):
        read_survey(np.random.default_rng(5).poisson(mean * density), frame="galactic")
