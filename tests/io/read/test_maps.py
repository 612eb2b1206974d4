import gzip
import pickle

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from galdens import read_survey

NSIDE = 16
NPIX = 12 * NSIDE**2
COUNTS = np.random.default_rng(0).poisson(20, NPIX)
LATITUDE = hp.pix2ang(NSIDE, np.arange(NPIX), lonlat=True)[1]
SEEN = np.abs(LATITUDE) > 15


def summed(values, nside):
    return hp.reorder(hp.reorder(values, r2n=True).reshape(12 * nside**2, -1).sum(axis=1), n2r=True)


@pytest.mark.parametrize("spelling", ["NESTED", "NEST", "nested", "nest "])
def test_nested_maps_are_reordered(write_map, spelling):
    assert_array_equal(read_survey(write_map(hp.reorder(COUNTS, r2n=True), ORDERING=spelling)).counts, COUNTS)


@pytest.mark.parametrize("card", [None, "SPIRAL"])
def test_an_unstated_ordering_is_asked_for(write_map, refused, card):
    path = write_map(hp.reorder(COUNTS, r2n=True), ORDERING=card)
    refused("ORDERING.*--ordering", read_survey, path)
    refused("ORDERING.*--mask-ordering", read_survey, COUNTS, path)
    assert_array_equal(read_survey(path, ordering="nested").counts, COUNTS)


def test_options_may_not_contradict_the_header(write_map, refused):
    path = write_map(COUNTS, COORDSYS="C")
    refused("ORDERING = RING", read_survey, path, ordering="nested")
    refused("does not rotate", read_survey, path, frame="galactic")


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_any_number_type(write_map, tmp_path, dtype):
    np.save(tmp_path / "map.npy", COUNTS.astype(f">{dtype}"))
    for path in (write_map(COUNTS.astype(dtype)), tmp_path / "map.npy"):
        assert_array_equal(read_survey(path).counts, COUNTS)


def test_gzip_rows_of_1024_images_and_misleading_names(tmp_path):
    hp.write_map(tmp_path / "a.fits", COUNTS, dtype=np.float32)
    assert fits.getheader(tmp_path / "a.fits", 1)["TFORM1"] == "1024E"
    (tmp_path / "b.csv").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    fits.writeto(tmp_path / "c.fits", COUNTS.astype("u2"), fits.Header({"ORDERING": "RING"}))
    for name in ("a.fits", "b.csv", "c.fits"):
        assert_array_equal(read_survey(tmp_path / name).counts, COUNTS)


def test_an_array_that_looks_nested_is_not_taken_as_ring(refused):
    counts = np.random.default_rng(1).poisson(20 * (1.5 + np.sin(LATITUDE / 9)))
    assert_array_equal(read_survey(counts).counts, counts)
    refused("looks NESTED.*--ordering", read_survey, hp.reorder(counts, r2n=True))
    refused("looks NESTED.*--mask-ordering", read_survey, counts, hp.reorder(SEEN, r2n=True))
    assert_array_equal(read_survey(hp.reorder(counts, r2n=True), ordering="nested").counts, counts)


def test_several_columns(write_map, refused):
    assert_array_equal(read_survey(write_map({"DEPTH": COUNTS * 2, "N_GAL": COUNTS})).counts, COUNTS)
    path = write_map({"STAR_COUNTS": COUNTS * 2, "RED": COUNTS})
    refused("'STAR_COUNTS', 'RED'.*--column", read_survey, path)
    refused("no column 'blue'", read_survey, path, column="blue")
    assert_array_equal(read_survey(path, column="red").counts, COUNTS)


def test_a_mask_in_the_same_file(write_map):
    path = write_map({"COUNTS": COUNTS, "MASK": SEEN})
    with pytest.warns(UserWarning, match="'MASK'.*--mask"):
        read_survey(path)
    assert_array_equal(read_survey(path, path).observed, SEEN)


def test_several_extensions(write_map, refused):
    path = write_map(COUNTS * 2)
    fits.append(path, *fits.getdata(write_map(COUNTS, "second.fits", EXTNAME="FAR"), header=True))
    refused("2 FAR.*--hdu", read_survey, path)
    for hdu in (2, "far"):
        assert_array_equal(read_survey(path, hdu=hdu).counts, COUNTS)


@pytest.mark.parametrize("nest", [False, True])
def test_partial_maps(tmp_path, nest):
    present = SEEN & (np.arange(NPIX) % 7 > 0)
    values = np.where(present, COUNTS, hp.UNSEEN)
    path = tmp_path / "partial.fits"
    hp.write_map(path, hp.reorder(values, r2n=True) if nest else values, nest=nest, partial=True, dtype=float)
    assert_array_equal(read_survey(path).observed, present)
    survey = read_survey(path, SEEN)
    assert_array_equal(survey.observed, SEEN)
    assert_array_equal(survey.counts, COUNTS * present)


@pytest.mark.parametrize(("pixels", "message"), [([3, 3], "more than once"), ([3, NPIX], "does not have")])
def test_a_bad_index(write_map, refused, pixels, message):
    columns = {"PIXEL": np.array(pixels), "T": np.array([1, 2])}
    refused(message, read_survey, write_map(columns, NSIDE=NSIDE, INDXSCHM="EXPLICIT"))


def test_a_partial_map_at_the_largest_nside_can_be_lowered(write_map, refused):
    pixels = np.array([0, 1, 12 * 8192**2 - 1])
    path = write_map({"PIXEL": pixels, "T": np.array([1, 2, 4])}, NSIDE=8192, ORDERING="NESTED")
    survey = read_survey(path, nside=4)
    assert_array_equal(survey.counts[hp.nest2ring(4, [0, 191])], [3, 4])
    assert survey.completeness.sum() == 3 / 2048**2


@pytest.mark.parametrize("blank", [np.nan, hp.UNSEEN, float(np.float32(hp.UNSEEN))])
def test_blank_pixels_are_unobserved_whatever_the_mask(write_map, blank):
    for mask in (None, np.ones(NPIX)):
        survey = read_survey(write_map(np.where(SEEN, COUNTS, blank)), mask, nside=4)
        assert_array_equal(survey.counts, summed(COUNTS * SEEN, 4))
        assert_array_equal(survey.completeness, summed(SEEN * 1, 4) / 16)


def test_masked_arrays_and_integer_nulls(write_map):
    for source in (np.ma.array(COUNTS, mask=~SEEN), write_map(np.where(SEEN, COUNTS, 999), TNULL1=999)):
        survey = read_survey(source)
        assert_array_equal(survey.observed, SEEN)
        assert_array_equal(survey.counts, COUNTS * SEEN)


def test_overdensities_are_refused_even_if_their_sums_are_whole(write_map, refused):
    refused("overdensity or weighted", read_survey, write_map(COUNTS - 20))
    refused("overdensity or weighted", read_survey, write_map(COUNTS + 0.25), nside=8)
    assert_array_equal(read_survey(write_map(COUNTS * (1 + 1e-7))).counts, COUNTS)
    assert_array_equal(read_survey(write_map(np.where(SEEN, COUNTS, -1.5)), SEEN).counts, COUNTS * SEEN)


@pytest.mark.parametrize(
    ("card", "frame"),
    [(card, "galactic") for card in ("G", "GAL", "galactic")]
    + [(card, "equatorial") for card in ("C", "Q", "CEL", "EQU", "ICRS")]
    + [("E", "ecliptic"), (None, None)],
)
def test_frames(write_map, card, frame):
    assert read_survey(write_map(COUNTS, COORDSYS=card)).frame == frame


def test_an_unknown_coordsys_is_asked_about(write_map, refused):
    refused("COORDSYS 'SUPERGAL'.*--frame", read_survey, write_map(COUNTS, COORDSYS="SUPERGAL"))


def test_lowering_masks_first_and_keeps_small_integer_types(write_map):
    survey = read_survey(write_map(COUNTS.astype("u1")), write_map(SEEN.astype("u1"), "mask.fits"), nside=2)
    assert_array_equal(survey.counts, summed(COUNTS * SEEN, 2))
    assert_array_equal(survey.completeness, summed(SEEN * 1, 2) / 64)
    assert f"{COUNTS.sum():,} read, {COUNTS[~SEEN].sum():,} masked" in "".join(survey.notes)


@pytest.mark.parametrize(("nside", "message"), [(32, "higher"), (6, "divide"), (0, "whole"), (2**14, "8192")])
def test_an_nside_that_the_map_cannot_give(refused, nside, message):
    refused(message, read_survey, COUNTS, nside=nside)


@settings(max_examples=30, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 4), st.integers(0, 4), st.booleans(), st.booleans(), st.integers(0, 2**32))
def test_galaxies_are_conserved(write_map, order, drop, nested, indexed, seed):
    rng = np.random.default_rng(seed)
    nside, lower = 2**order, 2 ** max(order - drop, 0)
    counts = rng.integers(1, 50, 12 * nside**2)
    stored = hp.reorder(counts, r2n=True) if nested else counts
    shuffle = rng.permutation(counts.size)
    columns = {"PIXEL": shuffle, "T": stored[shuffle]} if indexed else stored
    survey = read_survey(write_map(columns, ORDERING="NESTED" if nested else "RING"), nside=lower)
    assert_array_equal(survey.counts, summed(counts, lower))
    assert_allclose(survey.completeness, 1)


def test_an_nside_that_is_no_power_of_two():
    counts = np.random.default_rng(2).poisson(5, 12 * 12**2)
    parent = hp.vec2pix(4, *hp.pix2vec(12, np.arange(counts.size)))
    assert_array_equal(read_survey(counts, nside=4).counts, np.bincount(parent, counts))


def test_damaged_files(write_map, tmp_path, refused):
    whole = write_map(COUNTS).read_bytes()
    np.save(tmp_path / "map.npy", COUNTS)
    packed = gzip.compress(whole)
    flipped = packed[:-6] + bytes([packed[-6] ^ 1]) + packed[-5:]
    noise = np.random.default_rng(3).bytes(5000)
    cut = [whole[:size] for size in (100, 2880, 4000, 9000)]
    for content in (*cut, packed[:-100], flipped, noise, (tmp_path / "map.npy").read_bytes()[:-8]):
        (tmp_path / "bad.fits").write_bytes(content)
        refused("truncated|corrupt", read_survey, tmp_path / "bad.fits")
    refused("does not exist", read_survey, tmp_path / "absent.fits")
    refused("folder", read_survey, tmp_path)
    refused("pixels, but NSIDE = 16", read_survey, write_map(COUNTS[:-1], NSIDE=16))
    refused("shape", read_survey, COUNTS[:-1])


def test_nothing_is_unpickled(tmp_path, refused):
    np.save(tmp_path / "objects.npy", COUNTS.astype(object))
    refused("holds objects", read_survey, tmp_path / "objects.npy")
    (tmp_path / "map.pkl").write_bytes(pickle.dumps(COUNTS))
    refused("unknown kind", read_survey, tmp_path / "map.pkl")


def test_options_that_would_do_nothing_are_refused(refused):
    refused("--mask-frame does not apply", read_survey, COUNTS, mask_frame="galactic")
    refused("--unit does not apply", read_survey, COUNTS, unit="rad")
