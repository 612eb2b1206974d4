"""Runs side by side on one table, a result that cannot be written, and a full disk."""

import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import sacc
from astropy.table import Table

import galdens
from galdens.cli import main
from galdens.io import atomic
from galdens.methods.posterior.summary import summarise
from galdens.simulate import mock_survey

SURVEYS = [mock_survey(4, mean_count=50, rng=seed).survey for seed in range(6)]
pytestmark = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))


def run(surveys, output="table.ecsv", **options):
    with ThreadPoolExecutor(1) as executor:
        return galdens.run_many(surveys, "wiener", output=output, edges=[2, 9], executor=executor, **options)


def saved_in(message):
    return re.search(r"saved as (\S+) instead", message)[1]


def test_runs_side_by_side_keep_each_others_rows_and_share_a_seed():
    barrier = threading.Barrier(3, timeout=60)

    def in_step(number):
        barrier.wait()  # so all have read the table, and save at the same moment
        return SURVEYS[number]

    jobs = [{str(n): partial(in_step, n) for n in (job, job + 3)} for job in range(3)]
    with ThreadPoolExecutor(3) as pool:
        seeds = {table.meta["galdens"]["seed"] for table in pool.map(run, jobs)}
    table = Table.read("table.ecsv")
    table.sort("survey")
    np.testing.assert_array_equal(table["power"], run(SURVEYS, None)["power"])
    assert len(seeds) == 1 and [path.name for path in Path().iterdir()] == ["table.ecsv"]


def test_a_run_never_replaces_what_another_has_just_saved_under_its_name():
    def overtaken():
        run([SURVEYS[1]])
        return SURVEYS[0]

    with pytest.raises(galdens.InputError, match="names of their own") as caught:
        run([overtaken])
    powers = [Table.read(path)["power"][0] for path in (saved_in(str(caught.value)), "table.ecsv")]
    assert powers == list(run(SURVEYS[:2], None)["power"])


def test_a_survey_that_fails_in_one_run_keeps_the_rows_that_another_has_made():
    calls = []

    def flaky():
        calls.append(1)
        if len(calls) == 1:
            run([flaky])
            raise MemoryError
        return SURVEYS[0]

    run([flaky])
    assert list(Table.read("table.ecsv")["status"]) == ["ok"]


def test_the_lock_of_a_killed_run_is_taken_over(monkeypatch):
    monkeypatch.setattr(atomic, "_ABANDONED", 0.1)
    Path(".galdens-table.ecsv.lock").mkdir()
    assert len(run(SURVEYS[:1])) == 1


def test_rows_of_other_code_are_made_anew_or_marked(monkeypatch):
    run({"a": SURVEYS[0], "b": SURVEYS[1]})
    monkeypatch.setattr("galdens.batch.ledger.code_version", lambda: "9.0.0+0")
    runs = []
    with pytest.warns(galdens.DataWarning, match="another version"):
        table = run({"a": SURVEYS[0]}, progress=lambda *_: runs.append(1))
    assert runs == [1] and list(table["status"]) == ["ok", "outdated"]
    assert list(run({"b": SURVEYS[1]})["status"]) == ["ok", "ok"]


def test_a_table_with_nothing_but_failures_may_change_its_settings():
    with pytest.warns(galdens.DataWarning, match="failed"):
        run(SURVEYS[:1], draws=-1)
    assert list(run(SURVEYS[:1], draws=1)["status"]) == ["ok"]


def test_a_function_that_was_edited_is_run_again():
    first = run({"a": lambda: SURVEYS[0]})
    assert run({"a": lambda: SURVEYS[1]})["power"][0] != first["power"][0]


def test_a_result_whose_folder_has_gone_is_saved_elsewhere_and_the_sacc_file_stays(monkeypatch, capsys):
    hp.write_map("counts.fits", SURVEYS[0].counts, coord="G", dtype=int)
    hp.write_map("mask.fits", SURVEYS[0].completeness, coord="G", dtype=float)
    Path("scratch").mkdir()
    monkeypatch.setattr(
        "galdens.methods.posterior.run.summarise", lambda run: shutil.rmtree("scratch") or summarise(run)
    )
    line = "reconstruct counts.fits --mask mask.fits -o scratch/out.fits --sacc b.fits -p samples 5 --seed 0"
    assert main([*line.split(), "-p", "chains", "1"]) == 2
    printed = capsys.readouterr()
    assert "\r" not in printed.err  # no progress bar in a pipe
    result = galdens.read_result(saved_in(printed.err))
    assert len(sacc.Sacc.load_fits("b.fits").mean) == len(result.bands.mean)


FULL_DISK = """
import resource, signal, sys, warnings
import galdens
survey = galdens.simulate.mock_survey(8, mean_count=50, rng=0).survey
bands = galdens.measure_bands(survey, mocks=40, rng=0, workers=1)
import galdens.io.results.sacc_file, galdens.io.checkpoint, h5py
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))
for name in ("a.hdf5", "a.fits", "a.hdf5.gz"):
    try:
        bands.write_sacc(name, [([0, 1], [1, 1])])
    except galdens.InputError as error:
        print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
print(galdens.augment(survey, imputations=2, checkpoint="run.npz", rng=0, workers=1).mean.size)
"""


def test_a_full_disk_gives_a_message_and_does_not_end_a_run(run_python, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(galdens.__file__).parents[1]))
    done = run_python(FULL_DISK)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("enough space") == 3 and done.stdout.split()[-1] == "768"
    assert "no newer checkpoint" in done.stderr
    assert [path.name for path in Path().iterdir() if not path.name.startswith(".c")] == []
