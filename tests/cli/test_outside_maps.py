"""The flags of an outside map, and what its SACC tracer keeps of it."""

import healpy as hp
import numpy as np
import pytest
import sacc
from astropy.table import Table

from galdens import Survey, measure_bands, read_map
from galdens.cli import main
from galdens.simulate import mock_survey

MOCK = mock_survey(8, mean_count=200, completeness=np.ones(768), rng=0)
BANDS = "bands counts.fits --edges 2 8 17 --mocks 0 --map-frame galactic --map-quantity cmb_temperature"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hp.write_map("counts.fits", MOCK.survey.counts, coord="G", dtype=np.int32)
    hp.write_map("t.fits", MOCK.delta, column_units="uK", dtype=float)


def test_harmonics_with_two_masks_and_the_power_of_the_first():
    taper = np.clip(2 + 2 * hp.pix2vec(8, np.arange(768))[2], 0, 1)
    hp.write_alm("alm.fits", hp.map2alm(MOCK.delta * taper**2, lmax=16))
    hp.write_map("taper.fits", taper, dtype=float)
    hp.write_map("holes.fits", np.arange(768) % 7 > 0, dtype=float)
    flags = "--map T alm.fits --map-mask taper.fits --map-mask holes.fits --map-mask-power 2 -o b.ecsv"
    assert main(f"{BANDS} {flags}".split()) == 0
    sky = read_map("alm.fits", mask=["taper.fits", "holes.fits"], mask_power=2, frame="galactic")
    bands = measure_bands(
        [Survey(MOCK.survey.counts, np.ones(768), "galactic"), sky], edges=[2, 8, 17], mocks=0
    )
    np.testing.assert_allclose(Table.read("b.ecsv")["power"], bands.mean)


@pytest.mark.parametrize(
    ("name", "flags", "unit"), [("b.fits", "", "uK"), ("b.hdf5", "--map-unit µK_CMB", "uK_CMB")]
)
def test_sacc_keeps_the_unit_and_a_new_name_is_reported(capsys, name, flags, unit):
    assert main(f"{BANDS} --map DR6.baseline t.fits --sacc {name} {flags}".split()) == 0
    assert "'DR6.baseline' is called 'cmb_temperature_0'" in capsys.readouterr().err
    assert sacc.Sacc.load(name).tracers["cmb_temperature_0"].map_unit == unit


def test_a_name_that_is_not_utf8_is_escaped():
    assert main([*BANDS.split(), "--map", "caf\udce9", "t.fits", "-o", "b.ecsv", "--sacc", "b.fits"]) == 0
    assert Table.read("b.ecsv")["tracer_2"][-1] == "caf\\udce9"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--map galaxies_0 t.fits", "name of a survey's tracer"),
        ("--map T t.fits --map-mask-power two", "mask_power"),
        (f"--map T t.fits --nside {'9' * 200}", "from 1 to 8192"),
    ],
)
def test_bad_flags_get_one_short_line(capsys, flags, message):
    assert main(f"{BANDS} {flags}".split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and len(line) < 200
