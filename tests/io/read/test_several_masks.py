"""Masks that intersect, and footprints in formats that are not read."""

import healpy as hp
import healsparse
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from mocpy import MOC
from numpy.testing import assert_allclose, assert_array_equal

from galdens import read_survey
from galdens.sphere.masks import Footprint, Mask
from tests.io.skies import binned, centres, pixels, points

NSIDE, FINE = 4, 64
RA, DEC = points(6000)
GALAXIES = Table({"ra": RA, "dec": DEC})
RANDOM = np.random.default_rng(1).random((2, 12 * FINE**2))
FOOTPRINT = (centres(FINE)[1] > -40) & (RANDOM[0] > 0.05)
CLEAN = (RANDOM[0] > 0.1) & (RANDOM[1] > 0.05)  # half of its holes are the footprint's too


def check(survey, mask):
    assert_array_equal(survey.counts, binned(NSIDE, RA, DEC, mask[pixels(FINE, RA, DEC)] > 0))
    assert_allclose(survey.completeness, hp.ud_grade(1.0 * mask, NSIDE), atol=1e-9)


def as_moc(mask):
    order = hp.nside2order(FINE)
    return MOC.from_healpix_cells(np.flatnonzero(hp.reorder(mask, r2n=True)), order, order)


@pytest.mark.parametrize("first", [np.asarray, as_moc])
@pytest.mark.parametrize("second", [np.asarray, as_moc])
def test_a_hole_in_both_masks_is_taken_out_once(first, second):
    survey = read_survey(GALAXIES, [first(FOOTPRINT), second(CLEAN)], NSIDE)
    check(survey, FOOTPRINT & CLEAN)
    assert sum(note.startswith("Mask:") for note in survey.notes) == 2


@given(st.lists(st.sampled_from([1, 2, 4, 8]), min_size=2, max_size=4), st.integers(0, 99))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_the_completeness_is_the_mean_of_the_masks_product(nsides, seed):
    rng = np.random.default_rng(seed)
    maps = [rng.choice([0, 0.3, 1, 1], 12 * nside**2) for nside in nsides]
    footprint = Footprint(None, tuple(Mask(values, None, fractional=True) for values in maps))
    product = np.prod([hp.ud_grade(values, 8) for values in maps], axis=0)
    assert_allclose(footprint.completeness(2, whole_pixels=False), hp.ud_grade(product, 2), atol=1e-12)


def test_a_count_map_keeps_the_pixels_that_every_binary_mask_keeps_whole():
    counts = np.random.default_rng(2).poisson(20, 12 * 32**2)
    share = np.random.default_rng(3).uniform(0.5, 1, 12 * 8**2)
    survey = read_survey(counts, [RANDOM[0] > 0.02, RANDOM[1] > 0.02, share])
    whole = hp.ud_grade(1.0 * (RANDOM > 0.02).all(axis=0), 32) == 1
    assert_allclose(survey.completeness, whole * hp.ud_grade(share, 32))
    assert_array_equal(survey.counts, counts * whole)


def test_each_mask_has_its_own_options(refused):
    holes = np.flatnonzero(~CLEAN)
    check(read_survey(GALAXIES, [FOOTPRINT, ~CLEAN], NSIDE, invert_mask=[False, True]), FOOTPRINT & CLEAN)
    options = {"invert_mask": [False, True], "mask_nside": FINE, "mask_ordering": "ring"}
    coarse = centres(8)[1] > -40
    check(read_survey(GALAXIES, [coarse, holes], NSIDE, **options), hp.ud_grade(coarse, FINE) & CLEAN)
    refused("--veto", read_survey, GALAXIES, [FOOTPRINT, ~CLEAN], NSIDE, invert_mask=True)
    refused("3 values for 2 masks", read_survey, GALAXIES, [FOOTPRINT, CLEAN], NSIDE, mask_frame=["G"] * 3)


def test_an_option_for_all_the_masks_applies_to_those_that_need_it(write_map):
    two = write_map({"A": 0.0 * CLEAN, "B": 1.0 * hp.reorder(CLEAN, r2n=True)}, "two.fits", ORDERING=None)
    one = write_map(1.0 * FOOTPRINT)
    check(
        read_survey(GALAXIES, [one, two], NSIDE, mask_column="B", mask_ordering="nested"), FOOTPRINT & CLEAN
    )


def test_masks_in_different_frames(write_map, refused):
    plane = abs(centres(FINE)[1]) > 15
    galactic = SkyCoord(RA, DEC, unit="deg").galactic
    kept = FOOTPRINT[pixels(FINE, RA, DEC)] & plane[pixels(FINE, galactic.l.deg, galactic.b.deg)]
    fine_sky = SkyCoord(*centres(FINE), unit="deg").galactic
    area = hp.ud_grade(1.0 * (FOOTPRINT & plane[pixels(FINE, fine_sky.l.deg, fine_sky.b.deg)]), NSIDE)
    survey = read_survey(GALAXIES, [as_moc(FOOTPRINT), plane], NSIDE, mask_frame="galactic")
    assert survey.frame == "equatorial"
    assert_array_equal(survey.counts, binned(NSIDE, RA, DEC, kept))
    assert_allclose(survey.completeness, area, atol=0.02)
    stated = write_map(1.0 * plane, COORDSYS="G")
    refused("does not state its frame.*--mask-frame", read_survey, GALAXIES, [stated, FOOTPRINT], NSIDE)


@pytest.mark.parametrize("dtype", ["u2", "u4", "u8", "i1"])
@pytest.mark.parametrize("nocompress", [False, True])
def test_healsparse_masks_that_fits_stores_with_an_offset(tmp_path, dtype, nocompress):
    sparse = healsparse.HealSparseMap.make_empty(2, FINE, dtype)
    good = np.flatnonzero(hp.reorder(FOOTPRINT, r2n=True))
    for part in (good[good >= 20_000], good[good < 20_000]):  # so that the file is not in the sky's order
        sparse[part] = np.ones(part.size, dtype)
    sparse.write(str(tmp_path / "mask"), nocompress=nocompress)
    check(read_survey(GALAXIES, tmp_path / "mask", NSIDE), FOOTPRINT)


POLYGON = "polygon 0 ( 1 caps, 1 weight, 0 pixel, 3.14159 str):\n 0.0 0.0 1.0 0.5\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"1 polygons\n{POLYGON}", "mangle.*--randoms"),
        (POLYGON, "mangle.*pymangle"),
        (f"# a veto\npixelization 6s\nsnapped\n{POLYGON}", "mangle"),
        ("circle 0 ( 1 caps, 1 weight):\n 40 12 3\n", "mangle"),
        (Table({"XCAPS": np.ones((2, 3)), "CMCAPS": [0.5, 0.1], "WEIGHT": [1, 1]}), "mangle"),
        ("t61/1 3\ns3/0-2\n", "MOC that holds time"),
        ('[{"t": {"61": [1]}, "s": {"3": [0]}}]', "MOC that holds time"),
        (
            Table({"RANGE": [-9, -20, 0, 4**29]}, meta={"MOC": "TIME.SPACE", "ORDERING": "RANGE29"}),
            "holds time",
        ),
        (Table({"UNIQ": [4, 5, 6]}, meta={"MOC": "TIME", "ORDERING": "NUNIQ"}), "MOC that holds time"),
        ("# ra dec radius\n40 12 3\n130 -20 2\n", "'radius'.*from_cones.*--veto"),
        (Table({"RA": [40.0, 9], "DEC": [12.0, 8], "R_arcsec": [30, 9]}), "'R_arcsec'.*from_cones"),
        ("40.5 12 3\n130 -20 2\n", "radius.*from_cones"),
        ("ra_min,ra_max,dec_min,dec_max\n1,2,3,4\n", "boxes"),
        ("fk5\ncircle(40,12,3)\n", "DS9"),
    ],
)
def test_other_footprints_are_named_with_a_way_to_convert_them(tmp_path, refused, content, message):
    path = tmp_path / "footprint"
    if isinstance(content, str):
        path.write_text(content)
    else:
        content.write(path, format="fits")
    refused(message, read_survey, GALAXIES, path, NSIDE)
