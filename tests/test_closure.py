"""A mock release goes through the command line, and gives back the sky and the spectrum that went in.

`benchmarks/closure.py` does the same over many seeds, with default chains.
"""

import ast
from pathlib import Path

import numpy as np
import pytest
import sacc

from galdens.course import mock_release

pytest.importorskip("pyccl")
from benchmarks import patchy_closure
from benchmarks.closure import close


def test_the_release_gives_back_its_spectrum_its_sky_and_its_systematics(tmp_path):
    found = close(tmp_path, 32, 0, ["-p", "chains", "2", "-p", "warmup", "20", "-p", "samples", "30"])
    assert abs(found.pull) < 3 and found.error < 0.06
    assert found.chi2 < 2 * len(found.pulls)
    assert found.covered.min() > 0.87 and found.covered.max() < 0.93
    assert np.abs(found.slope_pulls).max() < 3
    expected = ("not converged", "partly covered")  # the veto holes do raise the last band by a few per cent
    assert [warning for warning in found.warnings if not any(each in warning for each in expected)] == []
    assert sacc.Sacc.load(str(tmp_path / "bands.sacc")).metadata["mock"]


def test_the_release_owes_nothing_to_the_code_that_it_tests():
    nodes = list(ast.walk(ast.parse(Path(mock_release.__file__).read_text("utf-8"))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
    assert "healpy" in modules and not any(module.startswith("galdens") for module in modules)


def test_a_patchy_release_gives_back_its_spectra_with_no_pixels(tmp_path):
    (found,) = patchy_closure.close(tmp_path, 32, 0, [["--theory", "{folder}/theory.csv", "--mocks", "100"]])
    assert abs(found.pull) < 3 and found.error < 0.2
    assert found.chi2 < 1.7
    assert [warning for warning in found.warnings if "footprint is small" not in warning] == []
    assert sacc.Sacc.load(str(tmp_path / "bands.sacc")).metadata["nside"] == 0
