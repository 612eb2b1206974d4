"""The blocks of a run with distances, against real-space integrals, finite differences and plain blocks."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import eval_legendre

from galdens import Priors, Survey
from galdens.methods.posterior.model.gamma_mixture import GammaMixture
from galdens.methods.posterior.model.shells import build
from galdens.methods.posterior.model.shells.edge_pixels import edge_variance
from galdens.methods.posterior.model.shells.profiles import Tied, profile
from galdens.methods.posterior.model.shells.projection import project
from galdens.methods.posterior.model.shells.transforms import StackedTransforms
from galdens.methods.posterior.model.tracer import Tracer, Transforms
from galdens.sphere import Sphere, angles
from galdens.systematics.regression import Fit, linear_terms

DISTANCES = np.array([0.0, 15, 25, 45])


def model_of(monkeypatch, error=0.0, shared=0.0, fitted_law=True, distances=DISTANCES):
    """On shells with their own masks, and a template."""
    monkeypatch.setattr(build, "Tracer", partial(Tracer, dtype=np.float64))
    rng, fits = np.random.default_rng(0), []
    for _ in distances[1:]:
        weight = np.clip(rng.uniform(-0.3, 1.5, 192), 0, 1)
        counts = rng.poisson(5 * weight * rng.gamma(2, 0.5, 192))
        errors = {"completeness_error": error, "shared_errors": {"randoms": shared} if shared else {}}
        survey = Survey(counts, weight, templates={"dust": rng.random(192)}, **errors)
        fits.append(Fit(survey, linear_terms(survey), 5))
    return build.build_shells(fits, distances, Priors(), fitted_law=fitted_law)


def position(model):
    x = np.random.default_rng(1).normal(size=model.size)
    x[model.parameters] = model.guess + 0.2 * x[model.parameters]
    return x


def test_the_projection_is_the_legendre_transform_of_the_correlation_function():
    """P(k) = (2π s²)^(3/2) exp(-k² s² / 2) has ξ(r) = exp(-r² / 2s²)."""
    scale = 6.0
    found = project(
        DISTANCES, 8, lambda k: (2 * np.pi * scale**2) ** 1.5 * np.exp(-((k[None] * scale) ** 2) / 2)
    )

    nodes, weights = np.polynomial.legendre.leggauss(24)
    radii = DISTANCES[:-1, None] + np.outer(np.diff(DISTANCES), (nodes + 1) / 2)
    volumes = weights * radii**2 / np.sum(weights * radii**2, axis=1, keepdims=True)
    mu, mu_weights = np.polynomial.legendre.leggauss(100)
    one, other = radii[:, :, None, None, None], radii[:, :, None]
    xi = np.exp(-(one**2 + other**2 - 2 * one * other * mu) / (2 * scale**2))
    legendre = eval_legendre(np.arange(9)[:, None], mu) * mu_weights
    expected = 2 * np.pi * np.einsum("ia,jb,iajbm,lm->lij", volumes, volumes, xi, legendre, optimize=True)
    np.testing.assert_allclose(found[0, 1:], expected[1:], rtol=0.01, atol=1e-4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 99))
def test_the_stacked_transforms_are_those_of_ducc(nside, count, seed):
    rng, sphere = np.random.default_rng(seed), Sphere(nside)
    surveys = [Survey(np.ones(sphere.npix), rng.random(sphere.npix) > 0.3) for _ in range(count)]
    tracers = [Tracer(survey, sphere, 1.0) for survey in surveys]
    stacked, plain = StackedTransforms(sphere, tracers), Transforms(tracers)
    matrices = rng.normal(size=(sphere.lmax + 1, count, count))
    u = rng.standard_normal(count * sphere.size, np.float32)
    maps = plain.to_maps(matrices, u)
    np.testing.assert_allclose(np.concatenate(stacked.to_maps(matrices, u)), np.concatenate(maps), atol=1e-3)
    np.testing.assert_allclose(stacked.multiply(matrices, u), plain.multiply(matrices, u), atol=1e-4)
    last = {count - 1: maps[-1]}
    np.testing.assert_allclose(stacked.from_maps(matrices, last), plain.from_maps(matrices, last), atol=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fitted_law": False},
        {"error": np.linspace(0.15, 0.9, 192), "shared": 0.1},
        {"distances": DISTANCES[:2]},
    ],
)
def test_the_gradient_matches_finite_differences(monkeypatch, options):
    model = model_of(monkeypatch, **options)
    assert ("shared errors" in model.blocks) == ("shared" in options)
    # The masks' edges alone give a shell three groups of pixels.
    assert (len(model.blocks["likelihoods"].groups) > 9) == ("error" in options)
    x = position(model)
    some = np.r_[: len(model.guess), len(model.guess) : model.size : 17]

    def difference(step):
        above, below = (model.evaluate(x + each, with_potential=True).potential for each in (step, -step))
        return above - below

    numeric = [
        (8 * difference(step) - difference(2 * step)) / 12e-3 for step in 1e-3 * np.eye(model.size)[some]
    ]
    np.testing.assert_allclose(model.evaluate(x, with_potential=False).gradient[some], numeric, 1e-5, 1e-5)


def test_the_fast_blocks_give_the_potential_and_the_gradient_of_the_plain_ones(monkeypatch):
    fast = model_of(monkeypatch)
    monkeypatch.setattr(build, "_FINEST_STACKED", 0)
    monkeypatch.setattr(build, "TiedLikelihoods", partial(Tied, "likelihoods"))
    plain = model_of(monkeypatch)
    plain.blocks["modes"].order = np.arange(3)
    assert type(plain.blocks["modes"]) is not type(fast.blocks["modes"])
    one, other = (model.evaluate(position(fast), with_potential=True) for model in (fast, plain))
    assert one.potential == pytest.approx(other.potential, rel=1e-9)
    np.testing.assert_allclose(one.gradient, other.gradient, rtol=1e-6, atol=1e-6)


def test_the_tangents_of_the_covariance_are_its_derivatives(monkeypatch):
    model = model_of(monkeypatch)
    power = model.blocks["power spectrum"]
    x = position(model)[power.where]
    numeric = [
        (power.covariance(x + step) - power.covariance(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))
    ]
    approximation = model.approximate(position(model)[model.parameters], 1)
    np.testing.assert_allclose(approximation.tangents[power.where], numeric, rtol=1e-5, atol=1e-9)


def test_the_seen_part_of_a_cut_pixel_has_its_share_of_the_gamma():
    completeness = np.where(angles(16)[0] < 1.5, 0.8, 0)
    completeness[300] *= 0.2
    errors = edge_variance(Survey(np.ones(3072), completeness), 0.5)
    assert np.flatnonzero(errors).tolist() == [300]
    np.testing.assert_allclose(GammaMixture.of(np.log(0.5)).with_error(errors[300]).shape, 0.2 / 0.5)
    smooth = Survey(np.ones(3072), 0.6 + 0.4 * np.cos(angles(16)[0]))
    assert not edge_variance(smooth, 0.5).any()


def test_a_profile_has_its_level_and_its_drift():
    distances = np.linspace(5, 140, 19)
    found = profile(distances, (1.0, 2.0), 0.5)
    covariance = found.basis @ np.linalg.inv(found.precision) @ found.basis.T
    np.testing.assert_allclose(found.basis @ found.centre, 1)
    assert covariance.mean() == pytest.approx(2.0**2)
    across = covariance[0, 0] + covariance[-1, -1] - 2 * covariance[0, -1]
    assert across == pytest.approx(0.5**2 * np.log(136.25 / 8.75))
