"""Fixtures that several groups of tests share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_file():
    """The path of a real data file in GALDENS_DATA. A test that asks for an absent one is skipped."""
    folder = os.environ.get("GALDENS_DATA")

    def find(name):
        if not folder or not Path(folder, name).is_file():
            pytest.skip(f"{name} is not in the folder that GALDENS_DATA names")
        return Path(folder, name).resolve()

    return find


@pytest.fixture
def run_python():
    """Run Python code in a fresh process, with arguments."""

    def run(code, *arguments):
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-c", code, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)

    return run
