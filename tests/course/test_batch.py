import json
import os
import signal
import subprocess
import sys
import time

import pytest

from galdens import InputError
from galdens.cli import main
from galdens.cli.course import REPRODUCED
from galdens.course import run_notebook


def test_a_run_keeps_text_as_text_and_uses_our_python(tiny, tmp_path, monkeypatch):
    personal = tmp_path / "jupyter" / "kernels" / "python3"
    personal.mkdir(parents=True)
    (personal / "kernel.json").write_text(
        json.dumps({"argv": ["false"], "display_name": "", "language": "python"})
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    label, folder = 'a "b" \\n {size} $δ$\noutput = 1', tmp_path / "new" / "{odd} name"

    numbers = run_notebook(tiny, {"size": "3", "weight": "1e-3", "flag": "false", "label": label}, folder)

    assert numbers == {"area": 0.003, "inverse": -0.1, "on": False, "text": label, "python": sys.executable}
    assert sorted(path.name for path in folder.iterdir()) == ["saved.txt", "tiny.ipynb"]
    assert (folder / "saved.txt").read_text("utf-8") == label
    assert "galdens-" not in (folder / "tiny.ipynb").read_text("utf-8")  # the scratch folder


@pytest.mark.parametrize(
    ("size", "kind", "message"),
    [(0, InputError, "size is 0: give more"), (98, RuntimeError, "died"), (99, RuntimeError, "timeout")],
)
def test_a_failed_run_leaves_nothing(tiny, tmp_path, size, kind, message):
    with pytest.raises(kind, match=message):
        run_notebook(tiny, {"size": size}, tmp_path / "out", timeout=1 if size == 99 else 3600)
    assert not (tmp_path / "out").exists()


def test_a_users_file_is_replaced_only_on_request(tiny, tmp_path, monkeypatch):
    (folder := tmp_path / "out").mkdir()
    (folder / "saved.txt").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        run_notebook(tiny, {}, folder)
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"saved.txt": "mine"}
    monkeypatch.chdir(tmp_path)
    run_notebook(tiny, {"log": "relative"}, "out", overwrite=True)
    assert (tmp_path / "relative.txt").exists()  # paths in parameters start from the user's folder
    assert (folder / "saved.txt").read_text() == "plain"


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_ends_the_kernel(tiny, tmp_path):
    log = tmp_path / "log.txt"
    # A job in the background inherits an ignored SIGINT, which one at a terminal does not.
    code = "import signal, sys; from galdens.cli import main; signal.signal(2, signal.default_int_handler)"
    arguments = ["sweep", tiny, "-p", "size", "99", "-p", "log", tmp_path / "log", "-o", tmp_path / "out"]
    with subprocess.Popen([sys.executable, "-c", f"{code}; sys.exit(main())", *arguments]) as process:
        while not (log.exists() and log.read_text().endswith("\n")):
            assert process.poll() is None
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    with pytest.raises(ProcessLookupError):
        os.kill(int(log.read_text().split()[1]), 0)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-p", "ronuds", "2"], "did you mean rounds"),
        (["-p", "rounds", "2.5"], "whole number"),
        (["--nside", "32", "-p", "nside", "64"], "twice"),
        (["--mocks", "2", "-p", "mocks", "3"], "twice"),
        (["--mocks", "few"], "whole number"),
        (["-p", "survey", "sdss"], "choose from"),
        (["--survey", "mock", "--timeout", "0"], "timeout"),
        (["--survey", "mock", "--nside", "16", "-p", "imputation", "10"], "from 0 to 9"),
    ],
)
def test_reproduce_refuses_bad_input_in_one_line(arguments, message, tmp_path, capsys, no_data):
    assert main(["reproduce", *arguments, "-o", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", REPRODUCED)
def test_reproduce_refuses_to_replace_a_file(name, tmp_path, capsys):
    (tmp_path / name).write_text("mine")
    assert main(["reproduce", "-o", str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["reproduce", "-o", str(tmp_path / name / "below")]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_named_survey_never_falls_back(tmp_path, capsys, monkeypatch, no_data):
    def offline(name):
        raise InputError(f"cannot download {name}.")

    monkeypatch.setattr("galdens.io.named.fetch", offline)
    assert main(["reproduce", "--survey", "2mpz", "-o", str(tmp_path / "out")]) == 2
    assert "cannot download" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
