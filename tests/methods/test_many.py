import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.table import Table

import galdens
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
    options = {"edges": EDGES, "chains": 1, "samples": 8, "rng": 0}
    local = galdens.run_many({"a": SURVEYS[0], "b": SURVEYS[1]}, workers=1, **options)
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        remote = galdens.run_many(
            {"b": SURVEYS[1], "a": SURVEYS[0]}, executor=client.get_executor(), **options
        )
    np.testing.assert_array_equal(local["error"], np.roll(remote["error"], 2))
    assert (local["error"] > 0).all() and all("not converged" in message for message in local["message"])
