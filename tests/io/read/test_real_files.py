import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from galdens import DataWarning, load_survey, read_survey
from galdens.io.named import dust_map
from galdens.io.read import checks
from galdens.systematics.anomalies import warn_of_hot_pixels

MAP = "2mpz_z0.01-0.1_occupancy_n512_equ.fits.gz"
MASK = "2mpz_wisc_mask_v3_n256_gal.fits"


def test_2mpz(real_file):
    real_file(MAP), real_file(MASK)
    survey = load_survey("2mpz")
    assert (survey.name, survey.frame, survey.nside) == ("2MPZ", "equatorial", 128)
    warn_of_hot_pixels(survey)  # a warning fails the test
    checks.warn_of_empty_sky(survey, masked=True)
    assert 370_000 < survey.counts.sum() < 380_000 and 0.67 < survey.sky_fraction < 0.683
    for cluster in ((194.95, 27.98), (202.0, -31.5), (241.3, 17.75)):  # Coma, Shapley and Hercules
        disc = hp.query_disc(128, hp.ang2vec(*cluster, lonlat=True), np.radians(1))
        assert np.nanmean(survey.overdensity[disc]) > 1


def test_2mpz_with_its_frames_unstated_or_its_mask_inverted(real_file, refused):
    with pytest.warns(DataWarning, match="do not fit the mask"):
        read_survey(real_file(MAP), real_file(MASK), 32)
    inverse = 1 - hp.read_map(real_file(MASK))
    refused("inverted", read_survey, real_file("2mrs.csv.gz"), inverse, 32, mask_frame="galactic")


@pytest.mark.parametrize("nside", [16, 64, 128])
def test_2mrs(real_file, nside):
    galaxies = pd.read_csv(real_file("2mrs.csv.gz")).query("abs(glat) >= 8")
    survey = read_survey(real_file("2mrs.csv.gz"), nside=nside, latitude_cut=8)
    pixels = hp.ang2pix(nside, galaxies.glon.to_numpy(), galaxies.glat.to_numpy(), lonlat=True)
    expected = np.bincount(pixels, minlength=12 * nside**2)
    assert np.abs(survey.counts - expected).sum() <= 4  # a galaxy may lie on a pixel's border
    assert survey.sky_fraction == pytest.approx(1 - np.sin(np.radians(8)), abs=1e-3)


def test_2mrs_without_a_mask(real_file):
    with pytest.warns(DataWarning, match="mask seems to be missing"):
        assert read_survey(real_file("2mrs.csv.gz"), nside=64).counts.sum() == 42_724


def test_the_planck_mask(real_file):
    path = real_file("planck_galplane_mask_n128_equ.fits")
    mask = hp.read_map(path)
    counts = np.random.default_rng(0).poisson(5 * mask)
    assert_allclose(read_survey(counts, path).completeness, mask, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Error validating header")
def test_nested_star_counts_with_a_stray_byte(real_file):
    path = real_file("2mass_psc_starcounts_n64_nested_int32.fits")
    survey = read_survey(path)
    assert survey.frame == "equatorial" and survey.counts.sum() == 470_992_970
    assert_array_equal(survey.counts, hp.read_map(path))


def test_a_partial_gamma_ray_map(real_file):
    path = real_file("gadf_explicit_nested_partial.fits")
    survey, table = read_survey(path), fits.getdata(path)
    assert (survey.frame, survey.observed.sum(), survey.counts.sum()) == ("galactic", 91, 131)
    assert_array_equal(survey.counts[hp.nest2ring(32, table["PIX"])], table["CHANNEL0"])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("wmap_W_iqu_masked_n32.fits", {}, "I_STOKES.*--column"),
        ("wmap_W_iqu_masked_n32.fits", {"column": "I_STOKES"}, "overdensity or weighted"),
        ("sfd_ebv_n64_gal.fits", {}, "fractional"),
        ("2mpz_clgg_z0-0.24_bianchini.dat", {"nside": 8}, "no position"),
    ],
)
def test_files_that_are_not_counts(real_file, refused, name, options, message):
    refused(message, read_survey, real_file(name), **options)


def test_the_2mass_map(real_file, refused):
    counts, mask = (hp.read_map(real_file(f"2mass_xsc_{part}_n64_gal.fits")) for part in ("counts", "mask"))
    survey, whole = load_survey("2mass"), load_survey("2mass", masked=False)
    assert survey.frame == "galactic" and survey.counts.sum() == 766_518
    assert np.array_equal(survey.counts, counts * mask) and np.array_equal(survey.completeness, mask)
    assert np.array_equal(whole.counts, counts) and whole.sky_fraction == 1
    assert np.array_equal(load_survey("2mass", 16).counts, hp.ud_grade(counts * mask, 16, power=-2))
    refused("nside 64.*--nside", load_survey, "2mass", 128)


def test_the_catwise_map(real_file):
    counts = hp.reorder(np.load(real_file("catwise_counts_n64_nested_gal.npy")), n2r=True)
    assert np.array_equal(load_survey("catwise").counts, np.nan_to_num(counts))
    survey = load_survey("catwise", 16)
    assert np.allclose(survey.completeness, hp.ud_grade(1.0 * np.isfinite(counts), 16))
    latitude = hp.Rotator(coord="GE")(*hp.pix2ang(16, np.arange(3072), lonlat=True), lonlat=True)[1]
    seen = survey.observed
    assert np.allclose(survey.templates["ecliptic_latitude"][seen], np.abs(latitude)[seen], atol=0.01)


def test_weighted_cmass(real_file):
    path = real_file("cmass_south_weighted.fits.gz")
    table = fits.getdata(path)
    pixels = hp.ang2pix(64, table["RA"].astype(float), table["DEC"].astype(float), lonlat=True)
    weighted = np.bincount(pixels, table["WEIGHT_SYSTOT"], 12 * 64**2)
    with pytest.warns(DataWarning, match="23 rows repeat"):
        survey = read_survey(path, weighted > 0, 64, weights="WEIGHT_SYSTOT")
    ratio = (survey.counts / np.where(survey.observed, survey.completeness, 1))[weighted > 0] / weighted[
        weighted > 0
    ]
    assert_allclose(ratio, ratio[0], rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "area", "tolerance"),
    [("sdss_dr9_moc.fits", 0.36244 * 41252.96, 0.005), ("sdss_dr8_patch_healsparse.fits", 3.297, 0.02)],
)
@pytest.mark.parametrize("frame", ["equatorial", "galactic"])
def test_sdss_footprints(real_file, name, area, tolerance, frame):
    galaxy = pd.DataFrame({"ra": [140.3], "dec": [64.9]})
    survey = read_survey(galaxy, real_file(name), 32, frame)
    assert survey.sky_fraction * 41252.96 == pytest.approx(area, rel=tolerance)


def test_the_dust_map(real_file):
    dust = hp.read_map(real_file("sfd_ebv_n64_gal.fits")).astype(float)
    assert_allclose(dust_map(16, "galactic"), hp.ud_grade(dust, 16))
    rotated = hp.ud_grade(hp.Rotator(coord="GC").rotate_map_pixel(hp.ud_grade(dust, 128)), 8)
    assert np.median(np.abs(dust_map(8, "equatorial") / rotated - 1)) < 0.02
    assert dust_map(8, None) is None
