import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from galdens import InputError
from galdens.sphere import Sphere, low_pass
from galdens.sphere.transforms import harmonic_matrix, pack, unpack


@settings(deadline=None, derandomize=True, max_examples=25)
@given(st.integers(1, 12), st.integers(0, 4), st.integers(0, 2**32))
def test_adjoint_is_exact(nside, multiple, seed):
    sphere, rng = Sphere(nside, multiple * nside), np.random.default_rng(seed)
    a, x = rng.normal(size=sphere.size), rng.normal(size=sphere.npix)
    assert sphere.synthesis(a) @ x == pytest.approx(a @ sphere.adjoint(x), abs=1e-9)


def test_agrees_with_healpy():
    sphere = Sphere(8)
    a = np.random.default_rng(0).normal(size=sphere.size)
    alm = unpack(a, sphere.lmax)
    np.testing.assert_allclose(pack(alm, sphere.lmax), a)
    np.testing.assert_allclose(sphere.synthesis(a), hp.alm2map(alm, 8, lmax=16), atol=1e-11)
    np.testing.assert_allclose(sphere.power(a), hp.alm2cl(alm))
    np.testing.assert_allclose(a @ harmonic_matrix(8, 16), sphere.synthesis(a), atol=1e-4)


def test_low_pass_keeps_only_low_modes():
    sphere = Sphere(16)
    a = np.random.default_rng(1).normal(size=sphere.size)
    np.testing.assert_allclose(
        low_pass(sphere.synthesis(a), 10), sphere.synthesis(a * (sphere.ell <= 10)), atol=0.1
    )


def test_takes_big_endian_and_refuses_a_wrong_length():
    sphere = Sphere(2)
    np.testing.assert_array_equal(sphere.adjoint(np.arange(48, dtype=">f8")), sphere.adjoint(np.arange(48.0)))
    with pytest.raises(InputError, match="48 pixels"):
        sphere.adjoint(np.ones(49))
