import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import healpy as hp
import healsparse
import numpy as np
import pytest
from astropy.table import Table

import galdens
from galdens.io.files import quietly
from galdens.io.fingerprints import fingerprint
from galdens.simulate import mock_survey
from galdens.spectra import band_powers

SURVEYS = [mock_survey(8, mean_count=50, rng=seed).survey for seed in range(3)]
EDGES = [2, 8, 17]


def test_a_failure_loses_no_other_and_a_rerun_skips_the_finished(tmp_path):
    path, done = tmp_path / "bands.ecsv", []
    surveys = {
        "007": SURVEYS[0],
        "killed": lambda: os._exit(1),
        ' #é "x"': SURVEYS[1],
        "absent": tmp_path / "absent.fits",
    }
    with pytest.warns(galdens.DataWarning, match="2 of 4 surveys failed"):
        table = galdens.run_many(surveys, "wiener", output=path, edges=EDGES, workers=2)
    assert list(table["status"]) == ["ok", "ok", "failed", "ok", "ok", "failed"]
    assert "does not exist" in table["message"][-1] and Table.read(path)["survey"][0] == "007"
    np.testing.assert_allclose(table["power"][3:5], band_powers(galdens.wiener_filter(SURVEYS[1]).cl, EDGES))

    surveys |= {"killed": SURVEYS[2], "absent": SURVEYS[2], "007": SURVEYS[1]}
    with ThreadPoolExecutor(1) as executor:
        again = galdens.run_many(
            surveys,
            "wiener",
            output=path,
            edges=EDGES,
            executor=executor,
            progress=lambda n, _: done.append(n),
        )
    assert (
        done == [2, 3, 4] and set(again["status"]) == {"ok"} and list(again["survey"][::2]) == list(surveys)
    )
    np.testing.assert_array_equal(again["power"][:2], again["power"][4:6])

    saved = path.read_bytes()
    with pytest.raises(galdens.InputError, match="other settings"):
        galdens.run_many(surveys, "sparse", output=path, edges=EDGES)
    assert path.read_bytes() == saved
    path.write_text("notes")
    with pytest.raises(galdens.InputError, match="not a table"):
        galdens.run_many(surveys, "wiener", output=path)


def test_a_cluster_gives_the_table_of_local_workers_in_any_order():
    distributed = pytest.importorskip("distributed")
    spiked = replace(SURVEYS[1], counts=SURVEYS[1].counts + 9000 * (np.arange(768) == 5))
    surveys = {"a": SURVEYS[0], "b": spiked}
    options = {"edges": EDGES, "mocks": 40, "rng": 0}
    with ThreadPoolExecutor(1) as executor:
        local = galdens.run_many(surveys, "bands", executor=executor, **options)
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        backwards = dict(reversed(surveys.items()))
        remote = galdens.run_many(backwards, "bands", executor=client.get_executor(), **options)
    np.testing.assert_array_equal(local["error"], np.roll(remote["error"], 2))
    assert (local["error"] > 0).all() and "far more counts" in remote["message"][0]


def on_threads(surveys, threads=1, **options):
    """The table, and how many surveys were run for it."""
    runs = []
    with ThreadPoolExecutor(threads) as executor:
        options |= {"edges": [2, 5, 9], "executor": executor, "progress": lambda *_: runs.append(1)}
        return galdens.run_many(surveys, "wiener", **options), len(runs)


@pytest.mark.parametrize("kind", ["parquet folder", "tilde", "astropy", "pandas", "partial"])
def test_a_survey_is_run_again_when_its_data_change_and_only_then(tmp_path, monkeypatch, kind):
    monkeypatch.setenv("HOME", str(tmp_path))
    rng = np.random.default_rng(0)
    table = Table({"ra": rng.uniform(0, 360, 9000), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, 9000)))})
    (tmp_path / "parts").mkdir()

    def run(output):
        table.write(tmp_path / "parts" / "0.parquet", overwrite=True)
        source = {
            "parquet folder": tmp_path / "parts",
            "tilde": "~/parts/0.parquet",
            "astropy": table.copy(),
            "pandas": table.to_pandas(),
            "partial": partial(galdens.read_survey, tmp_path / "parts", nside=4),
        }[kind]
        return on_threads([source], output=output, read={"nside": 4})

    first, _ = run("~/a.ecsv")
    assert run("~/a.ecsv")[1] == 0
    table["ra"][4000:5000] /= 2  # in rows that a table's repr leaves out
    again, runs = run("~/a.ecsv")
    assert runs == 1 and again["power"][0] != first["power"][0]
    np.testing.assert_array_equal(again["power"], run(None)[0]["power"])


def test_a_fingerprint_sees_one_pixel_of_a_map():
    values = np.ones(12 * 32**2)
    changed = np.where(np.arange(values.size) == 5000, 0.5, values)
    for kind in (np.array, list, lambda map: healsparse.HealSparseMap(healpix_map=map, nside_coverage=4)):
        assert fingerprint(kind(values)) == fingerprint(kind(values.copy())) != fingerprint(kind(changed))


def test_each_thread_has_its_own_warnings():
    """Both surveys are in flight throughout, and one is reading a file when the other warns."""
    barrier, before = threading.Barrier(2, timeout=300), (list(warnings.filters), warnings.showwarning)

    def suspect():
        barrier.wait()
        warnings.warn("the suspect one", galdens.DataWarning, stacklevel=1)
        barrier.wait()
        return SURVEYS[0]

    def clean():
        with quietly():
            barrier.wait()
            barrier.wait()
        return SURVEYS[1]

    for surveys in ({"suspect": suspect, "clean": clean}, {"clean": clean, "suspect": suspect}):
        table, _ = on_threads(surveys, threads=2)
        assert {row["survey"]: row["message"] for row in table} == {
            "suspect": "the suspect one",
            "clean": "-",
        }
    assert (warnings.filters, warnings.showwarning) == before


def test_any_name_survives_the_file(tmp_path):
    file = tmp_path / os.fsdecode(b"caf\xe9.fits")
    hp.write_map(tmp_path / "a.fits", SURVEYS[0].counts, coord="G", dtype=int)
    (tmp_path / "a.fits").rename(file)
    surveys = {name: SURVEYS[0] for name in ("a\n# b", "\r", "", "a\u2028b", "x" * 300 + " y")} | {
        str(file): file
    }
    table, _ = on_threads(surveys, output=tmp_path / "a.ecsv")
    again, runs = on_threads(surveys, output=tmp_path / "a.ecsv")
    assert runs == 0 and list(again["survey"][::2]) == list(table["survey"][::2]) == list(surveys)
    assert list(Table.read(tmp_path / "a.ecsv")["survey"][:3]) == ["a\\n# b", "a\\n# b", "\\r"]
    with pytest.warns(galdens.DataWarning, match="does not exist"):
        on_threads([f"{file}\n"], output=tmp_path / "b.ecsv")
    assert list(Table.read(tmp_path / "b.ecsv")["status"]) == ["failed"]
