import h5py
import numpy as np
import pandas
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from galdens import DataWarning, InputError
from galdens.io.redshifts import as_distributions, read_redshifts

EDGES = np.linspace(0, 1, 21)
LOW, Z, HIGH = EDGES[:-1], (EDGES[:-1] + EDGES[1:]) / 2, EDGES[1:]
NEAR, FAR = (np.exp(-0.5 * ((Z - centre) / 0.08) ** 2) for centre in (0.3, 0.7))
INDEX = np.arange(20)
C = 299792.458


@pytest.fixture
def text(tmp_path):
    def write(header, *columns, delimiter=" "):
        np.savetxt(tmp_path / "a.txt", np.transpose(columns), "%.7g", delimiter, header=header, comments="")
        return tmp_path / "a.txt"

    return write


def assert_read(source, *expected, **options):
    found = read_redshifts(source, len(expected), **options)
    for each, dndz in zip(found, expected, strict=True):
        assert_allclose(each.z, Z, atol=1e-6)
        assert_allclose(each.dndz, dndz, rtol=1e-5)


ONE_TRACER = [
    ("", Z, NEAR),
    ("# z dndz", Z, NEAR),
    ("# z histogram, 2MASS galaxies", Z, NEAR),
    ("A title\n\nredshift n(z)", Z, NEAR),
    ("x y", Z, NEAR),
    ("dndz z", NEAR, Z),
    ("z dndz", Z[::-1], NEAR[::-1]),
    ("# z_low z_mid z_high dndz", LOW, Z, HIGH, NEAR),
    ("zcen zlow zhigh N", Z, LOW, HIGH, NEAR),
    ("ZMIN ZMAX COUNT", LOW, HIGH, NEAR),
    ("bin_left bin_right hist", LOW, HIGH, NEAR),
    ("z1 z2 nz", LOW, HIGH, NEAR),
    ("", LOW, Z, HIGH, NEAR),
    ("", LOW, HIGH, NEAR),
    ("z_low dndz", LOW, NEAR),
    ("z_max dndz", HIGH[::-1], NEAR[::-1]),
    ("cz dndz", C * Z, NEAR),
    ("cz_min cz_max N", C * LOW, C * HIGH, NEAR),
    ("velocity [km/s] N", C * Z, NEAR),
    ("index z dndz", INDEX, Z, NEAR),
    ("", INDEX + 1, Z, NEAR),
    ("0 1", Z, NEAR),
    ("z dN/dz sigma(dN/dz)", Z, NEAR, FAR),
    ("z_bin z dndz", INDEX, Z, NEAR),
    ("", Z, NEAR, INDEX),
    ("lo n", LOW, NEAR),
    ("z bin1 bin1_lo bin1_hi", Z, NEAR, 0.9 * NEAR, 1.1 * NEAR),
    ("z comoving_distance nz", Z, 3000 * Z, NEAR),
    ("z dndz dndz_err", Z, NEAR, FAR),
    ("z e_nz nz bias", Z, FAR, NEAR, 1 + 9 * Z),
    ("", Z, NEAR, np.sqrt(NEAR)),
]


@pytest.mark.parametrize("table", ONE_TRACER, ids=lambda table: table[0])
def test_one_distribution_is_found_and_never_taken_for_several_in_silence(text, table):
    assert_read(text(*table), NEAR)
    for tracers in (2, 3):
        with pytest.raises((InputError, DataWarning), match=r"one distribution|looks like"):
            read_redshifts(text(*table), tracers)


@pytest.mark.parametrize(
    "header", ["", "z red blue", "z BIN1 BIN2", "z 0<z<0.5 0.5<z<1", "z low_z high_z", "z 0 1", "z nz nz2"]
)
def test_two_tracers(text, refused, header):
    assert_read(text(header, Z, NEAR, FAR), NEAR, FAR)
    refused("--redshifts-column", read_redshifts, text(header, Z, NEAR, FAR), 1)


@pytest.mark.parametrize(
    "header",
    [
        "z,BGS_all,LRG",
        "z,dndz,dndz_qso",
        "z,lrg,lrg_hi",
        "z,wide_area,deep",
        "z,min,v",
        "x,specz,photoz",
        "the redshifts of my two samples",
    ],
)
@pytest.mark.parametrize("pair", [(NEAR, FAR), (np.exp(-3 * Z), 9 * Z**2)], ids=["peaks", "slopes"])
def test_with_one_column_for_each_tracer_they_are_the_distributions(text, header, pair):
    assert_read(text(header, Z, *pair, delimiter=","), *pair)


def test_a_peak_that_is_named_like_an_edge_is_a_tracer_even_in_three_rows(text):
    (found,) = read_redshifts(text("cz high_z cdf", C * Z[:3], [1, 3, 2], [1, 4, 6]), 1)
    assert_allclose(found.dndz, [1, 3, 2])


def test_rows_typed_with_no_steady_layout_are_all_read(tmp_path):
    (tmp_path / "a.txt").write_text("# z_low n\n0.1,2 # the first\n0.2\t150\n0.3; 2,5\n")
    (found,) = read_redshifts(tmp_path / "a.txt", 1)
    assert_allclose([found.z, found.dndz], [[0.15, 0.25, 0.35], [2, 150, 2.5]])


@pytest.mark.parametrize(
    ("message", "table"),
    [
        ("'col1'.*read as z", ("", INDEX, NEAR)),
        ("'log_z'.*read as z", ("log_z dndz", Z, NEAR)),
        ("'1.z'.*read as z", ("1+z dndz", 1 + Z, NEAR)),
        ("'nbar'.*comoving", ("z nbar", Z, NEAR)),
        ("'bias'.*another quantity", ("z dndz bias", Z, NEAR, 5 + 9 * Z)),
        ("'dndz'.*other units", ("z counts dndz", Z, 99 * NEAR, NEAR)),
        ("'col4'.*sum", ("", Z, NEAR, FAR, NEAR + FAR)),
        ("'total'.*sum", ("z total a b", Z, NEAR + FAR, NEAR, FAR)),
        ("line 1 .*header", ("0 1", HIGH, NEAR)),
    ],
)
def test_a_column_that_looks_like_something_else_is_read_and_named(text, message, table):
    with pytest.warns(DataWarning, match=message):
        found = read_redshifts(text(*table), len(table) - 2)
    assert_allclose(found[-1].dndz[-20:], table[-1], rtol=1e-5)


def test_thousands_and_a_qp_ensemble_are_named(tmp_path, refused):
    (tmp_path / "a.txt").write_text("z N\n0.1 987\n0.2 1,374\n0.3 640\n")
    refused("line 3 .*'1,374'.*thousands", read_redshifts, tmp_path / "a.txt", 1)
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["meta/pdf_name"], file["meta/bins"], file["data/pdfs"] = [b"hist"], [EDGES], [NEAR, FAR]
    refused("qp ensemble", read_redshifts, tmp_path / "a.hdf5", 2)


@pytest.mark.parametrize(
    "name", ["a.fits", "a.fits.gz", "a.ecsv", "a.csv", "a.parquet", "a.hdf5", "a.vot", "a.tbl"]
)
def test_the_des_layout_in_any_format(tmp_path, name):
    table = Table({"Z_LOW": LOW, "Z_MID": Z, "Z_HIGH": HIGH, "BIN1": NEAR, "BIN2": FAR})
    options = {"a.hdf5": {"path": "nz"}, "a.vot": {"format": "votable"}, "a.tbl": {"format": "ascii.ipac"}}
    table.write(tmp_path / name, **options.get(name, {}))
    assert_read(tmp_path / name, NEAR, FAR)
    assert_read(tmp_path / name, FAR, columns=["bin2"])


def test_what_pandas_numpy_and_h5py_write(tmp_path):
    path = tmp_path / "a"
    named = pandas.DataFrame({"z": Z, "dndz": NEAR, "field": "north"})
    bare = pandas.DataFrame(np.transpose([Z, NEAR]))
    for frame in (named, bare):
        for index in (True, False):
            frame.to_csv(path, index=index)
            assert_read(path, NEAR)
        assert_read(frame, NEAR)
    for array in (np.array([Z, NEAR]), np.transpose([Z, NEAR])):
        np.save(tmp_path / "a.npy", array)
        assert_read(tmp_path / "a.npy", NEAR)
    with h5py.File(path, "w") as file:
        file["lens/z"], file["lens/bin_0"], file["lens/bin_1"] = Z, NEAR, FAR
    assert_read(path, NEAR, FAR)


def test_a_file_with_lenses_and_sources_asks_which(tmp_path, refused):
    tables = {
        "xip": {"ANG": Z},
        "nz_source": {"Z_MID": Z, "BIN1": FAR},
        "nz_lens": {"Z_MID": Z, "BIN1": NEAR},
    }
    hdus = [fits.BinTableHDU(Table(columns), name=name) for name, columns in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.fits")
    refused("'NZ_SOURCE', 'NZ_LENS'.*--redshifts-hdu", read_redshifts, tmp_path / "a.fits", 1)
    assert_read(tmp_path / "a.fits", NEAR, hdu="nz_lens")
    assert_read(tmp_path / "a.fits", FAR, hdu=2)


@pytest.mark.parametrize(
    ("message", "tracers", "table"),
    [
        ("'z'.*km/s", 1, ("z dndz", C * Z, NEAR)),
        ("'cz'.*km/s", 1, ("cz dndz", 30 * Z, NEAR)),
        ("'z_edges'.*which edge", 1, ("z_edges dndz", LOW, NEAR)),
        ("both 'z_spec' and 'z_phot'", 1, ("z_spec z_phot dndz", Z, Z + 0.01, NEAR)),
        ("comoving", 2, ("zmid zlow zhigh n(z) Nbin Vol_bin", Z, LOW, HIGH, FAR, NEAR, 1e9 * Z**2)),
        ("line 5 .*'dndz'", 1, ("z dndz", Z, np.where(INDEX == 3, np.nan, NEAR))),
        ("line 5 .*-99 .*'dndz'", 1, ("z dndz", Z, np.where(INDEX == 3, -99, NEAR))),
        ("line 5 .*'z'", 1, ("z dndz", np.where(INDEX == 3, 0.1, Z), NEAR)),
        ("line 5 .*'z_high'", 1, ("z_low z_high dndz", LOW, np.where(INDEX == 3, 0.1, HIGH), NEAR)),
        ("'dndz'.*is 0", 1, ("z dndz", Z, 0 * Z)),
        ("negative redshifts", 1, ("z dndz", Z - 0.3, NEAR)),
        ("'BIN1'.*per bin", 1, ("z_low z_high BIN1", LOW**2, HIGH**2, NEAR)),
        ("no n.z.", 1, ("z", Z)),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_by_column(text, refused, message, tracers, table):
    refused(message, read_redshifts, text(*table), tracers)


@pytest.mark.parametrize(
    "content", ['"z";"n"\n0,1;2\n0,2;1,5\n;\n', "# z n\n0.1 2 # near\n\n.2 1.5", "title\nz,n\n0.1,2\n0.2,1.5"]
)
def test_typed_tables_are_read_whole_or_refused_by_line(tmp_path, refused, content):
    (path := tmp_path / "nz.txt").write_text(content)
    (found,) = read_redshifts(path, 1)
    assert_allclose([found.z, found.dndz], [[0.1, 0.2], [2, 1.5]])
    for cell in ("#REF!", "O.05"):
        path.write_text(f"z,n\n{cell},1\n0.1,2\n0.2,1.5")
        refused("line 2", read_redshifts, path, 1)


def test_a_top_hat_from_zero_is_no_header(text):
    assert read_redshifts(text("", EDGES, np.ones(21)), 1)[0].mean == pytest.approx(0.5)


def test_a_noisy_tail_is_set_to_zero_with_a_warning(text):
    noisy = np.where(Z > 0.95, -1e-4, NEAR)
    with pytest.warns(DataWarning, match="negative values, down to -0.0001"):
        assert_read(text("z dndz", Z, noisy), noisy.clip(0))
    with pytest.warns(DataWarning, match="negative values"):
        assert as_distributions([(Z, noisy)], 1)[0].dndz.min() == 0


@settings(max_examples=20, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from([0.01, 0.02, 0.05]), min_size=3, max_size=12))
def test_counts_of_a_flat_distribution_are_flat_in_any_bins(widths):
    edges = 0.1 + np.cumsum([0, *widths])
    table = {"z_min": edges[:-1], "z_max": edges[1:], "counts": 1e5 * np.diff(edges)}
    (found,) = read_redshifts(table, 1)
    assert_allclose(found.dndz[1:-1], found.dndz[1])


def test_numbered_bins_go_by_their_numbers(text):
    assert_read(text("z bin10 bin2", Z, FAR, NEAR), NEAR, FAR)


def test_a_histogram_of_one_tomographic_bin_keeps_its_outer_half_bins():
    edges = np.linspace(0.4, 0.5, 11)
    (found,) = read_redshifts({"z_low": edges[:-1], "z_high": edges[1:], "dndz": np.ones(10)}, 1)
    assert np.trapezoid(found.dndz, found.z) == pytest.approx(0.1)
    assert found.mean == pytest.approx(0.45)
