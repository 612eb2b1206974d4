"""Templates that are finer than the survey, hold flags, or do not say what they are."""

import healpy as hp
import healsparse
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

from galdens import DataWarning, read_survey, wiener_filter
from tests.io.skies import centres, pixels, points

NSIDE, FINE = 4, 32
LONGITUDE, LATITUDE = centres(FINE)
RNG = np.random.default_rng(1)
SEEN = (LATITUDE > -20) & (RNG.random(LATITUDE.size) > 0.2)
DEPTH = 23 + 0.5 * np.sin(np.radians(3 * LONGITUDE)) * np.cos(np.radians(LATITUDE))
HIDDEN_DUST = np.where(SEEN, 0.05 * RNG.random(SEEN.size), 3 + RNG.random(SEEN.size))  # with no one flag


def catalogue(rows, seed, chance=SEEN):
    ra, dec = points(rows, seed)
    kept = np.random.default_rng(seed + 50).random(rows) < chance[pixels(FINE, ra, dec)]
    return Table({"ra": ra[kept], "dec": dec[kept]})


GALAXIES = catalogue(8000, 0)


def check(survey, values, weights, tolerance=1e-9, name="t"):
    seen = survey.observed
    expected = hp.ud_grade(1.0 * values * weights, NSIDE)[seen] / hp.ud_grade(1.0 * weights, NSIDE)[seen]
    assert_allclose(survey.templates[name][seen], expected, atol=tolerance)


@pytest.mark.parametrize("mask", [SEEN, SEEN * RNG.uniform(0.2, 1, SEEN.size)], ids=["binary", "fractional"])
def test_the_mean_is_over_the_observed_part_of_a_pixel(mask):
    survey = read_survey(GALAXIES, mask, NSIDE, templates={"t": HIDDEN_DUST})
    check(survey, HIDDEN_DUST, mask)
    assert np.isfinite(survey.templates["t"]).all()  # the masked sky keeps its plain mean


def test_the_observed_part_may_be_given_by_randoms_or_by_the_count_map_itself():
    templates = {"t": HIDDEN_DUST}
    check(
        read_survey(GALAXIES, nside=NSIDE, randoms=catalogue(150_000, 1), templates=templates),
        HIDDEN_DUST,
        SEEN,
        0.004,
    )
    counts = np.where(SEEN, np.random.default_rng(2).poisson(3, SEEN.size), np.nan)
    check(read_survey(counts, nside=NSIDE, templates=templates), HIDDEN_DUST, SEEN)


@pytest.mark.parametrize("frame", ["galactic", "equatorial"])
def test_the_dust_behind_a_latitude_cut_stays_out(write_map, frame):
    latitude = centres(128)[1]
    dust = write_map(np.where(abs(latitude) < 14, 2 + abs(latitude), 0.03), COORDSYS="G")
    survey = read_survey(
        catalogue(8000, 0, SEEN | True), nside=NSIDE, frame=frame, latitude_cut=15, templates={"t": dust}
    )
    assert_allclose(survey.templates["t"][survey.observed], 0.03, rtol=1e-6)


def test_the_slope_of_a_depth_map_that_is_0_in_the_mask():
    galaxies = catalogue(200_000, 3, SEEN * np.exp(0.5 * (DEPTH - DEPTH.max())))
    survey = read_survey(galaxies, SEEN, 8, templates={"depth": np.where(SEEN, DEPTH, 0)})
    assert wiener_filter(survey).coefficients["depth"].mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("flag", [0, -1, 99, -9999, -999.9, 1e30])
def test_a_flag_on_the_observed_sky_is_blank_or_named(refused, flag):
    flagged = np.random.default_rng(4).random(SEEN.size) < 0.05
    with pytest.warns(DataWarning, match="seems a flag"):
        survey = read_survey(
            GALAXIES, SEEN, NSIDE, templates={"t": np.where(flagged, flag, DEPTH).astype("f4")}
        )
    check(survey, DEPTH, SEEN & ~flagged, 1e-5)
    coarse = np.where(np.arange(12 * NSIDE**2) == 7, flag, hp.ud_grade(DEPTH, NSIDE))
    refused("undefined on 1 observed.*flag", read_survey, GALAXIES, SEEN, NSIDE, templates={"t": coarse})


@pytest.mark.parametrize(
    "values",
    [
        LATITUDE > 30,
        255 * (LATITUDE > 30),
        np.sign(LATITUDE - 30),
        RNG.poisson(0.1, SEEN.size),
        RNG.poisson(99, SEEN.size),
    ],
)
def test_true_values_that_look_like_flags_are_kept(values):
    check(read_survey(GALAXIES, SEEN, NSIDE, templates={"t": values}), values, SEEN)


def test_a_frame_that_is_not_stated(write_map):
    with pytest.warns(DataWarning, match="'t' does not state its frame.*--template-frame"):
        read_survey(GALAXIES, SEEN, NSIDE, templates={"t": write_map(DEPTH)})
    sky = catalogue(8000, 0, SEEN | True)
    galactic = 0.02 + np.exp(-abs(LATITUDE) / 6)
    with pytest.warns(DataWarning, match="plane as a map in galactic"):
        read_survey(sky, nside=8, templates={"dust": galactic})
    equatorial = 0.02 + np.exp(-abs(SkyCoord(LONGITUDE, LATITUDE, unit="deg").galactic.b.deg) / 6)
    read_survey(sky, nside=8, templates={"dust": write_map(equatorial)})  # its plane shows its frame


def test_a_template_is_chosen_by_its_name(tmp_path, write_map, refused):
    records = healsparse.HealSparseMap.make_empty(
        2, FINE, [("airmass", "f8"), ("maglim", "f8")], primary="airmass"
    )
    records[hp.ring2nest(FINE, np.arange(SEEN.size))] = np.rec.fromarrays(
        [DEPTH / 20, DEPTH], dtype=records.dtype
    )
    columns = write_map({"AIRMASS": DEPTH / 20, "MAGLIM": DEPTH}, COORDSYS="C")
    with fits.open(write_map(DEPTH / 20, "a.fits", COORDSYS="C", EXTNAME="AIRMASS")) as file:
        file.append(fits.table_to_hdu(Table.read(write_map(DEPTH, "b.fits", COORDSYS="C", EXTNAME="MAGLIM"))))
        file.writeto(tmp_path / "extensions.fits")
    for source in (records, columns, tmp_path / "extensions.fits"):
        check(read_survey(GALAXIES, SEEN, NSIDE, templates={"maglim": source}), DEPTH, SEEN, name="maglim")
    for source in (columns, tmp_path / "extensions.fits"):
        refused("MAGLIM.*the name of the one", read_survey, GALAXIES, SEEN, NSIDE, templates={"t": source})
    with pytest.warns(DataWarning, match="primary one, 'airmass'"):
        read_survey(GALAXIES, SEEN, NSIDE, templates={"depth": records})

    # The frame is for the map that needs one, and a HealSparse map stays equatorial.
    templates = {"maglim": records, "dust": DEPTH}
    survey = read_survey(GALAXIES, SEEN, NSIDE, templates=templates, template_frame="galactic")
    check(survey, DEPTH, SEEN, name="maglim")


def test_pixel_numbers_alone_are_no_template(write_map, refused):
    templates = {"t": write_map({"PIXEL": np.arange(SEEN.size)})}
    refused("only the pixel numbers", read_survey, GALAXIES, SEEN, NSIDE, templates=templates)
