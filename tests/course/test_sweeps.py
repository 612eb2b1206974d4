import os

import nbformat
import pandas as pd
import pytest

from galdens import InputError
from galdens.cli import main
from galdens.course import sweep
from galdens.course.library import read_notebook
from galdens.course.sweeps import _folder_name


def test_a_failed_point_loses_no_other_and_a_rerun_skips_the_finished(tiny, tmp_path, capsys):
    log, folder = tmp_path / "log.txt", tmp_path / "sweep"
    command = [
        "sweep",
        str(tiny),
        "-p",
        "log",
        str(tmp_path / "log"),
        "-p",
        "weight",
        "1e-1",
        "-o",
        str(folder),
    ]

    assert main([*command, "-p", "size", "13", "2"]) == 1
    assert "ZeroDivisionError" in capsys.readouterr().err
    table = pd.read_csv(folder / "summary.csv")
    assert table["status"].tolist() == ["failed", "done"]
    assert table["area"][1] == 0.2
    assert "ZeroDivisionError" in table["failure"][0]
    assert [path.parent.name for path in folder.glob("*/tiny.ipynb")] == [table["folder"][1]]

    assert main([*command, "-p", "size", "2", "4"]) == 0
    assert pd.read_csv(folder / "summary.csv")["area"].tolist() == [0.2, 0.4]
    assert sorted(line.split()[0] for line in log.read_text().splitlines()) == ["13", "2", "4"]


def test_a_point_is_run_again_when_its_code_or_its_input_changes(tiny, tmp_path):
    notebook, data = read_notebook(tiny), tmp_path / "data.csv"
    assert _folder_name(notebook, {}) == _folder_name(notebook, {"size": 2})
    data.write_text("1")
    names = [_folder_name(notebook, {"label": str(data)})]
    data.write_text("1, 2")
    names.append(_folder_name(notebook, {"label": str(data)}))
    notebook.cells[1].source += "\nweight *= 2"
    names.append(_folder_name(notebook, {"label": str(data)}))
    assert len(set(names)) == 3
    assert "/" not in names[0]


def test_the_whole_grid_is_checked_before_it_starts(tiny, tmp_path):
    for grid in ({"size": [1, "two"]}, {"size": []}, {"sise": [1]}):
        with pytest.raises(InputError, match="size"):
            sweep(tiny, grid, tmp_path / "sweep")
    with pytest.raises(InputError, match="01_data_model"):
        sweep("99", {}, tmp_path / "sweep")
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match="as a notebook"):
        sweep(tmp_path / "summary.csv", {}, tmp_path / "sweep")
    with pytest.raises(InputError, match="not written by a sweep"):
        sweep(tiny, {}, tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["summary.csv", "tiny.ipynb"]


def test_points_run_on_a_dask_cluster_that_loses_a_worker(tiny, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as cluster:
        with distributed.Client(cluster, set_as_default=False) as client:
            (worker,) = client.run(os.getpid).values()
        notebook = read_notebook(tiny)  # the first point to finish its work kills that worker
        notebook.cells[1].source += f"\nif os.getppid() == {worker}:\n    os.kill({worker}, 9)"
        nbformat.write(notebook, tiny)
        grid = ["-p", "size", "1", "3", "--scheduler", cluster.scheduler_address]
        assert main(["sweep", str(tiny), *grid, "-o", str(tmp_path / "sweep")]) == 0
        assert cluster.workers[0].pid != worker
    table = pd.read_csv(tmp_path / "sweep" / "summary.csv")
    assert table["area"].tolist() == [0.5, 1.5]
    assert all((tmp_path / "sweep" / name / "saved.txt").exists() for name in table["folder"])
