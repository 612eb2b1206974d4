"""Each worked solution runs on from its hint, and records the values that its answer has in bold.

A notebook runs here at its default parameters, since the answers are for those. It draws nothing.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import matplotlib
import nbformat
import pytest

from galdens.course.library import course_notebooks, tagged
from galdens.io.named import is_available

# Slow cells that no exercise needs, by some words of each.
UNNEEDED = {
    "04": ["show_convergence", "gammas, lambdas"],
    "05": ["claims_on_mocks", "claims[", "if behind_mask", "bayesian", "show_close_up", "show_preview"],
    "06": ["hold_out(", "split_galaxies", "final"],
    "07": ["in_caps", "scores", "result", "calibration", "measure_bands"],
    "08": ["with templates", "show_spectra"],
    "09": ['"no pixels"'],
    "11": ["show_stacks", "show_bias", "wide_edges"],
    "12": ["def best", "show_band"],
}
# The data that a notebook takes if they are at hand. An answer that names them quotes their numbers.
REAL = {
    "2MASS": ["2mass"],
    "CatWISE": ["catwise", "2mass", "planck-lensing", "planck-temperature"],
    "2MRS": ["2mrs"],
}
ROUGHLY = 0.25  # "about" allows for this much, since chains and mocks round otherwise on another machine
CLOSELY = 0.02


class Exercise(NamedTuple):
    hint: str
    answer: str
    solution: str


def exercises_of(cells):
    for hint, hidden in pairwise(cells):
        if tagged(hint, "hint"):
            assert tagged(hidden, "solution")
            answer, worked = re.findall(
                r"<details><summary>.*?</summary>(.*?)</details>", hidden.source, re.S
            )
            yield Exercise(hint.source, answer, re.fullmatch(r"\s*```python\n(.*)```\s*", worked, re.S)[1])


def agrees(about, stated, value):
    if isinstance(value, str):
        return stated == value
    digits = stated.removesuffix("%")
    if digits != stated:
        value *= 100
    rounding = 0.5 * 10 ** -len(digits.partition(".")[2])
    return abs(value - float(digits)) <= rounding + (ROUGHLY if about else CLOSELY) * abs(float(digits))


def misses(answer, values):
    """The answer's bold values that the recorded ones, in the same order, do not bear out."""
    stated = re.findall(r"(about )?\*\*(.+?)\*\*", answer)
    assert len(stated) == len(values) > 0
    pairs = zip(stated, values.items(), strict=True)
    return [f"{name} is {value}, not {bold[1]}" for bold, (name, value) in pairs if not agrees(*bold, value)]


def test_a_wrong_answer_is_found():
    values = {"share": 0.641, "error": 1.2, "claim": "fails"}
    assert misses("**64%**, about **1.0**, **fails**", values) == []
    assert len(misses("**60%**, **1.0**, **holds**", values)) == 3


def has_its_data(answer):
    return all(is_available(each) for name, files in REAL.items() if name in answer for each in files)


@pytest.mark.usefixtures("recwarn")  # collects the warnings: ignoring them would hide them from a solution
@pytest.mark.parametrize("path", course_notebooks(), ids=lambda path: path.stem)
def test_each_solution_gives_its_answer(path, monkeypatch):
    values = {}
    monkeypatch.setattr("galdens.course.record", values.update)
    monkeypatch.setattr("galdens.widgets.Explorer", lambda *arguments, **controls: None)
    monkeypatch.setattr("galdens.explore", lambda *arguments, **options: None)
    cells = nbformat.read(path, 4).cells
    exercises = list(exercises_of(cells))
    asked = "".join(cell.source for cell in cells).split("## Exercise")[1]
    assert len(exercises) == max(1, len(re.findall(r"\*\*\d\.\*\*", asked)))

    imports, parameters, *lesson = (cell for cell in cells if cell.cell_type == "code")
    names = {}
    wrong = []
    with matplotlib.rc_context():
        exec(f"{imports.source}\n{parameters.source}\nworkers = 1", names)
        if not any(has_its_data(each.answer) for each in exercises):
            names["samples"] = 6  # no number will be compared, so no chain need converge
        for cell in lesson:
            if not tagged(cell, "hint") and not any(
                each in cell.source for each in UNNEEDED.get(path.name[:2], [])
            ):
                exec(cell.source, names)
        for exercise in exercises:
            own = dict(names)  # so that no exercise needs another
            exec(exercise.hint, own)
            values.clear()
            exec(exercise.solution, own)
            print(values)
            if has_its_data(exercise.answer):
                wrong += misses(exercise.answer, values)
    assert wrong == []
