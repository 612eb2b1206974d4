"""`galdens joint --distances`."""

import numpy as np
import pytest

import galdens
from galdens.cli import main

SHELLS = "--nside 4 --shells z 0.01 0.02 0.03"


@pytest.fixture
def joint(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    rows = [
        rng.uniform(0, 360, 3000),
        np.degrees(np.arcsin(rng.uniform(-1, 1, 3000))),
        rng.uniform(0.01, 0.03, 3000),
    ]
    monkeypatch.chdir(tmp_path)
    np.savetxt("galaxies.csv", np.transpose(rows), delimiter=",", header="ra,dec,z", comments="")
    short = "--seed 0 --workers 1 -p samples 2 -p warmup 0 -p chains 1 -o out.fits"
    return lambda options: main(["joint", "galaxies.csv", *options.split(), *short.split()])


@pytest.mark.parametrize(
    ("options", "edges"),
    [
        ("--distances --plot", [29.91, 59.68, 89.31]),
        ("--distances --omega-matter 1", [29.76, 59.07, 87.96]),
        ("--distances 30 60 90", [30, 60, 90]),
    ],
)
def test_the_distances_are_given_or_follow_from_the_redshifts(joint, tmp_path, options, edges):
    assert joint(f"{SHELLS} {options}") == 0
    np.testing.assert_allclose(galdens.read_result("out.fits").distances, edges, atol=0.01)
    assert (tmp_path / "out.png").exists() == ("--plot" in options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{SHELLS} --distances 30 60", "give their 3 edges"),
        (f"{SHELLS} --distances --sacc out.sacc", "no bandpowers"),
        (f"{SHELLS} --omega-matter 0.3", "give --distances"),
        (f"{SHELLS} --distances -p distances [1,20,30]", "keep one"),
        ("other.csv --nside 4 --distances", "give redshifts with --shells"),
        ("--nside 4 --shells z 3000 6000 9000 --distances", "divide a velocity"),
    ],
)
def test_a_wrong_flag_is_refused_before_the_run(joint, capsys, tmp_path, options, message):
    assert joint(options) != 0
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.fits").exists()
