"""How the flags reach the readers: repeated ones, and those that pair with the inputs."""

import argparse

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from galdens import DataWarning, InputError
from galdens.cli import main
from galdens.cli.inputs import add_input_options, read_samples, reader_options
from tests.io.skies import binned, centres, points

RA, DEC = points(3000)
Z = np.random.default_rng(1).random(RA.size)
FOOTPRINT, CLEAN = centres(2)[1] > -40, centres(2)[0] > 50


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Table({"RA": RA, "DEC": DEC, "Z": Z, "A": 1 + Z, "B": 2 - Z}).write("cat.fits")
    for name, mask in (("footprint", FOOTPRINT), ("clean", CLEAN), ("holes", ~CLEAN)):
        hp.write_map(f"{name}.fits", mask, dtype=float)


def parsed(line):
    parser = argparse.ArgumentParser()
    add_input_options(parser, several=True)
    return parser.parse_args(line.split())


def of_each_input(line, option):
    return [reader_options(parsed(f"A B {line}"), number, 2)[option] for number in (0, 1)]


@pytest.mark.parametrize("second", ["--mask clean.fits", "--veto holes.fits"])
@pytest.mark.parametrize("cut", ["--where Z -inf 0.5", "--shells Z 0 0.5"])
def test_masks_weights_and_cuts_in_one_command(capsys, second, cut):
    line = (
        f"inspect cat.fits --nside 2 --no-plot --mask footprint.fits {second} {cut} --weights A --weights B"
    )
    assert main([*line.split(), "--where", "A", "1.1", "inf", "--trim"]) == 0
    output = capsys.readouterr().out
    kept = (binned(2, RA, DEC, (Z >= 0.1) & (Z < 0.5)) * FOOTPRINT * CLEAN).sum()
    assert f"{kept:,.0f} kept" in output and "'A' × 'B'" in output and "Trim:" in output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--nside 4", "--nside is given more than once"),
        ("--frame G --frame C", "--frame is given more than once"),
        ("--shells Z 0 1 --shells A 1 2", "--shells is given more than once"),
        ("-o other.fits", "-o is given more than once"),
        ("--where Z 0 1 --where Z 0 2", "--where Z is given twice"),
        ("--where Z low 1", "numbers"),
        ("--shells Z 0 0.5 1", "galdens joint"),
        ("--mask footprint.fits --mask holes.fits --invert-mask", "--veto"),
        ("--veto out.fits --overwrite", "same file"),
    ],
)
def test_an_ambiguous_command_is_one_line_and_writes_nothing(tmp_path, capsys, flags, message):
    before = set(tmp_path.iterdir())
    assert main(f"reconstruct cat.fits --nside 2 --method wiener -o out.fits {flags}".split()) == 2
    errors = capsys.readouterr().err
    assert message in errors and len(errors.splitlines()) == 1
    assert set(tmp_path.iterdir()) == before


def test_masks_pair_with_the_inputs_or_intersect():
    assert of_each_input("--mask a", "mask") == ["a", "a"]
    assert of_each_input("--mask a b", "mask") == ["a", "b"]
    assert of_each_input("--mask a b --mask c", "mask") == [["a", "c"], ["b", "c"]]
    assert of_each_input("--mask a a --mask b b", "mask") == [["a", "b"]] * 2
    with pytest.warns(DataWarning, match="each input gets one.*--mask a a --mask b b"):
        assert of_each_input("--mask a --mask b", "mask") == ["a", "b"]
    with pytest.raises(InputError, match="--mask names 3 files"):
        of_each_input("--mask a b c", "mask")


def test_randoms_pair_with_the_inputs_or_the_command_asks():
    assert of_each_input("--randoms r", "randoms") == [["r"], ["r"]]
    assert of_each_input("--randoms r s", "randoms") == [["r"], ["s"]]
    assert of_each_input("--randoms r s --randoms t", "randoms") == [["r", "s"], ["t"]]
    with pytest.warns(DataWarning, match="every input gets their sum"):
        assert of_each_input("--randoms r s t", "randoms") == [["r", "s", "t"]] * 2
    with pytest.raises(InputError, match="--randoms once for each input"):
        of_each_input("--randoms r s t u", "randoms")


def test_a_column_of_one_map_for_each_tracer():
    maps = [binned(2, RA, DEC, Z < 0.5), binned(2, RA, DEC, Z >= 0.5)]
    hp.write_map("maps.fits", maps, column_names=["NEAR", "FAR"], dtype=float)
    surveys = read_samples(parsed("maps.fits maps.fits --column NEAR --column FAR"))
    assert_array_equal([survey.counts for survey in surveys], maps)
    with pytest.raises(InputError, match="--column is given 3 times"):
        read_samples(parsed("maps.fits maps.fits --column A --column B --column C"))


def test_tomographic_bins_share_all_the_masks():
    surveys = read_samples(
        parsed("cat.fits --nside 2 --shells Z 0 0.5 1 --mask footprint.fits --mask clean.fits")
    )
    assert_allclose([survey.completeness for survey in surveys], [FOOTPRINT & CLEAN] * 2)


def test_where_takes_one_value(tmp_path, capsys):
    rows = [f"{7 * n % 360},{n % 120 - 60},{'LRG' if n % 4 else 'QSO'}\n" for n in range(200)]
    (tmp_path / "a.csv").write_text("".join(["ra,dec,type\n", *rows]))
    flags = ["--nside", "1", "--where", "type", "=", "QSO", "--no-plot"]
    assert main(["inspect", str(tmp_path / "a.csv"), *flags]) == 0
    assert "50 kept" in capsys.readouterr().out
