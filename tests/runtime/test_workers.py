"""The same seed gives the same result on any workers, and after any interruption."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pytest

import galdens
from galdens.methods.registry import METHODS
from galdens.methods.resume import Resumable
from galdens.runtime.workers import cores
from galdens.simulate import mock_survey
from galdens.sphere import Sphere

pytestmark = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")

SURVEY = mock_survey(8, mean_count=20, rng=0).survey
OPTIONS = {"augment": {"rounds": 4, "imputations": 3}, "posterior": {"chains": 3, "warmup": 8, "samples": 45}}
both = pytest.mark.parametrize("method", OPTIONS)


def run(method, survey=SURVEY, **options):
    return METHODS[method](survey, **{"rng": 7, "workers": 1} | OPTIONS[method] | options)


@cache
def whole_run(method):
    """The serial run that every other must equal."""
    return run(method)


def assert_same(one, other):
    for name in ("mean", "std", "draws", "cl", "cl_draws"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    np.testing.assert_equal(one.diagnostics, other.diagnostics)


@both
def test_workers_and_spawned_processes_change_nothing(method):
    serial = whole_run(method)
    assert_same(run(method, workers=5), serial)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same(run(method, executor=executor), serial)
    assert not np.array_equal(run(method, rng=8).mean, serial.mean)


def test_threads_do_not_change_a_transform():
    sphere = Sphere(128)
    values, results = np.random.default_rng(0).normal(size=sphere.npix).astype(np.float32), []
    for workers in (1, 2):
        with cores(workers):
            results.append(sphere.synthesis(sphere.adjoint(values)))
    np.testing.assert_array_equal(*results)


def test_a_run_without_a_seed_records_one():
    first = run("augment", rng=None)
    assert_same(run("augment", rng=first.parameters["seed"]), first)


@both
def test_a_dask_cluster_survives_a_killed_worker(method):
    """Each method has a new cluster: on a busy machine, Dask may never restart the worker that was killed."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=300)
        victims = [next(iter(client.run(os.getpid).values()))]

        def kill(done, total):
            if done >= 4 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        assert_same(run(method, executor=client.get_executor(), progress=kill), whole_run(method))
        assert not victims


class InterruptionError(Exception):
    pass


def interrupt(method, checkpoint, at):
    def stop(done, total):
        if done >= at * total:
            raise InterruptionError

    with pytest.raises(InterruptionError):
        run(method, checkpoint=checkpoint, progress=stop)


@both
@pytest.mark.parametrize("at", [0.07, 0.5, 1])
def test_a_resumed_run_equals_a_whole_one(method, at, tmp_path):
    interrupt(method, tmp_path / "run.npz", at)
    reports = []
    resumed = run(
        method, checkpoint=tmp_path / "run.npz", progress=lambda done, total: reports.append(done / total)
    )
    assert_same(resumed, whole_run(method))
    assert min(reports, default=1) > at - 0.2  # finished work is not done again


@both
def test_a_checkpoint_of_another_run_is_refused_and_kept(method, tmp_path):
    path = tmp_path / "run.npz"
    interrupt(method, path, 0.5)
    saved = path.read_bytes()
    other = mock_survey(8, mean_count=20, rng=1).survey
    for change, word in (({"survey": other}, "data"), ({"rng": 8}, "seed"), ({"lmax": 12}, "lmax")):
        with pytest.raises(galdens.InputError, match=word):
            run(method, checkpoint=path, **change)
    assert path.read_bytes() == saved


def test_a_checkpoint_of_other_code_is_refused(tmp_path, monkeypatch):
    Resumable(tmp_path / "run.npz", "posterior", [SURVEY], {"chains": 2}, 0).save({})
    monkeypatch.setattr("galdens.methods.resume.code_version", lambda: "9.0.0+0")
    with pytest.raises(galdens.InputError, match="another release"):
        Resumable(tmp_path / "run.npz", "posterior", [SURVEY], {"chains": 2}, 0)


def test_an_error_leaves_no_thread(tmp_path):
    before = set(threading.enumerate())
    interrupt("augment", None, 0.1)
    assert not [thread for thread in set(threading.enumerate()) - before if not thread.daemon]


def test_ctrl_c_stops_tasks_in_mid_flight():
    """The tasks would run for days, so the process can end only if they are stopped."""
    code = (
        "import galdens, galdens.methods.imputation as module, galdens.simulate, signal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "restore = module.restore_power\n"
        "module.restore_power = lambda *a, **k: print('running', flush=True) or restore(*a, **k)\n"
        "galdens.augment(galdens.simulate.mock_survey(8, rng=0).survey, texture_iterations=10**10, workers=2)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        try:
            assert b"running" in process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
