"""Weights, randoms, shells and templates."""

from contextlib import nullcontext

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from galdens import DataWarning, read_shells, read_survey
from tests.io.skies import binned, centres, pixels, points

NSIDE = 4
RA, DEC = points(4000)
RA, DEC = RA[DEC > -20], DEC[DEC > -20]
WEIGHT, Z = 1.5 + np.sin(np.radians(RA)), np.random.default_rng(1).random(RA.size)
GALAXIES = pd.DataFrame({"RA": RA, "DEC": DEC, "Z": Z})
RANDOMS = pd.DataFrame(dict(zip(["ra", "dec"], points(60_000, 2), strict=True))).query("dec > -20")
AREA = binned(NSIDE, RANDOMS.ra.values, RANDOMS.dec.values)


def assert_proportional(one, other):
    assert_allclose(one / one.sum(), other / other.sum(), rtol=1e-6)


def test_counts_over_completeness_are_the_weighted_galaxies_over_the_weighted_randoms(tmp_path):
    own = 2 + np.cos(np.radians(RANDOMS.dec.values))
    GALAXIES.assign(WEIGHT=WEIGHT, WEIGHT_FKP=Z).to_csv(tmp_path / "galaxies.csv")
    for n in (0, 1):
        Table.from_pandas(RANDOMS.assign(WEIGHT=own)[n::2]).write(tmp_path / f"{n}.fits")
    randoms = [tmp_path / "0.fits", tmp_path / "1.fits"]
    survey = read_survey(tmp_path / "galaxies.csv", nside=NSIDE, weights="weight", randoms=randoms)
    assert_array_equal(survey.counts, binned(NSIDE, RA, DEC))
    assert_array_equal(seen := survey.observed, AREA > 0)
    expected = (
        binned(NSIDE, RA, DEC, WEIGHT)[seen] / binned(NSIDE, RANDOMS.ra.values, RANDOMS.dec.values, own)[seen]
    )
    assert_proportional(survey.counts[seen] / survey.completeness[seen], expected)
    assert survey.completeness.max() == 1


def test_an_empty_pixel_takes_the_weight_of_its_neighbourhood():
    ra, dec = points(3000)
    survey = read_survey(
        Table({"ra": ra, "dec": dec, "w": np.where(dec > 0, 2.0, 1.0)}), nside=32, weights="w"
    )
    latitude = centres(32)[1]
    assert (survey.counts == 0).mean() > 0.7
    assert_allclose(
        survey.completeness[abs(latitude) > 12], np.where(latitude > 0, 0.5, 1)[abs(latitude) > 12]
    )


def test_randoms_are_rotated_and_cut_as_the_galaxies_are():
    survey = read_survey(GALAXIES, nside=NSIDE, randoms=RANDOMS, frame="galactic", latitude_cut=15)
    sky = SkyCoord(RANDOMS.ra.values, RANDOMS.dec.values, unit="deg").galactic
    assert_proportional(survey.completeness, binned(NSIDE, sky.l.deg, sky.b.deg, abs(sky.b.deg) > 15))


def test_maps_of_counts_and_of_randoms(refused):
    counts = binned(8, RA, DEC)
    for galaxies, randoms in ((counts, RANDOMS), (counts, AREA), (GALAXIES, AREA)):
        survey = read_survey(galaxies, nside=NSIDE, randoms=randoms)
        assert_array_equal(survey.counts, binned(NSIDE, RA, DEC))
        assert_proportional(survey.completeness, AREA)
    refused("no --mask", read_survey, counts, np.ones(12), randoms=AREA)
    refused("--weights does not apply", read_survey, counts, weights="w")
    for mask in (RANDOMS, AREA):
        refused("--randoms", read_survey, GALAXIES, mask, NSIDE)


def test_too_few_randoms_name_an_nside_that_has_enough():
    with pytest.warns(DataWarning) as caught:
        read_survey(GALAXIES, nside=64, randoms=RANDOMS)  # 1.2 a pixel, and 78 at nside 8
    assert any("too few randoms" in str(w.message) and "--nside 4." in str(w.message) for w in caught)
    assert any("pixels with no randoms" in str(w.message) for w in caught)
    with pytest.warns(DataWarning, match="too few randoms.* 3 a galaxy.*--nside 2"):
        read_survey(GALAXIES, nside=NSIDE, randoms=RANDOMS[: 3 * RA.size])


def test_files_of_randoms_that_differ_in_density(refused):
    east, west = RANDOMS.query("ra < 180"), RANDOMS.query("ra >= 180")
    for randoms in ([east, west[::2]], [east, west.assign(WEIGHT=0.5)]):
        with pytest.warns(DataWarning, match=r"density.*number 1\) has (2|1.9|2.1) times.*number 2"):
            read_survey(GALAXIES, nside=NSIDE, randoms=randoms)
    for randoms in ([east, west], [east, west[::2].assign(WEIGHT=2)], [RANDOMS[:5000], RANDOMS[5000:]]):
        read_survey(GALAXIES, nside=NSIDE, randoms=randoms)
    read_survey(GALAXIES.query("RA < 180 or Z < 0.6"), nside=NSIDE, randoms=[east, west])  # structure
    refused("-1, which is no number of randoms", read_survey, GALAXIES, nside=NSIDE, randoms=AREA - 1)


def test_a_file_of_randoms_that_is_named_twice_counts_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Table.from_pandas(RANDOMS).write("randoms.fits")
    once = read_survey(GALAXIES, nside=NSIDE, randoms="randoms.fits")
    twice = read_survey(GALAXIES, nside=NSIDE, randoms=["randoms.fits", tmp_path / "randoms.fits"])
    assert once.completeness_error.any()
    assert_array_equal(twice.completeness_error, once.completeness_error)


def test_weights_that_are_unused_or_unusable(refused):
    options = {"nside": NSIDE, "randoms": RANDOMS}
    with pytest.warns(DataWarning, match="'WEIGHT_SYSTOT'.*--weights"):
        read_survey(GALAXIES.assign(WEIGHT_SYSTOT=1.0), **options)
    read_survey(GALAXIES.assign(WEIGHT_FKP=0.3), **options)
    with pytest.warns(DataWarning, match="FKP"):
        read_survey(GALAXIES.assign(WEIGHT_FKP=0.3), weights="WEIGHT_FKP", **options)
    for bad in (np.nan, -1, np.inf):
        table = GALAXIES.assign(w=np.where(np.arange(RA.size) == 6, bad, 1))
        refused("row 7 .* weight", read_survey, table, weights="w", **options)
    refused("no column 'w'", read_survey, GALAXIES, weights="w", **options)
    with pytest.warns(DataWarning, match="weight of 0"):
        survey = read_survey(GALAXIES.assign(w=1.0 * (Z > 0.1)), weights="w", **options)
    assert_array_equal(survey.counts, binned(NSIDE, RA, DEC, Z > 0.1))


@pytest.mark.parametrize("cut", [False, True])
def test_shells(cut):
    depth = np.random.default_rng(3).random(len(RANDOMS))
    randoms, edges = RANDOMS.assign(z=depth) if cut else RANDOMS, [0.1, 0.5, 0.9]
    with nullcontext() if cut else pytest.warns(DataWarning, match="randoms are not cut on 'Z'"):
        shells = read_shells(
            GALAXIES.assign(W=WEIGHT), edges=edges, nside=NSIDE, weights="W", randoms=randoms
        )
    for survey, low, high in zip(shells, edges[:-1], edges[1:], strict=True):
        inside, seen = (low <= Z) & (high > Z), survey.observed
        area = binned(
            NSIDE, RANDOMS.ra.values, RANDOMS.dec.values, (low <= depth) & (depth < high) | (not cut)
        )
        assert_array_equal(survey.counts, binned(NSIDE, RA, DEC, inside))
        expected = binned(NSIDE, RA, DEC, WEIGHT * inside)[seen] / area[seen]
        assert_proportional(survey.counts[seen] / survey.completeness[seen], expected)
        assert f"{low} ≤ Z < {high}" in survey.name


def test_shells_that_cannot_be_cut(refused):
    options = {"nside": NSIDE, "randoms": RANDOMS}
    for edges in ([], [0.3], [0.5, 0.2], ["a", "b"], [0, np.nan]):
        refused("edges", read_shells, GALAXIES, edges=edges, **options)
    refused("no column 'zphot'", read_shells, GALAXIES, "zphot", [0, 1], **options)
    refused("no galaxies.*1 ≤ Z < 2", read_shells, GALAXIES, edges=[0, 1, 2], **options)
    refused("is a map", read_shells, AREA, edges=[0, 1])


COUNTS = np.random.default_rng(4).poisson(20, 12 * 8**2)


@pytest.mark.parametrize("nside", [2, 8, 32])
def test_a_template_is_averaged_over_its_defined_values(write_map, nside):
    values = np.random.default_rng(5).normal(size=12 * nside**2)
    values[:: 7 if nside > 8 else values.size] = hp.UNSEEN
    expected = hp.ud_grade(values, 8)
    path = write_map({"DEPTH": values * 0, "Dust": hp.reorder(values, r2n=True)}, ORDERING="NESTED")
    survey = read_survey(COUNTS, expected != hp.UNSEEN, templates={"dust": path, "007": values})
    for name in ("dust", "007"):
        assert_allclose(survey.templates[name][survey.observed], expected[survey.observed], atol=1e-12)


def test_a_template_is_rotated_and_may_be_blank_wherever_the_mask_is(write_map):
    sine = np.sin(np.radians(centres(64)[1]))
    mask = write_map(1.0 * (abs(sine) > 0.3), "mask.fits", COORDSYS="G")
    templates = {"sine": write_map(np.where(abs(sine) > 0.3, sine, np.nan), COORDSYS="G"), "bare": sine}
    ra, dec = points(20_000)
    table = Table({"ra": ra, "dec": dec})
    survey = read_survey(table, mask, 8, "equatorial", templates=templates, template_frame="galactic")
    expected = np.sin(SkyCoord(*centres(8), unit="deg").galactic.b.rad)
    whole = survey.completeness == 1
    for values in survey.templates.values():
        assert_allclose(values[whole], expected[whole], atol=0.01)


def test_a_healsparse_template(tmp_path):
    from healsparse import HealSparseMap

    values = np.random.default_rng(6).normal(24, 1, 12 * 32**2)
    HealSparseMap(healpix_map=values, nside_coverage=2, nest=False).write(tmp_path / "depth.hsp")
    survey = read_survey(COUNTS, frame="equatorial", templates={"depth": tmp_path / "depth.hsp"})
    assert_allclose(survey.templates["depth"], hp.ud_grade(values, 8))


def test_errors_name_the_template(tmp_path, write_map, refused):
    holed = np.where(np.arange(COUNTS.size) == pixels(8, 10, 10), np.nan, 1)
    for source in (tmp_path / "absent", np.ones(13), holed, GALAXIES, write_map(holed, ORDERING=None)):
        refused("template 'stars'", read_survey, COUNTS, templates={"stars": source})
