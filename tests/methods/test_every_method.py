"""What all four methods owe their users."""

import numpy as np
import pytest

import galdens
from benchmarks.mocks import glass_mock
from galdens.methods.registry import METHODS

pytestmark = pytest.mark.filterwarnings(
    "ignore::galdens.ConvergenceWarning", "ignore::galdens.DataWarning", "error::RuntimeWarning"
)

QUICK = {
    "augment": {"imputations": 3, "rng": 0},
    "posterior": {"chains": 2, "warmup": 20, "samples": 20, "rng": 0},
}


def run(method, survey, **options):
    return METHODS[method](survey, **QUICK.get(method, {}) | options)


@pytest.mark.parametrize("method", METHODS)
def test_completeness_is_applied_once(method):
    survey, truth = glass_mock(16, 200, "smooth", seed=2)
    result = run(method, survey)
    for low, high in ((0.3, 0.6), (0.9, 1.1)):
        zone = (survey.completeness > low) & (survey.completeness < high)
        assert abs(np.mean((result.mean - truth)[zone])) < 0.05
        assert np.corrcoef(result.mean[zone], truth[zone])[0, 1] > 0.6
    assert result.mean_count == pytest.approx(200, rel=0.05)
    assert (result.frame, result.mock, result.method) == ("galactic", True, method)


@pytest.mark.parametrize("method", ["augment", "sparse", "wiener"])
def test_the_scale_of_the_completeness_changes_only_the_mean_count(method):
    survey, _ = glass_mock(8, 20, seed=0)
    whole, quarter = run(method, survey), run(method, galdens.Survey(survey.counts, survey.completeness / 4))
    np.testing.assert_allclose(quarter.mean, whole.mean, atol=1e-3)
    assert quarter.mean_count == pytest.approx(4 * whole.mean_count, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["nside 1", "nside 6", "constant", "one galaxy", "one pixel", "huge", "hot"])
def test_extreme_surveys_give_finite_maps(method, kind):
    npix = {"nside 1": 12, "nside 6": 432}.get(kind, 768)
    rng, first = np.random.default_rng(0), np.arange(npix) == 0
    counts = {
        "constant": np.full(npix, 7),
        "one galaxy": first,
        "huge": rng.poisson(1e7 * rng.lognormal(0, 0.3, npix)),
        "hot": rng.poisson(3 + 1e5 * first),
    }.get(kind, rng.poisson(9, npix))
    result = run(
        method, galdens.Survey(counts, first if kind == "one pixel" else np.arange(npix) < 0.8 * npix)
    )
    for values in (result.mean, result.draws, result.cl, 0 if result.std is None else result.std):
        assert np.isfinite(values).all()


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("augment", "rounds", 0),
        ("augment", "imputations", 2.5),
        ("augment", "prior_weight", -1),
        ("augment", "sparsity_weight", np.nan),
        ("augment", "relaxation", 2),
        ("augment", "dictionary", "curvelets"),
        ("augment", "lmax", 23),
        ("augment", "rng", -1),
        ("augment", "workers", 0),
        ("augment", "executor", "dask"),
        ("sparse", "limit_variance", "false"),
        ("wiener", "cl", [1, -1, 1]),
        ("posterior", "cl", [1, 1, 1]),
        ("posterior", "samples", 0),
        ("posterior", "law", "normal"),
        ("posterior", "edges", [2, 10, 40]),
        ("posterior", "priors", 3),
        ("posterior", "dipole", "no"),
    ],
)
def test_a_bad_parameter_is_named(method, name, value):
    with pytest.raises(galdens.InputError, match=name):
        run(method, glass_mock(8, 20, seed=0)[0], **{name: value})


@pytest.mark.parametrize("method", METHODS)
def test_a_run_that_cannot_fit_is_refused(method, monkeypatch):
    monkeypatch.setattr("galdens.runtime.memory.available_memory", lambda: 1e4)
    with pytest.raises(galdens.InputError, match="--nside"):
        run(method, glass_mock(8, 20, seed=0)[0])


def test_the_methods_load_no_heavy_library(run_python):
    code = "import sys, galdens.methods.registry; print({'matplotlib', 'camb', 'IPython'} & set(sys.modules))"
    assert run_python(code).stdout.strip() == "set()"
