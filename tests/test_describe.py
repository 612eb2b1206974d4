"""A result's summary says what the run did, and agrees with its warnings and its file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter

import galdens
from galdens import ConvergenceWarning, JointReconstruction, Reconstruction

SURVEY = galdens.simulate.mock_survey(4, mean_count=50, rng=0).survey


def never():
    raise AssertionError("a summary must not cost the bandpowers' mocks")


def test_jupyter_shows_the_coefficients_to_the_digits_of_their_errors():
    coefficients = {"dust": np.array([-1.5, -1.254]), "stars": np.array([2.5e-6]), "dipole": np.eye(3) / 10}
    result = Reconstruction(
        mean=np.zeros(12),
        cl=np.ones(3),
        mean_count=1234.56,
        method="posterior",
        bands=never,
        coefficients=coefficients,
        diagnostics={"mean_count": np.array([[1200.0, 1260.0]])},
    )
    joint = JointReconstruction(
        samples=(result, replace(result, name="far")), cross_cl_draws=np.ones((1, 2, 2, 3)), bands=never
    )
    alone, together = (DisplayFormatter().format(each)[0]["text/plain"] for each in (result, joint))
    for expected in ("1235 ± 30 galaxies", "dust: -1.38 ± 0.12 in", "stars: 2.5e-06 in", str(result.dipole)):
        assert (alone.count(expected), together.count(expected)) == (1, 2)
    assert together.count("Method:") == 1 and "Tracer 1: far" in together
    assert "MOCK" not in alone and "Convergence" not in alone and "sample_posterior" not in alone


def test_a_converged_posterior_says_so_and_so_does_its_file(tmp_path):
    result = galdens.sample_posterior(SURVEY, sampler="langevin", rng=7, workers=1)
    summary = result.summary()
    iterations = result.diagnostics["mean_count"].shape[1]
    assert f"unadjusted Langevin, 4 chains of {iterations} iterations" in summary
    assert "Seed: 7" in summary and "Convergence: reached" in summary and "(MOCK)" in summary
    replace(result, bands=None).write(tmp_path / "out.fits")
    assert galdens.read_result(tmp_path / "out.fits").summary() == summary

    older = {name: result.diagnostics[name] for name in ("rhat", "ess")}  # which recorded no verdict
    summary = replace(result, diagnostics=older).summary()
    assert f"the spectrum's worst R-hat {older['rhat'].max():.3f}" in summary and "reached" not in summary


def test_short_chains_show_the_figures_of_their_warning():
    with pytest.warns(ConvergenceWarning, match="not converged") as caught:
        result = galdens.sample_posterior(SURVEY, sampler="hmc", chains=2, samples=10, rng=0, workers=1)
    summary = result.summary()
    size = summary.split("effective sample size ")[1].split()[0]
    assert "Hamiltonian" in summary and "NOT reached" in summary
    assert f"effective sample size {size};" in str(caught.pop(ConvergenceWarning).message)


@pytest.mark.parametrize(
    ("method", "starved"),
    [
        (galdens.augment, {"solver_iterations": 1, "step": 1e3}),
        (galdens.wiener_filter, {"max_iterations": 1}),
    ],
)
def test_the_verdict_of_a_solver_is_that_of_its_warning(method, starved):
    assert "Convergence: reached" in method(SURVEY, rng=0, workers=1).summary()
    with pytest.warns(ConvergenceWarning):
        assert "NOT reached" in method(SURVEY, rng=0, workers=1, **starved).summary()


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_an_earlier_release_has_a_summary(version):
    summary = galdens.read_result(Path(__file__).parent / f"io/result_version_{version}.fits.gz").summary()
    assert "Mean count: 2.5 galaxies" in summary
