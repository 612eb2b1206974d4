"""A saved result is used again only by the same code, on the same data."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

import galdens
from galdens.digests import code_version, survey_digest


def test_every_map_of_a_survey_enters_its_digest():
    one, other = np.linspace(0.1, 0.2, 48), np.linspace(0.2, 0.1, 48)
    errors = {"completeness_error": 0.3, "shared_errors": {"randoms": one}}
    survey = galdens.Survey(np.full(48, 3), np.ones(48), "galactic", templates={"dust": one}, **errors)
    changes = [
        {"counts": np.full(48, 4)},
        {"completeness": one},
        {"frame": "equatorial"},
        {"completeness_error": 0.4},
        {"shared_errors": {"randoms": other}},
        {"shared_errors": {"weights": one}},
        {"templates": {"dust": other}},
        {"templates": {"stars": one}},
    ]
    digests = {survey_digest([replace(survey, **change)]) for change in changes}
    assert len(digests - {survey_digest([survey])}) == len(changes)
    assert survey_digest([replace(survey, name="renamed")]) == survey_digest([survey])


def test_the_version_of_the_code_follows_its_source_and_not_its_place(tmp_path, monkeypatch):
    copy = tmp_path / "galdens"
    shutil.copytree(Path(galdens.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    installed = code_version.__wrapped__()
    monkeypatch.setattr("galdens.digests.__file__", str(copy / "digests.py"))
    (copy / "methods" / ".#wiener.py").symlink_to("an editor's lock")
    assert code_version.__wrapped__() == installed
    with (copy / "methods" / "wiener.py").open("a") as file:
        file.write("_PATCHED = True\n")
    assert code_version.__wrapped__() != installed


def test_the_citation_has_the_packages_version():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {galdens.__version__}\n" in citation
