"""MOCs, HealSparse maps, lists of pixels, and masks that cost most of the galaxies."""

import gzip
import sys

import healpy as hp
import healsparse
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from mocpy import MOC
from numpy.testing import assert_allclose, assert_array_equal

from galdens import DataWarning, read_survey
from tests.io.skies import binned, centres, pixels, points

NSIDE, FINE = 4, 512
RA, DEC = points(5000)
GALAXIES = Table({"ra": RA, "dec": DEC})
HOLES = np.random.default_rng(1).random(12 * FINE**2) < 0.003
SEEN = (np.arange(HOLES.size) < 0.7 * HOLES.size) & ~HOLES  # RING
NESTED = np.sort(hp.ring2nest(FINE, np.flatnonzero(SEEN)))


def check(survey, mask=SEEN):
    assert_array_equal(survey.counts, binned(NSIDE, RA, DEC, mask[pixels(FINE, RA, DEC)] > 0))
    assert_allclose(survey.completeness, hp.ud_grade(mask * 1.0, NSIDE), atol=1e-6)


@pytest.fixture(scope="module")
def moc():
    return MOC.from_healpix_cells(NESTED, 9, 9)


@pytest.mark.parametrize("form", ["fits", "nuniq", "json", "ascii"])
def test_mocs(moc, tmp_path, form):
    path = tmp_path / "moc"
    if form == "nuniq":
        Table({"UNIQ": moc.uniq_hpx.astype("i4")}, meta={"ORDERING": "NUNIQ"}).write(path, format="fits")
    else:
        moc.save(path, form)
    path.write_bytes(gzip.compress(path.read_bytes(), 1))
    check(read_survey(GALAXIES, path, NSIDE))


def test_a_moc_is_equatorial_and_may_mark_what_is_masked(refused):
    hole = MOC.from_cone(40 * units.deg, 10 * units.deg, radius=30 * units.deg, max_depth=11)
    sky = SkyCoord(RA, DEC, unit="deg")
    survey = read_survey(GALAXIES, hole, NSIDE, "galactic", invert_mask=True)
    outside = ~hole.contains_skycoords(sky)
    assert_array_equal(survey.counts, binned(NSIDE, sky.galactic.l.deg, sky.galactic.b.deg, outside))
    assert survey.sky_fraction == pytest.approx(1 - hole.sky_fraction, abs=1e-3)
    refused("MOC.*--mask", read_survey, hole)


@pytest.mark.parametrize("text", ["40/1", "1/999", "1/5-2", '{"1": [999]}', '{"31": [1]}', '{"1": [2, -1]}'])
def test_cells_that_the_sky_does_not_have(tmp_path, refused, text):
    (tmp_path / "moc").write_text(text)
    refused("corrupt", read_survey, GALAXIES, tmp_path / "moc", NSIDE)


@pytest.mark.parametrize("kind", ["float", "integer", "boolean", "bits", "records", "parquet", "hdf5"])
def test_healsparse_maps(tmp_path, kind):
    values = np.random.default_rng(2).uniform(0.5, 1, NESTED.size).astype("f4")
    make = healsparse.HealSparseMap.make_empty
    if kind == "records":
        sparse = make(2, FINE, [("depth", "f4"), ("share", "f4")], primary="share")
        sparse[NESTED] = np.rec.fromarrays([values * 20, values], dtype=sparse.dtype)
    else:
        dtype = {"integer": "i2", "boolean": bool, "bits": bool}.get(kind, "f4")
        sparse = make(2, FINE, dtype, bit_packed=kind == "bits")
        sparse[NESTED] = values = values if dtype == "f4" else np.ones(NESTED.size, dtype)
    options = {"parquet": {"format": "parquet", "nside_io": 1}, "hdf5": {"format": "hdf5"}}.get(kind, {})
    sparse.write(str(tmp_path / "mask"), **options)
    expected = np.zeros(SEEN.size)
    expected[hp.nest2ring(FINE, NESTED)] = values
    check(read_survey(GALAXIES, tmp_path / "mask", NSIDE), expected)
    if kind == "records":
        check(read_survey(GALAXIES, sparse, NSIDE), expected)


def test_lists_of_pixels(tmp_path, write_map, refused):
    seen = centres(16)[1] > -30
    ring, expected = np.flatnonzero(seen), hp.ud_grade(seen, FINE)
    nested = hp.ring2nest(16, ring)
    np.savetxt(tmp_path / "bare.txt", np.r_[nested, nested[:5]], "%d")
    np.savetxt(tmp_path / "cards.txt", ring, "%d", header="NSIDE = 16\nORDERING = RING\npixel")
    stated = {"mask_nside": 16, "mask_ordering": "nested"}
    for mask, options in (
        (write_map({"HPXPIXEL": nested}, NSIDE=None, ORDERING=None, HPXNSIDE=16, HPXNEST=True), {}),
        (Table({"hpix_nest_16": nested}), {}),
        (Table({"pix": ring, "ra": centres(16)[0][ring], "dec": centres(16)[1][ring]}), {}),
        (tmp_path / "cards.txt", {}),
        (tmp_path / "bare.txt", stated),
        (nested, stated),
    ):
        check(read_survey(GALAXIES, mask, NSIDE, **options), expected)
    for text in ("about 7\n{}", ",pix\n0,#N/A\n{}"):
        rows = (f"0,{pixel}" if "," in text else str(pixel) for pixel in nested)
        (tmp_path / "odd.txt").write_text(text.format("\n".join(rows)))
        with pytest.warns(DataWarning, match="no (pixel )?number"):
            check(read_survey(GALAXIES, tmp_path / "odd.txt", NSIDE, **stated), expected)
    refused("--mask-nside", read_survey, GALAXIES, tmp_path / "bare.txt", NSIDE)
    refused("--mask-ordering", read_survey, GALAXIES, tmp_path / "bare.txt", NSIDE, mask_nside=16)
    refused("does not have", read_survey, GALAXIES, nested, NSIDE, mask_nside=8, mask_ordering="nested")


NORTH = centres(NSIDE)[1] > -30
LISTED, STATED = np.flatnonzero(NORTH), {"mask_nside": NSIDE, "mask_ordering": "ring"}


@pytest.mark.parametrize("blank", ["", '""', " "])
def test_a_blank_line_in_a_list_of_pixels(tmp_path, blank):
    lines, path = ["pixel", *map(str, LISTED)], tmp_path / "list.txt"
    path.write_text("\n".join([*lines, "", ""]))  # those at the end hide nothing
    assert_array_equal(read_survey(GALAXIES, path, NSIDE, **STATED).completeness, NORTH)
    path.write_text("\n".join([*lines[:9], blank, *lines[10:]]))
    with pytest.warns(DataWarning, match="blank.*line 10"):
        assert read_survey(GALAXIES, path, NSIDE, **STATED).completeness[8] == 0


def test_a_listed_pixel_with_no_value():
    share = np.where(LISTED == 5, np.nan, 1)
    ra, dec = (angles[LISTED] for angles in centres(NSIDE))
    for columns, options in (({"pixel": LISTED}, STATED), ({"ra": ra, "dec": dec}, {})):
        with pytest.warns(DataWarning, match="no value.*first is 5"):
            survey = read_survey(GALAXIES, Table({**columns, "mask": share}), NSIDE, **options)
        assert_array_equal(np.flatnonzero(survey.completeness), LISTED[LISTED != 5])


def test_an_nside_does_not_make_a_list_of_a_full_mask(write_map, refused):
    two = write_map({"MASK": 1.0 * NORTH, "DEPTH": 24.0 + NORTH}, "two.fits")
    for mask in (NORTH, write_map(1.0 * NORTH), two, LISTED.tolist(), set(LISTED.tolist())):
        assert_array_equal(read_survey(GALAXIES, mask, NSIDE, **STATED).completeness, NORTH)
    flags = read_survey(GALAXIES, 4 * ~NORTH, NSIDE, invert_mask=True, **STATED)
    assert_array_equal(flags.completeness, NORTH)
    assert read_survey(GALAXIES, np.arange(NORTH.size), NSIDE, **STATED).sky_fraction == 1
    refused("192 pixels", read_survey, GALAXIES, NORTH, NSIDE, mask_nside=8, mask_ordering="ring")


def test_several_pixel_numbers_a_line(tmp_path, refused):
    np.savetxt(tmp_path / "list.txt", LISTED[:128].reshape(-1, 2), "%d")
    refused("one pixel number a line", read_survey, GALAXIES, tmp_path / "list.txt", NSIDE, **STATED)


def test_star_holes_in_a_count_map(moc):
    counts = binned(32, RA, DEC, SEEN[pixels(FINE, RA, DEC)])
    share = hp.ud_grade(SEEN * 1.0, 32)
    for mask in (SEEN, moc):
        with pytest.warns(DataWarning, match="most of the galaxies.*--already-masked"):
            assert_array_equal(read_survey(counts, mask).completeness, share == 1)
        survey = read_survey(counts, mask, already_masked=True)
        assert_array_equal(survey.counts, counts)
        assert_allclose(survey.completeness, share)


def test_a_mask_in_which_zero_is_good(refused):
    flags = np.random.default_rng(3).choice([0, 1, 4, 64], 12 * 16**2, p=[0.85, 0.05, 0.05, 0.05])
    refused("bit flags.*--invert-mask", read_survey, GALAXIES, flags, NSIDE)
    with pytest.warns(DataWarning, match="most of the galaxies.*--invert-mask"):
        read_survey(GALAXIES, flags > 0, NSIDE)
    blanked = np.where(np.arange(flags.size) < 99, np.nan, flags)
    for mask in (flags, flags > 0, blanked):
        check(read_survey(GALAXIES, mask, NSIDE, invert_mask=True), hp.ud_grade(1.0 * (mask == 0), FINE))


def test_a_sampled_area_may_scatter_above_one(refused):
    area = np.random.default_rng(4).normal(1, 0.02, 12 * NSIDE**2)
    assert_allclose(read_survey(GALAXIES, area, NSIDE).completeness, np.minimum(area, 1))
    refused("Scale it", read_survey, GALAXIES, area * 1.5, NSIDE)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_AS")
def test_absurd_sizes_are_refused_under_a_cap(tmp_path, run_python):
    import h5py

    sparse = healsparse.HealSparseMap.make_empty(2, 64, "f4")
    sparse[np.arange(9)] = 1.0
    for name, card, value in (("fine", "NSIDE", 2**28), ("odd", "NSIDE", 4096), ("long", "NAXIS2", 10**12)):
        sparse.write(path := tmp_path / f"{name}.hsp")
        content = path.read_bytes()
        at = content.rindex(f"{card:8}=".encode())
        path.write_bytes(content[:at] + str(fits.Card(card, value)).encode() + content[at + 80 :])
    Table({"UNIQ": [2**62 + 5]}).write(tmp_path / "cell.fits")
    Table({"PIXEL": [5]}, meta={"NSIDE": 2**40, "ORDERING": "RING"}).write(tmp_path / "list.fits")
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        file.create_dataset("mask", (12 * 2**40,), "f4", chunks=(1024,))
    code = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)\n"
        "resource.setrlimit(resource.RLIMIT_CPU, (30, 30))\n"
        "import galdens\n"
        "for path in sys.argv[1:]:\n"
        "    try: galdens.read_survey([5] * 12, path)\n"
        "    except galdens.InputError as error: print(error)"
    )
    paths = sorted(tmp_path.iterdir())
    lines = run_python(code, *paths).stdout.splitlines()
    assert len(lines) == 6 and all(path.name in line for path, line in zip(paths, lines, strict=True))
    assert not any("fit in memory" in line for line in lines)
