"""What `explore` and `galdens view` take and refuse, with no browser."""

import json
import re
from dataclasses import replace

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from galdens import InputError, JointReconstruction, SkyMap, find_structures
from galdens.cli import main
from galdens.viewer.widget import explore


def scene_in(path):
    return json.loads(re.search('id="scene">(.*?)</script>', path.read_text("utf-8"))[1])


@pytest.fixture
def scene(tmp_path):
    def scene(*arguments, **options):
        explore(*arguments, **options).save(tmp_path / "sky.html", overwrite=True)
        return scene_in(tmp_path / "sky.html")

    return scene


def test_each_kind_of_subject_has_its_layers(sky, scene):
    result, survey = sky(4, mock=True)
    bare = replace(result, std=None, draws=np.empty(0, np.float32), observed=None)
    subjects = {"a": result, "b": bare, "c": survey, "d": SkyMap(result.mean, frame="ecliptic")}
    tracers = scene(subjects)["tracers"]
    assert [" ".join(each["maps"]) for each in tracers] == [
        "mean error observed",
        "mean",
        "counts observed",
        "map observed",
    ]
    assert [(each["name"], each["mock"], len(each["samples"])) for each in tracers[::3]] == [
        ("a", True, 3),
        ("d", False, 0),
    ]
    (plain,) = scene(result.std, survey)["tracers"]
    assert plain["mock"] and "galactic" in plain["about"] and "counts" in plain["maps"]


def test_markers_of_every_kind_land_on_one_place(sky, scene):
    result, _ = sky(4, frame="equatorial")
    place = SkyCoord([202.0], [-31.5], unit="deg")
    galactic = {"lon": place.galactic.l.deg, "lat": place.galactic.b.deg}
    for markers in [
        place,
        {"lon": [202.0], "lat": [-31.5]},
        Table(galactic, meta={"frame": "galactic"}),
        Table({"RA": place.ra.to("hourangle"), "DEC": place.dec.to("rad")}),
        pd.DataFrame({"l": galactic["lon"], "b": galactic["lat"], "name": [None]}),
    ]:
        (marker,) = scene(result, markers=markers)["markers"]
        np.testing.assert_allclose(marker["vector"], place.galactic.cartesian.xyz[:, 0], atol=1e-6)
        assert marker["name"] == ""


@pytest.mark.parametrize("megabytes", [0.2, 0.3, 0.5, 1, 3.3])
def test_the_file_keeps_within_its_size(sky, tmp_path, megabytes):
    joint = JointReconstruction(samples=(sky(16, draws=20)[0],) * 30, cross_cl_draws=np.ones((1, 30, 30, 3)))
    viewer = explore(joint, max_megabytes=megabytes)
    viewer.save(tmp_path / "sky.html")
    assert 0.4 * megabytes < (tmp_path / "sky.html").stat().st_size / 1e6 <= megabytes
    assert bool(viewer.notes) == (megabytes < 3)


def test_a_notebook_stores_only_a_small_still(sky):
    bundle, _ = explore(*sky(64, name="bad byte \udcff"))._repr_mimebundle_()
    assert "image/png" in bundle and len(json.dumps(bundle, ensure_ascii=False).encode()) < 120_000


def test_bad_input_is_refused(sky, tmp_path):
    result, survey = sky(4)
    joint = JointReconstruction(samples=(result, result), cross_cl_draws=np.ones((1, 2, 2, 3)))
    for arguments, options, message in [
        ([np.ones(13)], {}, "12·nside²"),
        (["density.fits"], {}, "read it first"),
        ([[]], {}, "nothing to show"),
        ([result, sky(8)[1]], {}, "has nside 8"),
        ([result, result], {}, "not a Survey"),
        ([joint, survey], {}, "a survey for each"),
        ([[result, result.std]], {}, "only some"),
        ([result], {"frame": "icrs"}, "choose from"),
        ([result], {"frame": "ecliptic"}, "the map is galactic"),
        ([result], {"markers": {"x": [1], "y": [2]}}, "no position columns"),
        ([result], {"markers": {"l": [1], "b": [95]}}, "-90 to 90"),
        ([result], {"markers": "peaks.csv"}, "not a table"),
        ([result.std], {"markers": {"l": [1], "b": [2]}}, "frame is unknown"),
        ([result], {"zoom": (1, 2)}, "side"),
        ([result], {"max_megabytes": 0.01}, "no room"),
    ]:
        with pytest.raises(InputError, match=message):
            explore(*arguments, **options)
    (tmp_path / "sky.html").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        explore(result).save(tmp_path / "sky.html")


def test_the_command(sky, scene, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result, survey = sky(8, draws=12)
    result.write("density.fits")
    hp.write_map("counts.fits", np.where(survey.observed, survey.counts, hp.UNSEEN), coord="G", dtype=float)
    hp.write_map("kappa.fits", result.mean, coord="C", dtype=float)
    (tmp_path / "places.csv").write_text("\ufeffname,ra,dec\nComa,194.95,27.98\n", "utf-8")

    def view(line):
        assert main(["view", *line.split(), "-o", "sky.html", "--overwrite"]) == 0
        saved = scene_in(tmp_path / "sky.html")
        return " ".join(saved["tracers"][0]["maps"]), saved["markers"]

    assert view("density.fits") == ("mean error observed", [])
    assert view("density.fits counts.fits")[0] == "mean error counts observed"
    assert view("counts.fits")[0] == "counts observed"
    assert view("kappa.fits --map --markers places.csv")[1][0]["name"] == "Coma"
    assert {marker["kind"] for marker in view("density.fits --structures 10")[1]} == {"peak", "void"}

    result = replace(result, frame="ecliptic")  # a table of structures carries its frame in a file too
    expected = scene(result, markers=(structures := find_structures(result, 10)))["markers"]
    for name in ("structures.ecsv", "structures.fits"):
        structures.write(name)
        markers = view(f"density.fits --markers {name}")[1]
        np.testing.assert_allclose(*([each["vector"] for each in some] for some in (markers, expected)))
        assert markers[0]["kind"] == "peak"

    for line, message in [
        ("density.fits -o sky.html", "already exists"),
        ("density.fits -o sky.png", "end the name in .html"),
        ("absent.fits -o new.html", "absent.fits"),
        ("density.fits --mask counts.fits -o new.html", "its own mask"),
        ("kappa.fits --map --nside 4 -o new.html", "nside"),
        ("counts.fits --structures 10 -o new.html", "needs the result"),
        ("density.fits --markers density.fits -o new.html", "no position columns"),
    ]:
        capsys.readouterr()
        assert main(["view", *line.split()]) == 2 and message in capsys.readouterr().err
