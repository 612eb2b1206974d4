"""The compiled series and mode loops, against NumPy."""

import numba
import numpy as np
import pytest

from galdens.methods.posterior.model import kernels
from galdens.sphere import Sphere


@numba.njit
def series(x):
    return kernels.exp(x), kernels.log1p(abs(x))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 4e-6), (np.float64, 2e-14)])
def test_the_series_are_exact_to_rounding(dtype, tolerance):
    sizes = np.geomspace(1e-12, 1e20, 2000)
    x = np.concatenate([[0], sizes, -sizes]).astype(dtype)
    exp, log1p = np.array([series(each) for each in x]).T
    np.testing.assert_allclose(exp, np.exp(x.astype(float).clip(-50, 50)), rtol=tolerance)
    np.testing.assert_allclose(log1p, np.log1p(np.abs(x.astype(float))), rtol=tolerance)


@pytest.mark.parametrize("lmax", [2, 7])
def test_the_mode_loops_follow_the_packing(lmax):
    sphere, rng = Sphere(4, lmax), np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(3, 3, lmax + 1)), rng.normal(size=(3, sphere.size))
    products = kernels.multiply_modes(matrices.transpose(2, 0, 1), vectors)
    np.testing.assert_allclose(products, np.einsum("ijk,jk->ik", matrices[..., sphere.ell], vectors))
    kernels.add_powers(vectors[0], vectors[1], powers := np.zeros(lmax + 1))
    np.testing.assert_allclose(powers, np.bincount(sphere.ell, vectors[0] * vectors[1]))
