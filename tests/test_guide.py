"""The examples of the README and the user guide run, and the guide leaves out no warning or public name."""

import pkgutil
import re
import shlex
from importlib import import_module
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import sacc

import galdens
from docs import warning_search
from galdens.cli import main

ROOT = Path(__file__).parents[1]
GUIDE = ROOT / "docs" / "guide"
NUMBER = r"[-+]?\d[\d,.]*"

pytestmark = pytest.mark.filterwarnings("error::galdens.DataWarning", "error::galdens.ConvergenceWarning")


def without_numbers(text):
    """Their last digits differ between machines."""
    return re.sub(NUMBER, "#", text)


def numbers_in(text):
    return [float(each.replace(",", "").rstrip(".")) for each in re.findall(NUMBER, text)]


def is_quoted(line, printed):
    """Whether some printed line has these words. Its numbers must be near, unless they are a chain's."""
    alike = [each for each in printed.splitlines() if without_numbers(line) == without_numbers(each)]
    if line.startswith(("Sampler", "Convergence")):
        return bool(alike)
    return any(np.allclose(numbers_in(line), numbers_in(each), rtol=0.1, atol=0.06) for each in alike)


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Run a page's examples in an empty folder, and return the names that they define.

    A block of text quotes lines that the example before it must print. No example may warn.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GALDENS_DATA", str(tmp_path / "no-data"))

    def follow(page, languages=("python", "sh", "text")):
        names = {}
        printed = ""
        for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            if language not in languages:
                continue
            if language == "text":
                for line in block.splitlines():
                    assert is_quoted(line, printed), printed
                continue
            if language == "python":
                exec(block, names)
            else:
                program, *arguments = shlex.split(block.replace("\\\n", ""))
                assert program == "galdens" and main(arguments) == 0
            printed, errors = capsys.readouterr()
            assert "warning" not in errors
        return names

    return follow


def test_the_readme_draws_its_picture(follow):
    from matplotlib.image import imread

    follow(ROOT / "README.md", ["python"])
    drawn, stored = imread("density.png"), imread(ROOT / "docs/images/density.png")
    assert drawn.shape[:2] == stored.shape[:2]
    # The top row has the counts and the mean, which do not depend on the chains' rounding.
    top = np.s_[: len(drawn) // 3, :, :3]
    assert np.corrcoef(drawn[top].ravel(), stored[top].ravel())[0, 1] > 0.9


def test_the_quick_start(follow):
    names = follow(GUIDE / "quickstart.md")
    np.testing.assert_allclose(names["mean"], names["result"].mean, atol=1e-6)  # the two routes
    disc = hp.query_disc(32, hp.ang2vec(58.08, 87.96, lonlat=True), np.radians(3))
    counted = names["survey"].counts[disc].mean() / names["survey"].mean_count - 1
    assert abs(names["coma"].mean - counted) < 2 * names["coma"].std
    assert "<title>galaxies.csv" in Path("sky.html").read_text("utf-8")
    assert hp.get_nside(names["error"]) == 32
    assert abs(names["fit"].amplitude - 1) < 2 * names["fit"].error < 0.15
    np.testing.assert_allclose(sacc.Sacc.load("bands.sacc").mean, sacc.Sacc.load("python.sacc").mean)


def test_using_the_map(follow):
    names = follow(GUIDE / "map.md")
    here, truth = names["here"], names["mock"].delta
    assert here.mean == pytest.approx(names["same"].mean) == pytest.approx(names["also"].mean)
    disc = hp.query_disc(32, hp.ang2vec(58.1, 88, lonlat=True), np.radians(3))
    assert abs(here.mean - truth[disc].mean()) < 3 * here.std < 0.2

    sure = names["sure"]
    true = hp.smoothing(truth, np.radians(6))[hp.ang2pix(32, sure["lon"], sure["lat"], lonlat=True)]
    assert len(sure) > 20 and np.all((true > 0) == (sure["kind"] == "peak"))
    assert Path("peaks.html").stat().st_size < 1e6

    assert np.all(np.abs(names["cross"].mean) < 3 * names["cross"].std)
    np.testing.assert_allclose(names["ratio"], 0.1, atol=0.015)


def test_which_spectrum(follow):
    names = follow(GUIDE / "choosing.md")
    np.testing.assert_allclose(names["realised"], names["truth"], rtol=0.25)
    assert np.all(names["of_the_mean"] < 0.85 * names["truth"])


def test_from_a_release_to_a_fit(follow):
    pytest.importorskip("pyccl")
    names = follow(GUIDE / "release.md")
    fit = names["fit"]
    assert abs(fit.amplitude - 1) < 3 * fit.error < 0.3
    assert fit.chi2 < 2 * fit.dof
    from_file = sacc.Sacc.load("bands.sacc")
    sums = [point.tags["window_sum"] for point in from_file.data]
    np.testing.assert_allclose(from_file.mean * sums, names["bands"].mean, rtol=1e-5)  # the two routes
    assert [each.coefficients["depth"].mean() for each in names["joint"]] == pytest.approx(
        [0.4, 0.4], abs=0.12
    )


def test_a_warning_can_stop_a_pipeline(follow):
    follow(GUIDE / "warnings.md")


def test_the_guide_has_every_warning_and_no_other():
    phrases = warning_search.phrases()
    messages = [text for text in warning_search.messages() if re.search("[a-z]", text)]
    assert len(messages) > 40
    assert [text for text in messages if not any(phrase in text for phrase in phrases)] == []
    everything = " ".join(map(warning_search.words_in, warning_search.modules()))
    assert [phrase for phrase in phrases if phrase not in everything] == []


def test_the_glossary_has_every_public_name():
    modules = [
        each.name for each in pkgutil.walk_packages(galdens.__path__, "galdens.") if "._" not in each.name
    ]
    public = {name for each in ["galdens", *modules] for name in getattr(import_module(each), "__all__", ())}
    listed = set(re.findall(r"`(\w+)`", (GUIDE / "glossary.md").read_text("utf-8")))
    assert public - listed == {"__version__"}
