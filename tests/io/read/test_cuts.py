"""Cuts on rows, missing redshifts, and the randoms that must be cut alike."""

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from galdens import DataWarning, InputError, read_shells, read_survey
from galdens.survey import shared_variance
from tests.io.skies import binned, centres, points

NSIDE, ROWS = 2, 4000
RA, DEC = points(ROWS)
RNG = np.random.default_rng(1)
Z, MAG, CHANCE = RNG.random(ROWS), RNG.integers(150, 230, ROWS) / 10, RNG.random(ROWS)
GALAXIES = pd.DataFrame({"RA": RA, "DEC": DEC, "Z": Z, "MAG": MAG})
RANDOMS = pd.DataFrame(dict(zip(["RA", "DEC"], points(50_000, 2), strict=True)))


def counted(kept):
    return binned(NSIDE, RA, DEC, kept)


@pytest.mark.parametrize("name", ["a.fits", "a.csv", "a.parquet"])
def test_cuts_keep_the_lower_limit_and_not_the_upper(tmp_path, name):
    Table.from_pandas(GALAXIES).write(tmp_path / name)
    survey = read_survey(
        tmp_path / name, nside=NSIDE, where={"mag": (17, 21), "Z": (None, 0.8), "RA": [0, 360]}
    )
    assert (MAG == 17).any() and (MAG == 21).any()
    assert_array_equal(survey.counts, counted((MAG >= 17) & (MAG < 21) & (Z < 0.8)))
    assert "Cut: rows with 17 ≤ mag < 21 are kept" in survey.notes


@pytest.mark.parametrize("name", ["a.fits", "a.csv", "a.parquet", "a.hdf5"])
def test_cuts_on_equality_and_on_text(tmp_path, refused, name):
    kind = RNG.choice(["LRG", "ELG", "QSO"], ROWS)
    flag = np.arange(ROWS) % 3
    table = Table({"RA": RA, "DEC": DEC, "TYPE": kind.astype("S"), "ZWARN": flag, "GOOD": Z > 0.5})
    table["MAG"] = MAG.astype("f8" if "csv" in name else "f4")
    table.write(tmp_path / name, **({"path": "rows"} if "hdf5" in name else {}))
    cases = [
        ({"TYPE": "LRG", "ZWARN": 0}, (kind == "LRG") & (flag == 0)),
        ({"type": ["LRG", "QSO"]}, kind != "ELG"),
        ({"ZWARN": {0, 2}, "GOOD": True}, (flag != 1) & (Z > 0.5)),
        ({"MAG": "17.3"}, MAG == 17.3),
    ]
    for where, kept in cases:
        assert_array_equal(read_survey(tmp_path / name, nside=NSIDE, where=where).counts, counted(kept))
    refused("TYPE = BGS.*'ELG', 'LRG'", read_survey, tmp_path / name, nside=NSIDE, where={"TYPE": "BGS"})


def test_a_vector_is_blamed_on_its_own_column(refused):
    table = Table({"RA": RA, "DEC": DEC, "W": np.ones((ROWS, 3))})
    refused("column 'W'", read_survey, table, nside=NSIDE, weights="W")
    refused("column 'W'", read_survey, table, nside=NSIDE, where={"W": (0, 2)})


@pytest.mark.parametrize(
    ("delimiter", "decimal", "cell"), [(",", ".", '"1,234"'), ("\t", ".", "1,234"), (";", ",", "1.234")]
)
def test_thousands_are_refused_at_their_cell_however_late_it_comes(
    tmp_path, refused, delimiter, decimal, cell
):
    rows = [
        delimiter.join([f"{ra:.5f}", f"{dec:.5f}"]).replace(".", decimal)
        for ra, dec in zip(RA, DEC, strict=True)
    ]
    cells = ["900"] * (ROWS - 2) + [cell, "950"]
    lines = [f"{row}{delimiter}{cz}\n" for row, cz in zip(rows, cells, strict=True)]
    (tmp_path / "a.txt").write_text("".join([delimiter.join(["ra", "dec", "cz\n"]), *lines]))
    refused(f"line {ROWS} .*thousands", read_survey, tmp_path / "a.txt", nside=NSIDE, where={"cz": (0, 1000)})
    assert read_survey(tmp_path / "a.txt", nside=NSIDE).counts.sum() == ROWS


def test_a_late_decimal_comma_is_read_if_its_column_leaves_no_doubt(tmp_path):
    cells = ["900"] * (ROWS - 2) + ["1,234", "2,5"]
    lines = [f"{ra:.5f};{dec:.5f};{cz}\n" for ra, dec, cz in zip(RA, DEC, cells, strict=True)]
    (tmp_path / "a.txt").write_text("".join(["ra;dec;cz\n", *lines]))
    assert read_survey(tmp_path / "a.txt", nside=NSIDE, where={"cz": (1, 3)}).counts.sum() == 2


def test_a_file_that_breaks_off_in_a_row(tmp_path):
    whole = GALAXIES[["RA", "DEC"]].to_csv(index=False, float_format="%.5f")
    for lost in (3, 7):
        (tmp_path / "a.csv").write_text(whole[:-lost])
        with pytest.warns(DataWarning, match="break off"):
            read_survey(tmp_path / "a.csv", nside=NSIDE)
    (tmp_path / "a.csv").write_text(whole[:-1])
    assert read_survey(tmp_path / "a.csv", nside=NSIDE).counts.sum() == ROWS


def test_an_hdf5_file_can_be_corrected_after_a_refusal(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["ra"], file["dec"] = RA, 10 * DEC
    with pytest.raises(InputError, match="latitude") as caught:  # which keeps the frames, as Jupyter does
        read_survey(tmp_path / "a.h5", nside=NSIDE)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["dec"][:] = DEC
    assert caught.traceback and read_survey(tmp_path / "a.h5", nside=NSIDE).counts.sum() == ROWS


def test_cuts_that_cannot_be_made(refused):
    for where in (
        {"MAG": (21, 17)},
        {"MAG": (17, 17)},
        {"MAG": ("17", "21")},
        {"MAG": (1, np.nan)},
        "MAG < 21",
    ):
        refused("where", read_survey, GALAXIES, nside=NSIDE, where=where)
    refused("no column 'K'", read_survey, GALAXIES, nside=NSIDE, where={"K": (1, 2)})
    refused("'MAG'.* runs from 15 to 22.9", read_survey, GALAXIES, nside=NSIDE, where={"MAG": (1, 2)})
    refused("--where does not apply", read_survey, np.ones(12), where={"MAG": (1, 2)})
    velocities = GALAXIES.assign(cz=3e4 * Z)
    for edges in ([0, 0.05, 0.1], [0, 0.05, np.inf]):
        refused("km/s", read_shells, velocities, "cz", edges, nside=NSIDE)


@pytest.mark.parametrize(
    "stored", [lambda z: z.astype("f4"), lambda z: z.astype("f4").astype("f8"), np.array]
)
def test_a_value_on_an_edge_is_compared_in_its_own_precision(stored):
    steps = np.rint(100 * Z)
    table = GALAXIES.assign(Z=stored(steps / 100))
    shells = read_shells(table, edges=[0, 0.3, 0.7, 0.9], nside=NSIDE)
    for survey, low, high in zip(shells, [0, 30, 70], [30, 70, 90], strict=True):
        assert_array_equal(survey.counts, counted((steps >= low) & (steps < high)))
    assert_array_equal(read_survey(table, nside=NSIDE, where={"Z": (0.7, 0.9)}).counts, shells[2].counts)


@pytest.mark.parametrize("flag", [np.nan, -99, -1, 0, 99, 9.999, -9999, 1e30])
def test_missing_redshifts_are_left_out_and_counted(flag):
    failed = CHANCE < 0.1
    table = GALAXIES.assign(Z=np.where(failed, flag, Z).astype("f4"))
    with pytest.warns(DataWarning, match=f"^{failed.sum()} rows .* no redshift in 'Z'"):
        near, far = read_shells(table, edges=[-np.inf, 0.5, np.inf], nside=NSIDE)
    assert_array_equal(near.counts, counted(~failed & (Z < 0.5)))
    assert_array_equal(far.counts, counted(~failed & (Z >= 0.5)))
    read_shells(
        table.assign(ZWARN=1 * failed), edges=[0, 1], nside=NSIDE, where={"ZWARN": (0, 1)}
    )  # no warning


def test_true_values_that_look_like_flags_are_kept():
    velocities = GALAXIES.assign(cz=np.rint(1500 * Z) - 200)
    assert np.isin([-99, 0, 99, 999], velocities.cz).all()
    assert read_shells(velocities, "cz", [-np.inf, np.inf], nside=NSIDE)[0].counts.sum() == ROWS
    numbered = GALAXIES.assign(BIN=np.digitize(Z, [0.8, 0.9]), CLASS=np.where(Z < 0.5, 99, 1))
    assert_array_equal(read_shells(numbered, "BIN", [0, 1, 3], nside=NSIDE)[0].counts, counted(Z < 0.8))
    assert_array_equal(
        read_survey(numbered, nside=NSIDE, where={"CLASS": (99, 100)}).counts, counted(Z < 0.5)
    )


def test_a_flag_does_not_slip_in_through_an_open_end():
    table = GALAXIES.assign(MAG=np.where(CHANCE < 0.1, -99, MAG))
    with pytest.warns(DataWarning, match="no value in 'MAG'.*-99"):
        survey = read_survey(table, nside=NSIDE, where={"MAG": (-np.inf, 21)})
    assert_array_equal(survey.counts, counted((CHANCE >= 0.1) & (MAG < 21)))


def test_randoms_are_cut_as_the_galaxies_are():
    randoms = RANDOMS.assign(MAG=np.random.default_rng(3).uniform(15, np.where(RANDOMS.DEC > 0, 23, 19)))
    survey = read_survey(GALAXIES, nside=NSIDE, randoms=randoms, where={"MAG": (15, 20)})
    area = binned(NSIDE, randoms.RA.values, randoms.DEC.values, randoms.MAG < 20)
    assert_allclose(survey.completeness, area / area.max())
    assert_allclose(survey.completeness_error, area**-0.5)


@pytest.mark.parametrize(
    "columns", [{}, {"Z_SPEC": 0.3}, {"Z": -1.0}, {"Z": 0.0}, {"Z": 0.25}, {"Z": np.nan}]
)
def test_randoms_with_no_usable_redshift_serve_every_bin_with_a_warning(columns):
    with pytest.warns(DataWarning, match="randoms are not cut on 'Z'"):
        near, far = read_shells(GALAXIES, edges=[0, 0.5, 1], nside=NSIDE, randoms=RANDOMS.assign(**columns))
    area = binned(NSIDE, RANDOMS.RA.values, RANDOMS.DEC.values)
    assert_allclose([near.completeness, far.completeness], [area / area.max()] * 2)
    assert_allclose(shared_variance(near, far), 1 / area)


def test_a_bin_with_no_randoms_is_named(refused):
    randoms = RANDOMS.assign(Z=np.linspace(0, 0.4, len(RANDOMS)))
    refused("0.5 ≤ Z < 1 .*0.4", read_shells, GALAXIES, edges=[0, 0.5, 1], nside=NSIDE, randoms=randoms)


def test_a_group_of_randoms_for_each_bin(tmp_path, refused):
    with h5py.File(tmp_path / "randoms.h5", "w") as file:
        for name, part in (("north", RANDOMS.query("DEC > -30")), ("all", RANDOMS)):
            file[f"randoms/{name}/ra"], file[f"randoms/{name}/dec"] = part.RA.values, part.DEC.values
    options = {"nside": NSIDE, "randoms": tmp_path / "randoms.h5"}
    refused("--randoms-hdu", read_survey, GALAXIES, **options)
    survey = read_survey(GALAXIES.query("DEC > -30"), randoms_hdu="randoms/north", **options)
    assert not survey.observed[centres(NSIDE)[1] < -60].any()


def test_the_released_name_of_the_input_and_the_card_of_a_mock(refused):
    assert_array_equal(read_survey(path=GALAXIES, nside=NSIDE).counts, counted(None))
    refused("two names", read_survey, GALAXIES, path=GALAXIES)
    assert not read_survey(source=GALAXIES, nside=NSIDE).mock
    assert read_survey(Table({"ra": RA, "dec": DEC}, meta={"MOCK": True}), nside=NSIDE).mock


@pytest.mark.parametrize(("decimal", "thousands"), [".,", ",."])
def test_thousands_separators_are_not_read_as_decimals(tmp_path, refused, decimal, thousands):
    cz = np.rint(3e4 * Z).astype(int)
    table = GALAXIES.assign(cz=[f"{value:_}".replace("_", thousands) for value in cz], K=(10 + Z).round(3))
    table.to_csv(tmp_path / "a.csv", sep=";", decimal=decimal, index=False)
    refused("'cz'.*thousands", read_survey, tmp_path / "a.csv", nside=NSIDE, where={"cz": (0, 5000)})
    survey = read_survey(tmp_path / "a.csv", nside=NSIDE, where={"K": (10, 10.5)})
    assert_array_equal(survey.counts, counted(table.K < 10.5))
