"""Tables that could be taken for what they are not."""

import h5py
import healpy as hp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.io import ascii, fits
from astropy.table import MaskedColumn, QTable, Table
from numpy.testing import assert_allclose, assert_array_equal

from galdens import DataWarning, read_survey
from galdens.systematics.anomalies import Repeats
from tests.io.skies import binned, centres, points

NSIDE = 8
RA, DEC = (angles.round(5) for angles in points(300))
SKY, EXPECTED = SkyCoord(RA, DEC, unit="deg"), binned(NSIDE, RA, DEC)
COUNTS = np.random.default_rng(1).poisson(20, 12 * NSIDE**2)
SOUTH = centres(NSIDE)[1] < 0


def read(source, **options):
    return read_survey(source, **{"nside": NSIDE} | options)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table", **options):
        path = tmp_path / name
        if isinstance(content, str):
            path.write_text(content)
        else:
            content.write(str(path), overwrite=True, **options)
        return path

    return save


def lines(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*(columns or (RA, DEC)), strict=True))


@pytest.mark.parametrize(
    "names", ["coord_ra coord_dec", "raStack decStack", "RA_gaia DE_gaia", "ALPHAWIN_J2000 DELTAWIN_J2000"]
)
def test_names_with_a_prefix_or_a_suffix(names):
    table = Table(
        [RA, DEC, RA / 9, DEC / 9, RA / 7, DEC / 7], names=f"{names} pmra pmdec ra_err dec_err".split()
    )
    assert_array_equal(read(table).counts, EXPECTED)


def test_the_frame_of_named_columns_is_never_the_masks(refused):
    galactic, options = binned(NSIDE, SKY.galactic.l.deg, SKY.galactic.b.deg), {"mask_frame": "galactic"}
    table = Table({"ra_a": RA, "dec_a": DEC, "ra_b": RA, "dec_b": -DEC, "x": RA, "y": DEC})
    refused("several positions.*--columns", read, table)
    assert_array_equal(read(table, mask=np.ones(12), columns=["ra_a", "dec_a"], **options).counts, galactic)
    refused("--frame", read, table, mask=np.ones(12), columns=["x", "y"], **options)
    assert_array_equal(read(QTable({"c": SKY.galactic})).counts, galactic)


@pytest.mark.parametrize("name", ["a.fits", "a.ecsv", "a.parquet", "a.h5", None])
def test_a_serialised_skycoord(saved, refused, name):
    def source(sky):
        table, options = QTable({"sky": sky}), {"path": "t", "serialize_meta": True} if name == "a.h5" else {}
        return saved(table, name, **options) if name else table

    for sky in (SKY, SKY.fk5):
        assert_array_equal(read(source(sky)).counts, EXPECTED)
    for sky in (SKY.fk4, SKY.transform_to(FK5(equinox="J2015.5"))):
        refused("equinox", read, source(sky))


@pytest.mark.parametrize("name", ["a.fits", "a.ecsv", "a.parquet", "a.h5"])
def test_an_equinox_in_the_header(saved, refused, name):
    def source(**meta):
        return saved(
            Table({"ra": RA, "dec": DEC}, meta=meta), name, **{"path": "t"} if name == "a.h5" else {}
        )

    for meta in ({"EQUINOX": 1975.0}, {"EPOCH": 1950}, {"RADESYS": "FK4"}, {"EQUINOX": "J2025"}):
        refused("equinox", read, source(**meta))
    for meta in ({"EQUINOX": 2000.0, "EPOCH": 1991.25}, {"RADESYS": "ICRS", "EPOCH": 2016.0}):
        assert_array_equal(read(source(**meta)).counts, EXPECTED)


def test_an_equinox_in_text_or_in_a_votable(saved, refused):
    refused("equinox", read, saved("# equinox: 1950\nra,dec\n" + lines("{},{}")))
    refused("equinox", read, saved("ra,dec,Equinox\n" + lines("{},{},B1950")))
    refused("equinox", read, saved("RA1950,DE1950\n" + lines("{},{}")))
    with pytest.warns(DataWarning, match="mentions B1950"):
        read(saved("# Positions are B1950\nra,dec\n" + lines("{},{}")))
    votable = (
        '<VOTABLE version="1.3"><RESOURCE><COOSYS ID="new" system="ICRS"/>'
        '<COOSYS ID="old" system="eq_FK5" equinox="J1975"/><TABLE>'
        '<FIELD name="ra" datatype="double" ref="{0}"/>'
        '<FIELD name="dec" datatype="double" ref="{0}"/><DATA><TABLEDATA>'
        + lines("<TR><TD>{}</TD><TD>{}</TD></TR>")
        + "</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    assert_array_equal(read(saved(votable.format("new"))).counts, EXPECTED)
    refused("J1975", read, saved(votable.format("old")))


def test_two_positions_that_disagree():
    old = {"ra": SKY.fk4.ra.deg, "dec": SKY.fk4.dec.deg}
    for other in ({"RAJ2000": RA, "DEJ2000": DEC}, {"glon": SKY.galactic.l.deg, "glat": SKY.galactic.b.deg}):
        with pytest.warns(DataWarning, match="disagree"):
            read(Table(old | other))
        read(Table({"ra": RA, "dec": DEC, "RA_B1950": old["ra"], "DEC_B1950": old["dec"]} | other))


def test_a_position_in_several_columns(saved, refused):
    sky = SkyCoord(np.append(RA, 20), np.append(DEC, -0.7), unit="deg")
    (hours, minutes, seconds), (sign, *dms) = sky.ra.hms, sky.dec.signed_dms
    columns = [hours.astype(int), minutes.astype(int), seconds.round(4), np.where(sign < 0, "-", "+")]
    table = Table(
        [*columns, dms[0].astype(int), dms[1].astype(int), dms[2].round(3)],
        names=["RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs"],
    )
    assert_array_equal(read(table, nside=64).counts, binned(64, sky.ra.deg, sky.dec.deg))
    far = abs(DEC) > 1  # astropy writes -0° as +0°
    text = (path := saved(Table({"sky": SKY[far]}), format="ascii.mrt")).read_text()
    assert_array_equal(read(path, nside=64).counts, binned(64, RA[far], DEC[far]))
    refused("out of line", read, saved(f"{text} {text.splitlines()[-1]}\n"))
    table.remove_column("DE-")
    refused("'RAm'.*join", read, table)
    refused("'RAm'.*join", read, table, columns=["RAh", "DEd"])


def test_vectors_and_colatitudes(saved, refused):
    bands = Table({"ra": np.stack([RA] * 3, axis=1), "dec": np.stack([DEC] * 3, axis=1)})
    for source in (bands, saved(bands, "a.fits")):
        refused("vector", read, source)
    assert_array_equal(read(saved(Table({"ra": [RA], "dec": [DEC]}), "a.fits")).counts, EXPECTED)
    for theta in (90 - DEC, 90 - abs(DEC)):
        refused("colatitude", read, Table({"phi": RA, "theta": theta}), columns=["phi", "theta"])


@pytest.mark.parametrize("flag", ["-99", "-999.0", "99.999", "-9999", "---"])
def test_flags_for_a_missing_position(saved, flag):
    with pytest.warns(DataWarning, match="3 of the 303 rows"):
        survey = read(saved("ra dec\n" + lines("{} {}") + f"{flag} {flag}\n" * 3))
    assert_array_equal(survey.counts, EXPECTED)


def test_ipacs_own_null(saved):
    missing = np.arange(RA.size) < 4
    table = Table({"ra": MaskedColumn(RA, mask=missing), "dec": MaskedColumn(DEC, mask=missing)})
    with pytest.warns(DataWarning, match="4 of the 300 rows"):
        survey = read(saved(table, format="ascii.ipac", fill_values=[(ascii.masked, "-1.5")]))
    assert_array_equal(survey.counts, binned(NSIDE, RA[4:], DEC[4:]))


def test_many_zeros_and_repeated_rows():
    with pytest.warns(DataWarning, match="20 rows .* exactly 0 as 'dec'"):
        read(Table({"ra": RA, "dec": np.where(np.arange(RA.size) < 20, 0, DEC)}))
    table = Table({"ra": RA, "dec": DEC})
    with pytest.warns(DataWarning, match="^17 rows repeat"):
        read([table, table[:17]])


def test_the_repeats_of_a_long_catalogue_are_estimated_in_level_memory():
    repeats = Repeats()
    for seed in (0, 1, 2, 3, 0):
        repeats.add(np.random.default_rng(seed).random((10**6, 3)))
    with pytest.warns(DataWarning, match="about (99.|1,00.),... rows"):
        repeats.report()
    assert repeats.keys.size <= 2**21


def test_containers(tmp_path, saved, refused):
    frame = pd.DataFrame({"ra": RA, "dec": DEC})
    for n in range(3):
        (tmp_path / "parts" / f"tile={n}").mkdir(parents=True)
        frame[n::3].to_parquet(tmp_path / "parts" / f"tile={n}" / "part.parquet")
    with h5py.File(tmp_path / "columns.h5", "w") as file:
        file["photometry/ra"], file["photometry/dec"], file["other/x"] = np.radians(RA), np.radians(DEC), [1]
        file["photometry/ra"].attrs["unit"] = "rad"
    ragged = fits.Column("spectrum", "PE()", array=[np.ones(n % 3) for n in range(RA.size)])
    columns = [ragged, fits.Column("ra", "D", array=RA), fits.Column("dec", "D", array=DEC)]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "ragged.fits")
    header = (
        "#   1 NUMBER  Running number\n#   2 ALPHA_J2000  Right ascension [deg]\n#   3 DELTA_J2000  [deg]\n"
    )
    for source in (
        frame,
        frame.to_records(),
        pa.Table.from_pandas(frame),
        {"_RAJ2000": RA, "_DEJ2000": DEC, "DE-": ["+"] * RA.size},
        [frame[:100], saved(Table.from_pandas(frame[100:]), "a.fits")],
        tmp_path / "parts",
        tmp_path / "columns.h5",
        tmp_path / "ragged.fits",
        saved(Table.from_pandas(frame), "rows.h5", path="galaxies"),
        saved(Table({"RAdeg": RA, "DEdeg": DEC}), "mrt", format="ascii.mrt"),
        saved(header + lines("  7 {} {}"), "sextractor"),
        saved(Table({"ra": RA, "dec": DEC}, meta={"PIXTYPE": "HEALPIX", "NSIDE": 64}), "cards.fits"),
    ):
        assert_array_equal(read(source).counts, EXPECTED)
    vizier = "#Table\t{}:\nRAJ2000\tDEJ2000\ndeg\tdeg\n---\t---\n" + lines("{}\t{}") + "\n"
    refused("several tables", read, saved(vizier.format("one") + vizier.format("two")))
    refused(
        "inputs differ", read, [frame, saved(Table({"T": COUNTS}, meta={"ORDERING": "RING"}), "map.fits")]
    )


def test_several_maps_are_summed(write_map, refused):
    whole, north = write_map(COUNTS, "a.fits"), write_map(np.where(SOUTH, np.nan, COUNTS), "b.fits")
    assert_array_equal(read([whole, whole]).counts, 2 * COUNTS)
    survey = read([north, write_map(np.where(SOUTH, COUNTS, np.nan))], nside=2)
    assert_allclose(survey.counts, hp.ud_grade(COUNTS, 2, power=-2))
    assert_allclose(survey.completeness, 1)
    refused("overlap", read, [whole, north])


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_the_centres_of_pixels_are_no_galaxies(saved, refused, frame):
    sky = SkyCoord(*centres(NSIDE), unit="deg", frame=frame).icrs
    table = Table({"ra": sky.ra.deg.round(2), "dec": sky.dec.deg.round(2), "lrg": COUNTS})[SOUTH][::-1]
    for path in (saved(table, "a.csv"), saved(table, "a.fits")):
        refused("--column", read, path)
        survey = read(path, column="lrg")
        assert_array_equal(survey.counts, COUNTS * SOUTH)
        assert_array_equal(survey.observed, SOUTH)
        assert survey.frame == {"icrs": "equatorial"}.get(frame, frame)


def test_galaxies_with_their_pixel_numbers_are_no_map():
    meta = {"HPXNSIDE": 64, "HPXNEST": True}
    table = Table({"RA": RA, "DEC": DEC, "HPXPIXEL": hp.ang2pix(64, RA, DEC, True, True)}, meta=meta)
    assert_array_equal(read(table).counts, EXPECTED)


def test_indices_and_ordering_cards(saved, refused):
    order = np.random.default_rng(2).permutation(COUNTS.size)
    nested = hp.ring2nest(NSIDE, order)
    for name, index, meta in (
        ("HPIX_8", order, {"ORDERING": "RING"}),
        ("healpix_nest", nested, {}),
        ("HPXPIXEL", nested, {"HPXNSIDE": NSIDE, "NEST": True}),
        ("ipix", order, {"NSIDE": NSIDE, "HPXNEST": False}),
    ):
        for file in ("a.fits", "a.ecsv"):
            path = saved(Table({"n": COUNTS[order], name: index}, meta=meta), file)
            assert_array_equal(read_survey(path).counts, COUNTS)
        refused("contradicts", read_survey, path, ordering="ring" if index is nested else "nested")


def test_blanks_and_flags_in_count_maps(saved, write_map, refused):
    for dtype in ("u1", "u2", "u4"):
        table = Table({"T": MaskedColumn(COUNTS.astype(dtype), mask=~SOUTH)}, meta={"ORDERING": "RING"})
        assert_array_equal(read(saved(table, "a.fits")).observed, SOUTH)
    for flag in (-1, -9999):
        with pytest.warns(DataWarning, match=f"flag {flag},"):
            assert_array_equal(read(np.where(SOUTH, COUNTS, flag)).observed, SOUTH)
    for flag in (9999, 32767, 65535):
        refused(f"{flag}, which seems a flag", read, np.where(SOUTH, COUNTS, flag))
        assert_array_equal(read(np.where(SOUTH, COUNTS, flag), mask=SOUTH).counts, COUNTS * SOUTH)
    read(np.random.default_rng(3).poisson(255, COUNTS.size))


def test_a_map_without_its_zeros(write_map):
    sparse = np.random.default_rng(4).poisson(1, COUNTS.size)
    listed = write_map({"PIXEL": np.flatnonzero(sparse), "T": sparse[sparse > 0]}, NSIDE=NSIDE)
    for source in (listed, np.where(sparse, sparse, hp.UNSEEN)):
        with pytest.warns(DataWarning, match="no zeros"):
            read(source)
    assert_array_equal(read(listed, mask=np.ones(12)).overdensity == -1, sparse == 0)


def test_an_equinox_in_other_metadata(tmp_path, refused):
    columns = {"ra": RA, "dec": DEC}
    frame = pd.DataFrame(columns)
    frame.attrs["equinox"] = "B1950"
    frame.to_parquet(tmp_path / "a.parquet")
    cards = [Table(columns, meta=meta) for meta in ({"frame": "fk4"}, {"COORDSYS": "B1950"})]
    for source in (tmp_path / "a.parquet", pa.table(columns, metadata={"EQUINOX": "1950"}), *cards):
        refused("another equinox", read, source)
    Table(columns, meta={"comments": ["Equinox B1950"]}).write(tmp_path / "a.fits")
    for source in (tmp_path / "a.fits", Table(columns, meta={"positions": {"equinox": "B1950"}})):
        with pytest.warns(DataWarning, match="mentions.*B1950"):
            read(source)


def test_a_lone_longitude_of_minus_99():
    with pytest.warns(DataWarning, match="exactly -99"):
        read({"ra": np.r_[-99, RA[1:]], "dec": DEC})
    read({"ra": np.r_[-99, RA[1:] - 180], "dec": DEC})


def test_other_names_of_an_index(write_map):
    order = np.random.default_rng(2).permutation(COUNTS.size)
    for name in ("IPRING", "PIXNO"):
        assert_array_equal(read(write_map({name: order, "COUNTS": COUNTS[order]})).counts, COUNTS)
    with pytest.warns(DataWarning, match="'IDX'.*PIXEL"):
        read(write_map({"IDX": order, "COUNTS": COUNTS[order]}))
    assert_array_equal(read(write_map({"ID": np.sort(order) + 1, "COUNTS": COUNTS})).counts, COUNTS)


def test_a_count_map_as_one_column_of_text(tmp_path, refused):
    nested = hp.reorder(COUNTS, r2n=True)
    Table({"counts": nested}, meta={"nside": NSIDE, "scheme": "nested"}).write(tmp_path / "a.ecsv")
    np.savetxt(tmp_path / "a.txt", nested)
    assert_array_equal(read(tmp_path / "a.ecsv").counts, COUNTS)
    assert_array_equal(read(tmp_path / "a.txt", ordering="nested").counts, COUNTS)
    refused("--ordering", read, tmp_path / "a.txt")


def test_hdf5_positions_beside_a_longer_dataset(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(galactic_l=RA, galactic_b=DEC, redshift_grid=np.linspace(0, 1, 999))
    assert_array_equal(read(tmp_path / "a.h5").counts, EXPECTED)


def test_what_is_no_table_is_not_called_corrupt(refused):
    refused("columns of one length", read, {"ra": RA, "dec": DEC[1:]})
