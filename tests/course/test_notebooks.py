"""Every notebook runs at a small size, and every control of its widgets goes to both of its ends."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import healpy as hp
import matplotlib
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell

from galdens import InputError, plots, read_result, spectra
from galdens.cli import main
from galdens.cli.course import REPRODUCED
from galdens.course import run_notebook
from galdens.course.library import course_notebooks, find_notebook, read_notebook, tagged
from galdens.course.records import recorded
from galdens.io.named import is_available
from galdens.simulate import galactic_mask, mock_survey
from galdens.widgets import Explorer, slider

HERE = Path(__file__).parent
MOVE_EVERYTHING = f"import runpy; runpy.run_path({str(HERE / 'controls.py')!r})['move_everything']()"


def printed_errors(path):
    outputs = [output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", ())]
    return [each for each in outputs if each.output_type == "error" or each.get("name") == "stderr"]


def code_of(number):
    return [cell for cell in read_notebook(find_notebook(number)).cells if cell.cell_type == "code"]


def with_moves(path):
    notebook = read_notebook(path)
    notebook.cells.append(new_code_cell(MOVE_EVERYTHING))
    return notebook


def printed(path):
    return "".join(
        each.get("text", "") for cell in nbformat.read(path, 4).cells for each in cell.get("outputs", ())
    )


def numbers_of(executed, cut_short=False):
    """What a notebook `with_moves` recorded, once it is seen that its widgets worked."""
    notebook = nbformat.read(executed, 4)
    numbers, cells = recorded(notebook), [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert numbers["explorers"] >= "".join(cell.source for cell in cells).count("Explorer(")
    assert numbers["idle_controls"] == numbers["warned"] == ""
    errors = printed_errors(executed)
    assert bool(errors) == cut_short, errors
    assert all(set(re.findall(r"\w+Warning", each.text)) == {"ConvergenceWarning"} for each in errors), errors
    return numbers


@pytest.fixture
def run(tmp_path, no_data):
    def run(number, **parameters):
        nbformat.write(with_moves(find_notebook(number)), tmp_path / "moved.ipynb")
        run_notebook(tmp_path / "moved.ipynb", parameters, tmp_path / "out")
        return numbers_of(tmp_path / "out" / "moved.ipynb", "samples" in parameters)

    return run


def test_every_notebook_has_a_test_of_its_own():
    tests = "".join(path.read_text("utf-8") for path in HERE.glob("*.py"))
    tested = set(re.findall(r"def test_(\d\d)_", tests))
    assert {path.name[:2] for path in course_notebooks()} <= tested


@pytest.mark.parametrize("button", [False, True])
def test_a_disconnected_control_is_found(button):
    def draw(slope=2, ignored=1, titled=1):
        figure, ax = plots.panels(width=2)
        ax.plot([0, slope], label="x" * titled)
        ax.set(title=str(titled), ylim=(0, 5))
        ax.legend()
        return figure

    idle_controls = runpy.run_path(HERE / "controls.py")["idle_controls"]
    controls = {name: slider(name, 1, 5) for name in ("ignored", "slope", "titled")}
    assert idle_controls(Explorer(draw, button=button, **controls), set()) == ["ignored", "titled"]


def test_01_data_model(run):
    numbers = run("01", nside=16, mean_count=50, mask_width=20)
    assert numbers["sky_fraction"] == galactic_mask(16, 20).mean()
    assert numbers["count_variance"] == pytest.approx(numbers["predicted_variance"], rel=0.15)
    assert numbers["share_that_is_noise"] == pytest.approx(50 / numbers["predicted_variance"])


def test_02_texture_synthesis(run):
    numbers = run("02", nside=32, gap_width=15)
    assert 0.75 < numbers["seam_of_imputations"] < 1.35
    assert numbers["seam_of_their_mean"] < 0.4
    assert numbers["contrast_of_imputations"] < 1.4 < 2 < numbers["contrast_of_white_noise"]
    assert numbers["error_of_their_mean"] < 1.05 < numbers["error_of_imputations"] < 1.6
    assert numbers["seam_repaired"] < 1.5 < 3 < numbers["seam_as_printed"]


def test_03_lambert_w_prox_under_plain_papermill(tmp_path):
    nbformat.write(with_moves(find_notebook("03")), tmp_path / "moved.ipynb")
    command = [sys.executable, "-m", "papermill", "moved.ipynb", "out.ipynb", "-p", "prior_weight", "1e-2"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    numbers, stored = numbers_of(tmp_path / "out.ipynb"), recorded(nbformat.read(find_notebook("03"), 4))
    assert 700 < numbers["overflows_from"] < 712
    assert numbers["worst_relative_residual"] < 1e-12
    assert numbers["lemma_error_without_prior"] < 1e-3 < numbers["lemma_error"] < stored["lemma_error"] / 10


def test_04_mstep_solver(run):
    numbers = run("04", nside=16, sparsity_weight=0.03)
    assert numbers["difference_from_our_loop"] < 1e-4
    assert numbers["residual"] < 1e-5
    assert numbers["best_error"] < numbers["error"] < numbers["cut_error"] < numbers["raw_error"]
    assert 0.5 < numbers["share_of_amplitudes_kept"] < 0.95
    assert 0.3 < numbers["best_gamma_over_bayes"] < 3.3


def reproduce(options, folder):
    assert main(["reproduce", *options.split(), "-p", "workers", "1", "-o", str(folder)]) == 0
    assert sorted(path.name for path in folder.iterdir()) == sorted(REPRODUCED)
    m1, table = read_result(folder / "m1.fits"), pd.read_csv(folder / "spectra.csv")
    np.testing.assert_allclose(table["m1_estimate"], m1.cl)
    np.testing.assert_allclose(table["m2_estimate"], read_result(folder / "m2.fits").cl)
    return m1


def test_05_falls_back_on_a_mock_and_says_so(tmp_path, capsys, monkeypatch, no_data):
    monkeypatch.setattr("galdens.course.batch.read_notebook", with_moves)
    options = "--nside 16 -p rounds 3 -p imputations 2 -p prior_weight 1 -p mocks 2 --behind-mask"
    m1 = reproduce(options, tmp_path / "out")
    said, numbers = capsys.readouterr().out, numbers_of(tmp_path / "out" / REPRODUCED[0])
    assert "--survey 2mass" in said and "MOCK" in said and said.count("| 2 mocks |") == 2
    assert f"- posterior: {numbers['explained_posterior']:.2f} ±" in said and "add --" not in said
    assert not (tmp_path / "no-data").exists()
    assert "NOT the paper's parameters: N_iter = 3 (the paper has 6), N_MI = 2" in said
    assert (m1.mock, m1.parameters["prior_weight"], len(m1.draws)) == (True, 1, 2)
    assert 0.8 < numbers["power_left_repaired"] < 1.25
    # So strong a prior shrinks the map, and not the estimate.
    assert numbers["map_estimate"] > 2 > numbers["estimate_estimate"]


@pytest.mark.skipif(not is_available("2mass"), reason="2MASS is not in the folder that GALDENS_DATA names")
def test_05_takes_2mass_if_it_is_there(tmp_path, capsys):
    m1 = reproduce("", tmp_path)
    assert (m1.name, m1.mock, m1.nside) == ("2MASS", False, 64)
    said = capsys.readouterr().out
    assert "MOCK" not in said and "mocks |" not in said and "R²" not in said
    assert "add --mocks 20" in said and "add --behind-mask" in said
    theory = pd.read_csv(tmp_path / "spectra.csv")["theory"]
    ours, expected = spectra.band_powers([m1.cl, theory], [10, 20, 40, 80, 101])
    np.testing.assert_allclose(ours, expected, rtol=0.2)
    numbers = recorded(nbformat.read(tmp_path / REPRODUCED[0], 4))  # what the notebook's text says of them
    assert numbers["m1_seam"] < 1.4 and numbers["m2_transitions"] > 2
    assert numbers["power_left_as_printed"] < 0.6 < 0.85 < numbers["power_left_repaired"] < 1.15
    assert "explained_posterior" not in numbers


def test_05_is_stored_with_its_mocks_and_the_test_behind_the_mask():
    assert "| 20 mocks |" in find_notebook("05").read_text("utf-8")
    numbers = recorded(nbformat.read(find_notebook("05"), 4))
    assert min(numbers["explained_posterior"], numbers["explained_wiener"]) > numbers["explained_m1_mean"]
    assert max(numbers["explained_m1_imputation"], numbers["explained_m2_hard"]) < -0.2


def test_06_exact_posterior(run):
    numbers = run("06", nside=16, mean_count=30, workers=1)
    assert numbers["worst_rhat"] < 1.05
    assert 0.85 < numbers["coverage_observed"] < 0.95
    assert 0.8 < numbers["coverage_in_gap"] < 0.97
    assert numbers["posterior_error"] < 1.03 * numbers["wiener_error"] < 0.8
    assert numbers["log_score_posterior"] > 0
    assert numbers["peaks"] > 10 and numbers["named"] == ""  # a mock has no Coma


def test_06_is_stored_with_the_superclusters_of_2mass():
    numbers = recorded(nbformat.read(find_notebook("06"), 4))
    assert {"Shapley", "Coma", "Hercules"} <= set(numbers["named"].split(", "))


def test_07_your_own_survey(run, tmp_path):
    stripes = np.sin(7 * hp.pix2ang(16, np.arange(hp.nside2npix(16)))[1])
    hp.write_map(tmp_path / "stripes.fits", stripes, coord="G")
    numbers = run("07", nside=16, workers=1, templates=f"stripes={tmp_path / 'stripes.fits'}")
    said = printed(tmp_path / "out" / "moved.ipynb")
    # At so low an nside, the edge of the mock's finer mask does raise the map's spectrum.
    assert said.count("Warning") == said.count("partly covered") == 1
    assert "worst R-hat" in said and "density.png in the folder of this notebook" in said
    assert abs(numbers["amplitude"] - 1) < 3 * numbers["amplitude_error"] < 0.3
    assert numbers["sky_fraction"] == pytest.approx(galactic_mask(64).mean(), abs=1e-6)
    assert numbers["galaxies"] == pytest.approx(6 * galactic_mask(64).sum(), rel=0.03)
    assert numbers["log_score_posterior"] > max(0, numbers["log_score_sparse"])
    assert numbers["model_fits"] is True
    assert numbers["error_with_weights"] < 0.75 * numbers["error_without_weights"]
    result = read_result(tmp_path / "out" / "density.fits")
    assert (result.mock, result.nside, result.method) == (True, 16, "posterior")
    slope = result.coefficients["stripes"]
    assert abs(slope.mean()) < 3 * slope.std()  # the mock has no such systematic
    assert "(MOCK)</title>" in (tmp_path / "out" / "density.html").read_text("utf-8")
    assert (tmp_path / "out" / "density.pdf").read_bytes().startswith(b"%PDF")


def test_07_does_not_pass_a_count_map_that_lacks_its_mask(run, tmp_path):
    hp.write_map(tmp_path / "counts.fits", mock_survey(8, mean_count=40, rng=0).survey.counts, coord="G")
    numbers = run("07", catalogue=str(tmp_path / "counts.fits"), nside=8, workers=1)
    assert numbers["mask_fits"] is numbers["model_fits"] is False
    said = printed(tmp_path / "out" / "moved.ipynb")
    assert said.count("Warning: large empty regions") == 1
    assert "`latitude_cut`" in said and "--" not in said
    assert "the bandpowers come from the pixels" in said


@pytest.mark.parametrize(
    ("number", "parameter", "taken"),
    [("05", "output", "claims.md"), ("07", "output", "density.html"), ("09", "sacc", "bands.sacc")],
)
def test_a_refused_save_comes_before_the_work(number, parameter, taken, tmp_path):
    (tmp_path / taken).write_text("mine")
    imports, parameters, first, *_ = (cell.source for cell in code_of(number))
    names = {}
    with matplotlib.rc_context():
        exec(f"{imports}\n{parameters}", names)
    names[parameter] = str(tmp_path / taken if parameter == "sacc" else tmp_path)
    before = set(names)
    with pytest.raises(InputError, match=f"already holds {taken}.*set overwrite = True"):
        exec(first, names)
    assert names["overwrite"] is False and set(names) - before <= {"figure_files"}
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_08_contamination(run):
    numbers = run("08", nside=16, dimming=3, useless=10, workers=1)
    assert abs(numbers["beta"] + 3) < 3 * numbers["beta_error"]
    assert 0.6 < numbers["large_scales_marginalised"] < 1.5 < 3 < numbers["large_scales_naive"]
    assert numbers["large_scales_subtracted"] < numbers["large_scales_deprojected"] < 1.5
    assert 0.01 < numbers["dipole"] < 0.025


def test_09_band_powers(run, tmp_path):
    numbers = run("09", nside=16, workers=1, sacc=str(tmp_path / "bands.sacc"))
    assert abs(numbers["b_sigma8"] - 1.05) < 3 * numbers["error"] < 0.15
    assert numbers["naive_p"] > 0.01  # a mock follows the theory on all scales
    assert (tmp_path / "bands.sacc").read_bytes().startswith(b"SIMPLE")
    assert f"Saved bands.sacc in {tmp_path}" in printed(tmp_path / "out" / "moved.ipynb")
    assert abs(numbers["amplitude_from_points"] - 1) < 3 * numbers["error_from_points"]
    assert numbers["amplitude_from_pixels"] > numbers["amplitude_from_points"] + 0.05


def test_10_several_samples(run):
    numbers = run("10", nside=16, workers=1)
    assert numbers["explained_joint"] > numbers["explained_alone"] + 0.1


def test_11_cmb_lensing(run):
    numbers = run("11", nside=16, workers=1)
    assert numbers["kappa_at_peaks"] > 0.002 and numbers["kappa_at_voids"] < -0.002
    assert numbers["significance"] > 8
    assert min(numbers["null_p"], numbers["isw_p"]) > 0.01
    assert abs(numbers["sigma8"] - 0.811) < 3 * numbers["sigma8_error"] < 1.3
    assert 0.2 < numbers["isw_expected_significance"] < 1


@pytest.mark.parametrize("path", course_notebooks(), ids=lambda path: path.stem)
def test_the_stored_notebooks_read_well_without_a_kernel(path):
    text, notebook = path.read_text("utf-8"), nbformat.read(path, 4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert path.stat().st_size < 1.5e6
    assert sum(tagged(cell, "parameters") for cell in code) == 1
    assert not any(tagged(cell, "injected-parameters") for cell in code)
    assert all(cell.execution_count for cell in code)
    assert sum("image/png" in output.get("data", {}) for cell in code for output in cell.outputs) >= 3
    assert printed_errors(path) == []
    assert "Saved" not in str([cell.outputs for cell in code])  # a stored run keeps no file
    assert notebook.metadata.kernelspec.name == "python3"
    assert "widgets" not in notebook.metadata and "widget-view" not in text
    assert not re.search(
        r"""[\s"'(]/(home|root|tmp|Users|var|work)/|site-packages|it/s""",
        re.sub(r'"image/png": ".*', "", text),
    )
