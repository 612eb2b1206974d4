"""The tables of several tracers in docs/accuracy.md: python -m benchmarks.joint [SECTION]..."""

import time
import tracemalloc
import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np

import galdens
from benchmarks.gravity import gravity_shells
from benchmarks.mocks import observe
from benchmarks.report import header, pair, row, run_sections
from galdens.course.surveys import faint_and_bright
from galdens.io.named.downloads import data_folder
from galdens.spectra import band_powers
from galdens.sphere import Sphere, angles
from galdens.validate import coverage, score_gap, split_galaxies


def gap() -> None:
    """Faint 2MASS galaxies behind their mask. It needs 2mrs.csv.gz in the data folder."""
    faint, bright, hidden = faint_and_bright(data_folder() / "2mrs.csv.gz", 64, 0)
    header("from", "R²")
    for name, result in (
        ("the faint galaxies alone", galdens.sample_posterior(faint, rng=0)),
        ("those and 2MRS", galdens.sample_joint([faint, bright], rng=0)[0]),
    ):
        row(name, score_gap(result, faint, hidden).explained)


def shells() -> None:
    """Four tomographic bins of a particle-mesh mock, with ten galaxies a pixel; and their cost."""
    rng, sphere = np.random.default_rng(0), Sphere(64)
    surveys, truths = zip(
        *(observe(each, 10, "galactic", rng, "gravity") for each in gravity_shells(64, 9, 260)), strict=True
    )
    seconds = []
    for some in (surveys[:1], surveys[-1:], surveys):
        start = time.process_time()
        joint = galdens.sample_joint(some, rng=0, workers=1)
        seconds.append(time.process_time() - start)
    harmonics = [sphere.analysis(each) for each in truths]
    true = np.array([[a @ b for a in harmonics] for b in harmonics])
    found = band_powers(joint.cross_cl, [0, 129])[..., 0]
    header("bins", "correlation at ℓ ≤ 128", "the truth's")
    for i, j in combinations(range(4), 2):
        row(f"{i}, {j}", *(float(each[i, j] / np.sqrt(each[i, i] * each[j, j])) for each in (found, true)))
    seen, inside = surveys[0].observed, [coverage(*each) for each in zip(joint, truths, strict=True)]
    print("\n90% coverage:", ", ".join(pair([each[seen].mean(), each[~seen].mean()]) for each in inside))
    print(f"Four bins take {seconds[2] / np.mean(seconds[:2]):.1f} times as long as one.")

    header("tracers", "peak memory of a short run, MB")
    for count in (1, 2, 4):
        tracemalloc.start()
        with warnings.catch_warnings(action="ignore"):
            galdens.sample_joint(surveys[:count], warmup=0, samples=13, max_steps=1, rng=0, workers=1)
        row(count, round(tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()


def halves() -> None:
    """Two random halves of 2MASS at nside 32, the second unseen in the south."""
    one, other = split_galaxies(galdens.load_survey("2mass", 32), rng=0)
    south = angles(32)[0] > np.pi / 2
    kept = replace(other, completeness=other.completeness * ~south)
    joint = galdens.sample_joint([one, kept], rng=0)
    header("the second half's southern galaxies, from the map of", "R²", "worst R-hat")
    for name, result in (
        ("the first half, alone", galdens.sample_posterior(one, rng=0)),
        ("the second, jointly", joint[1]),
    ):
        row(name, score_gap(result, kept, other).explained, float(result.diagnostics["rhat"].max()))


if __name__ == "__main__":
    sections = {section.__name__: section for section in (gap, shells, halves)}
    run_sections(__doc__, sections, list(sections))
