import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import wrightomega

from galdens import InputError
from galdens.methods.prox import log_wright_omega, prox_exp, prox_poisson, prox_tight_frame, soft_threshold

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1.0, 50.0, 1e6])
def test_prox_exp_meets_its_optimality_condition(scale):
    x = np.linspace(-700, 700, 140_001)
    p = prox_exp(x, scale)
    pull = scale * np.exp(p)
    assert np.max(np.abs(p + pull - x) / np.max(np.abs([p, pull, x]), axis=0)) < 1e-12


@settings(deadline=None, derandomize=True)
@given(st.floats(-700, 700), st.integers(0, 10_000), st.floats(1e-3, 1e3), st.floats(1e-3, 10))
def test_prox_poisson_meets_its_optimality_condition(x, count, mean_count, step):
    p = prox_poisson(x, count, mean_count, step)
    terms = np.array([p, -x, step * mean_count * np.exp(p), -step * count])
    assert abs(terms.sum()) <= 1e-12 * np.abs(terms).max()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_wright_omega_agrees_with_scipy(dtype, tolerance):
    t = np.append(np.linspace(-60, 60, 4001), np.geomspace(60, 1e9, 100)).astype(dtype)
    u = log_wright_omega(t)
    assert u.dtype == dtype
    np.testing.assert_allclose(u, np.log(wrightomega(t.astype(float))), atol=tolerance, rtol=tolerance)


def test_no_expected_galaxies_leave_the_input():
    np.testing.assert_array_equal(prox_exp([3.0, -2.0], 0), [3, -2])
    with pytest.raises(InputError, match="negative"):
        prox_exp(1.0, -1)


def test_soft_threshold():
    np.testing.assert_array_equal(soft_threshold([-3.0, -0.5, 0.0, 1.0, 2.5], 1), [-2, 0, 0, 0, 1.5])


@pytest.mark.parametrize("bound", [1.0, 2.5])
def test_tight_frame_composition_is_the_minimiser(bound):
    rng = np.random.default_rng(0)
    frame = np.sqrt(bound) * np.linalg.qr(rng.normal(size=(7, 3)))[0].T
    x = rng.normal(size=7)
    found = prox_tight_frame(x, prox_exp, frame.__matmul__, frame.T.__matmul__, bound)
    best = minimize(lambda p: np.exp(frame @ p).sum() + np.sum((p - x) ** 2) / 2, x, tol=1e-12)
    np.testing.assert_allclose(found, best.x, atol=1e-6)
