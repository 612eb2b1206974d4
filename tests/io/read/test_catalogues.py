import bz2
import gzip
import lzma
import zipfile

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

from galdens import DataWarning, read_survey
from galdens.io.tables import binary, text_rows, votable
from galdens.io.tables import fits as fits_tables

NSIDE = 64
rng = np.random.default_rng(0)
RA = np.append(rng.uniform(0, 360, 59), 200.25).round(5)
DEC = np.append(rng.uniform(-85, 85, 59), -0.75).round(5)  # the last has a sign and no whole degree
SKY = SkyCoord(RA, DEC, unit="deg")
GLON, GLAT = SKY.galactic.l.deg, SKY.galactic.b.deg


def binned(longitude=RA, latitude=DEC, nside=NSIDE):
    return np.bincount(hp.ang2pix(nside, longitude, latitude, lonlat=True), minlength=12 * nside**2)


def rows(pattern, longitude=RA, latitude=DEC):
    return "".join(
        pattern.format(*row, n=n) + "\n" for n, row in enumerate(zip(longitude, latitude, strict=True))
    )


def sexagesimal(pattern, separator):
    return rows(
        pattern, SKY.ra.to_string("hour", sep=separator, pad=True), SKY.dec.to_string(sep=separator, pad=True)
    )


CSV = "ra,dec\n" + rows("{},{}")
TEXTS = {
    "csv": CSV,
    "tsv with empty cells": "name\tz\tRA\tDec\n" + rows("NGC {n}\t\t{}\t{}"),
    "blanks": "  RAJ2000   DEJ2000\n" + rows(" {:12}\t\t{:12} "),
    "padded names": " RA_ICRS , DE_ICRS \n" + rows(" {} , {} "),
    "reversed columns": "dec,ra\n" + rows("{1},{0}"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no last line end": CSV.strip(),
    "decimal commas": "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "ra,dec\n" + rows('"{}","{}"').replace(".", ","),
    "title": "Galaxies: ra, dec and z\nmade 2020-01-02, 12:30\n\n" + CSV,
    "commented header": "# dec and ra are J2000\n# ra dec\n# ------\n" + rows("{} {}") + "# the end\n",
    "header with its own delimiter": "# ra, dec\n" + rows("{} {}"),
    "blank rows": "ra,dec\n\n" + rows("{},{}\n,\n"),
    "row of units": "ra,dec,z\nrad,rad,\n" + rows("{},{},1", np.radians(RA), np.radians(DEC)),
    "commented units": "ra dec\n# [rad] [rad]\n" + rows("{} {}", np.radians(RA), np.radians(DEC)),
    "units with blanks": "name ra dec\n   deg deg\n" + rows("a {} {}"),
    "units in names": "RA (h) Dec (deg)\n" + rows("{} {}", RA / 15),
    "unit suffixes": "ra_rad,dec_rad\n" + rows("{},{}", np.radians(RA), np.radians(DEC)),
    "vizier": "#RESOURCE=x\n\n_RAJ2000;_DEJ2000;RAJ2000\ndeg;deg;h:m:s\n---;---;---\n"
    + rows("{};{};00 00 00"),
    "signed longitudes": "ra,dec\n" + rows("{},{}", (RA + 180) % 360 - 180),
    "typeset minus": CSV.replace("-", "−"),
    "colons": "ra dec\n" + sexagesimal("{} {}", ":"),
    "sexagesimal with blanks": "ra,dec\n" + sexagesimal("{},{}", " "),
    "sexagesimal among blanks": "id ra dec z\n" + sexagesimal("{n} {} {} 0.1", " "),
    "letters": "ra,dec\n" + rows("{},{}", SKY.ra.to_string("hour"), SKY.dec.to_string()),
    "marks": "ra;dec\n" + rows("{};{}", SKY.ra.to_string(sep="°'\""), SKY.dec.to_string(sep="°′″")),
    "quoted line ends": "note,ra,dec\n" + rows('"a, ""b""\nc",{},{}'),
    "quoted names": "name ra dec\n" + rows('"NGC {n}" {} {}'),
    "names at the end": "ra dec name\n" + rows("{} {} NGC {n}"),
    "trailing delimiters": "ra,dec\n" + rows("{},{},"),
    "numbered rows": '"ra" "dec"\n' + rows('"{n}" {} {}'),
    "joined files": "ra,dec\n" + rows("{},{}\nra,dec"),
    "aligned names with blanks": "name                ra       dec\n" + rows("M {n:<2}     {:13} {:9}"),
    "numbers in the title": "Survey ra dec\n2020 12 5\n" + CSV,
    "a box": "ra_hours,dec_deg,ra_min,ra_max\n" + rows("{},{},1,2", RA / 15),
    "vizier with two equinoxes": "RAB1950|DEB1950|_RA.icrs|_DE.icrs\n" + rows("1|2|{}|{}"),
    "bars": "| ra | dec |\n|----|-----|\n" + rows("| {} | {} |"),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(text_rows, "_BLOCK", 300)
    for module, rows in ((binary, 16), (fits_tables, 32), (votable, 640)):
        monkeypatch.setattr(module, "CHUNK", rows)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "catalogue").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_survey(tmp_path / "catalogue", **{"nside": NSIDE} | options)

    return read


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_write_it(read, name):
    survey = read(TEXTS[name])
    assert_array_equal(survey.counts, binned())
    assert survey.frame == "equatorial"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
def test_encodings(read, encoding):
    assert_array_equal(read(("ra,dec,Größe\n" + rows("{}°,{},é")).encode(encoding)).counts, binned())


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compression(read, module):
    assert_array_equal(read(module.compress(CSV.encode())).counts, binned())


def test_zip(tmp_path, refused):
    for name in ("a.csv", "b.csv"):
        with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
            archive.writestr(name, CSV)
        if name == "a.csv":
            assert_array_equal(read_survey(tmp_path / "a.zip", nside=NSIDE).counts, binned())
    refused("one CSV", read_survey, tmp_path / "a.zip", nside=NSIDE)


FORMATS = {
    "fits": {"format": "fits"},
    "ecsv": {"format": "ascii.ecsv"},
    "ecsv with mask columns": {"format": "ascii.ecsv", "serialize_method": "data_mask", "delimiter": ","},
    "ipac": {"format": "ascii.ipac"},
    "votable": {"format": "votable"},
    "binary votable": {"format": "votable", "tabledata_format": "binary2"},
    "parquet": {"format": "parquet"},
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", FORMATS)
def test_formats_with_their_units_and_nulls(read, tmp_path, name, pack):
    missing = np.arange(RA.size) == 3
    table = Table({"name": ["NGC 1"] * RA.size})
    table["RA"] = MaskedColumn(np.radians(RA), mask=missing, unit="rad")
    table["DEC"] = MaskedColumn(np.radians(DEC), unit="rad")
    table.write(str(tmp_path / "table"), **FORMATS[name])
    with pytest.warns(DataWarning, match="1 of the 60 rows"):
        survey = read(pack((tmp_path / "table").read_bytes()))
    assert_array_equal(survey.counts, binned(RA[~missing], DEC[~missing]))


@pytest.mark.parametrize("name", ["fits", "votable", "binary votable", "parquet"])
def test_formats_with_text_positions_and_truncation(read, tmp_path, refused, name):
    table = Table({"ra": SKY.ra.to_string("hour", sep=":"), "dec": SKY.dec.to_string(sep=":")})
    table.write(str(tmp_path / "table"), **FORMATS[name])
    content = (tmp_path / "table").read_bytes()
    assert_array_equal(read(content).counts, binned())
    refused("truncated or corrupt", read, content[: len(content) * 2 // 3 + 200])


def test_what_pandas_and_astropy_write_by_default(read, tmp_path):
    frame = pd.DataFrame({"ra": RA, "dec": DEC})
    Table({"coord": SKY}).write(tmp_path / "sky.ecsv")
    for content in (
        frame.to_csv(),
        frame.to_parquet(),
        frame.to_string(),
        (tmp_path / "sky.ecsv").read_text(),
    ):
        assert_array_equal(read(content).counts, binned())


def test_a_fits_ascii_table(tmp_path):
    from astropy.io import fits

    columns = [fits.Column(name, "F12.5", array=values) for name, values in (("RA", RA), ("DEC", DEC))]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    content = (tmp_path / "a.fits").read_bytes().replace(f"{RA[0]:12.5f}".encode(), b" " * 12)
    (tmp_path / "a.fits").write_bytes(content)
    with pytest.warns(DataWarning, match="1 of the 60 rows"):
        assert_array_equal(read_survey(tmp_path / "a.fits", nside=NSIDE).counts, binned(RA[1:], DEC[1:]))


@pytest.mark.parametrize("header", ["glon,glat", "l,b", "GLON , GLAT"])
def test_galactic_columns(read, header):
    survey = read(header + "\n" + rows("{},{}", GLON, GLAT))
    assert survey.frame == "galactic"
    assert_array_equal(survey.counts, binned(GLON, GLAT))


def test_other_columns_are_named(read, refused):
    text = "x,y\n" + rows("{},{}")
    refused("'x', 'y'.*--columns", read, text)
    assert read(text, columns=("x", "y")).frame is None
    assert_array_equal(read(text, columns=("X", "Y"), frame="ecliptic").counts, binned())
    refused("'col1', 'col2', 'col3'", read, rows("{n} {} {}"))
    assert_array_equal(read(rows("{n} {} {}"), columns=("col2", "col3")).counts, binned())
    for comment in ("# 1 RA\n# 2 DEC\n", "# pixel size 3\n"):
        assert_array_equal(read(comment + rows("{} {}"), columns=("col1", "col2")).counts, binned())
    refused("longitude, then the latitude", read, CSV, columns=("dec", "ra"))


def test_of_two_pairs_the_one_in_the_masks_frame_is_taken(read, refused):
    text = pd.DataFrame({"ra": RA, "dec": DEC, "l": GLON, "b": GLAT}).to_csv()
    for frame, names, expected in (("galactic", "'l'", binned(GLON, GLAT)), ("equatorial", "'ra'", binned())):
        survey = read(text, mask=np.ones(12), mask_frame=frame)
        assert survey.frame == frame and names in survey.notes[0]
        assert_array_equal(survey.counts, expected)
    refused("--mask-frame", read, text, mask=np.ones(12))


def test_columns_that_may_not_be_what_they_seem(read):
    with pytest.warns(DataWarning, match="disagree"):
        read("ra,dec,L,B\n" + rows("{},{},10.2,14.1"), latitude_cut=5)
    with pytest.warns(DataWarning, match="each row counts as one galaxy"):
        read("ra,dec,ngal\n" + rows("{},{},3"))


def test_values_that_fit_radians_or_hours_are_asked_about(read, refused):
    for unit, text in (
        ("rad", rows("{},{}", np.radians(RA), np.radians(DEC))),
        ("hour", rows("{},{}", RA / 15)),
    ):
        refused(f"--unit {unit}", read, "ra,dec\n" + text)
        assert_array_equal(read("ra,dec\n" + text, unit=unit).counts, binned())
    small = "ra,dec\n" + rows("{},{}", RA / 90, DEC / 90)
    assert_array_equal(read(small, unit="deg").counts, binned(RA / 90, DEC / 90))


def test_rows_with_no_position_are_counted(read):
    with pytest.warns(DataWarning, match="6 of the 66 rows.*line 62"):
        survey = read(CSV + "12.5,\nnan,3\nNULL,NULL\n\\N,--\n#N/A,4\nTotal,\n")
    assert_array_equal(survey.counts, binned())
    assert "66 read, 6 dropped" in "".join(survey.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV + "12,95\n", "line 62 .* latitude 95°.*swapped"),
        (CSV + "400,5\n", "line 62 .* longitude 400°"),
        (CSV + "12:61:00,5\n", "line 62 .* no angle"),
        (CSV + "12.3.4,5\n", "line 62 .* no angle"),
        (CSV + "12,5,45,3\n", "4 fields on line 62"),
        (CSV + "12.3", "truncated"),
        ("name ra dec\n" + rows("NGC {n} {} {}"), "4 fields on line 2"),
        ("z ra dec cz\n" + rows("0.1 {} {} 30") + "12 13 14\n", "3 fields on line 62"),
        ("ra,dec,note\n" + rows('{},{},"'), "quote that is not closed"),
        ("ra,dec,RA,DEC\n" + rows("{},{},1,1"), "distinct names"),
        ("ra (B1950),dec (B1950)\n" + rows("{},{}"), "B1950"),
        ("ra (grad),dec (grad)\n" + rows("{},{}"), "unknown unit"),
        ("# ra and dec\n" + rows("{} {} 7.5"), "--columns"),
        ("# ra dec z\n# z ra dec\n" + rows("0.1 {} {}"), "could each be its header"),
        (CSV + "12.5;13.5\n", "1 fields on line 62"),
        ("ra,dec\n", "no galaxies"),
        ("<!DOCTYPE html><p>404", "web page"),
    ],
    ids=lambda value: value[-25:],
)
def test_refusals(read, refused, text, message):
    refused(message, read, text)


def test_no_row_is_skipped_in_silence(read):
    text = "id,ra,dec\n" + rows("{n},{},{}")
    for line, message in (("#7,10,20\n", "start like comments"), ("end of list\n", "no position")):
        with pytest.warns(DataWarning, match=f"{message}.*line 62"):
            assert_array_equal(read(text + line).counts, binned())


def test_a_catalogue_needs_an_nside(read, refused):
    refused("--nside", read, CSV, nside=None)


@pytest.mark.parametrize("cut", [None, 20])
@pytest.mark.parametrize("frame", [None, "equatorial"])
def test_the_mask_is_applied_to_each_galaxy(read, frame, cut):
    mask = np.random.default_rng(1).random(12 * 16**2) > 0.3
    kept = mask[hp.ang2pix(16, GLON, GLAT, lonlat=True)] & (np.abs(GLAT) >= (cut or 0))
    survey = read(CSV, nside=4, mask=mask, mask_frame="galactic", frame=frame, latitude_cut=cut)
    assert survey.frame == (frame or "galactic")
    assert_array_equal(
        survey.counts, binned(*np.array([RA, DEC] if frame else [GLON, GLAT])[:, kept], nside=4)
    )
    points = np.array(hp.pix2vec(256, np.arange(12 * 256**2)))
    points = hp.Rotator(coord="CG").mat @ points if frame else points
    observed = mask[hp.vec2pix(16, *points)] & (np.abs(points[2]) >= np.sin(np.radians(cut or 0)))
    assert_allclose(survey.completeness, hp.ud_grade(observed * 1.0, 4), atol=0.02 if frame or cut else 0)


def test_reading_does_not_load_matplotlib(run_python, tmp_path):
    (tmp_path / "a.csv").write_text(CSV)
    code = (
        "import sys, galdens; galdens.read_survey(sys.argv[1], nside=4, latitude_cut=5); print(*sys.modules)"
    )
    modules = run_python(code, tmp_path / "a.csv").stdout.split()
    assert "galdens.io.read" in modules and "matplotlib" not in modules
