"""`galdens bands`, and `galdens many --method bands`."""

import healpy as hp
import numpy as np
import pytest
import sacc
from astropy.table import Table

from galdens import SkyMap, Survey, measure_bands, read_catalogue
from galdens.cli import main
from galdens.simulate import mock_survey

SURVEY = "counts.fits --mask mask.fits --workers 1"


@pytest.fixture
def mock(tmp_path, monkeypatch):
    """A survey's files, and those of a map that follows it and states no frame."""
    monkeypatch.chdir(tmp_path)
    mock = mock_survey(8, mean_count=200, rng=0)
    hp.write_map("counts.fits", mock.survey.counts, coord="G", dtype=np.int32)
    hp.write_map("mask.fits", mock.survey.completeness, coord="G", dtype=float)
    hp.write_map("kappa.fits", mock.delta, dtype=float)
    hp.write_map("other.fits", mock.delta[::-1], dtype=float)
    np.savetxt("beam.txt", np.column_stack([np.arange(30), np.linspace(1, 0.5, 30)]))
    np.savetxt("dndz.txt", [[0.1, 1], [0.2, 2], [0.3, 1]], header="z dndz")
    return mock


def test_the_command_gives_what_the_function_does(mock, capsys):
    command = f"""bands {SURVEY} --edges 2 8 17 --dipole --mocks 100 --seed 5
        --map kappa kappa.fits --map T other.fits --map-frame galactic --map-pixel-window no
        --map-mask mask.fits --map-mask default --map-beam beam.txt --map-beam 120
        --map-quantity cmb_convergence --map-quantity cmb_temperature
        -o bands.ecsv --sacc bands.sacc --redshifts dndz.txt"""
    assert main(command.split()) == 0
    assert "galaxies_0 × kappa" in capsys.readouterr().out

    tracers = [
        Survey(mock.survey.counts, mock.survey.completeness, "galactic"),
        SkyMap(
            mock.delta, mock.survey.completeness, "galactic", beam=np.linspace(1, 0.5, 30), pixel_window=False
        ),
        SkyMap(mock.delta[::-1], None, "galactic", beam=120, pixel_window=False),
    ]
    bands = measure_bands(tracers, edges=[2, 8, 17], dipole=True, mocks=100, rng=5)
    table = Table.read("bands.ecsv")
    assert list(table["tracer_2"]) == ["galaxies_0"] * 2 + ["kappa"] * 2 + ["T"] * 2
    np.testing.assert_allclose(table["power"], bands.mean)
    np.testing.assert_allclose(table["covariance"], bands.covariance)
    data = sacc.Sacc.load("bands.sacc")
    rows = data.indices("cmbGalaxy_convergenceDensity_cl", ("kappa", "galaxies_0"))
    cross = bands.of(0, 1)
    np.testing.assert_allclose(data.mean[rows], cross.mean / cross.theory_windows.sum(axis=1))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--map kappa kappa.fits", "--map-frame"),
        ("--map-frame galactic", "no --map names a file"),
        ("--map a kappa.fits --map a other.fits --map-frame galactic", "same name"),
        ("--map a kappa.fits --map-frame galactic --map-frame ecliptic", "given 2 times"),
        ("--map a kappa.fits --map-frame galactic --map-beam dndz.txt", "may not be the multipole"),
        ("--map a kappa.fits --map-frame galactic --sacc kappa.fits --overwrite", "same file"),
        ("--edges 2 100", "edges are"),
        ("--nside 8192", "GB"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(mock, capsys, tmp_path, flags, message):
    assert main(f"bands {SURVEY} -o bands.ecsv {flags}".split()) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "bands.ecsv").exists()


def test_many_surveys_get_their_bandpowers_with_no_chain(mock):
    assert main(f"many {SURVEY} --method bands -p edges [2,8,17] -p mocks 200 -o many.ecsv".split()) == 0
    table, bands = Table.read("many.ecsv"), measure_bands(mock.survey, edges=[2, 8, 17], rng=0)
    np.testing.assert_allclose(table["power"], bands.mean)
    np.testing.assert_allclose(table["error"], bands.std, rtol=0.25)


@pytest.mark.filterwarnings("ignore::galdens.DataWarning")
def test_a_catalogue_with_no_nside_stays_points_and_takes_a_theory_or_a_jackknife(mock, capsys):
    rng = np.random.default_rng(0)
    ra, sine, z = rng.uniform([[0], [-1], [0]], [[360], [1], [1]], (3, 6000))
    Table({"ra": ra, "dec": np.degrees(np.arcsin(sine)), "z": z}).write("galaxies.fits")
    cl = np.append([0, 0], 1e-2 / np.arange(2, 130))
    Table({"ell": np.arange(2, 130), "cl_1_1": cl[2:]}).write("theory.csv")
    shells = read_catalogue("galaxies.fits", "mask.fits", redshift="z").shells([0, 0.5, 1])

    command = (
        "bands galaxies.fits --mask mask.fits --shells z 0 0.5 1 --edges 2 8 17 -o bands.ecsv --overwrite"
    )
    choices = {
        "--mocks 0 --theory theory.csv": {"mocks": 0, "theory": {(1, 1): cl}},
        "--jackknife 16": {"jackknife": 16},
    }
    for flags, keywords in choices.items():
        assert main(f"{command} {flags}".split()) == 0
        bands = measure_bands(shells, edges=[2, 8, 17], **keywords)
        np.testing.assert_allclose(
            Table.read("bands.ecsv")["covariance"], bands.covariance, rtol=1e-4, atol=1e-15
        )

    tables = {
        "has ℓ = 4": {"ell": [2, 4], "cl": [1, 1]},
        "has the columns": {"ell": [2], "cl_0_0": [1], "cl_01": [1]},
    }
    for message, columns in tables.items():
        Table(columns).write("theory.csv", overwrite=True)
        assert main(f"{command} --theory theory.csv".split()) == 2
        assert message in capsys.readouterr().err
