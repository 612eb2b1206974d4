import numpy as np
import pytest
from scipy.optimize import minimize

from galdens import InputError
from galdens.methods.denoise import denoise
from galdens.methods.dictionaries import DICTIONARIES, Needlets
from galdens.sphere import Sphere


@pytest.mark.parametrize("lmax", [1, 2, 7, 16, 33])
def test_needlets_are_a_parseval_frame(lmax):
    frame, rng = Needlets(lmax), np.random.default_rng(lmax)
    a, alpha = rng.normal(size=(lmax + 1) ** 2), rng.normal(size=frame.size)
    np.testing.assert_allclose(frame.to_harmonics(frame.from_harmonics(a)), a, atol=1e-12)
    assert frame.from_harmonics(a) @ alpha == pytest.approx(a @ frame.to_harmonics(alpha))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("dictionary", DICTIONARIES)
def test_solver_matches_a_dense_one(dictionary, masked):
    sphere, rng = Sphere(4), np.random.default_rng(3)
    mean_count, mu, gamma, lam = 6.0, -0.1, 0.05, 0.25
    cl = 0.1 / (1 + np.arange(9.0)) ** 1.3
    weight = np.clip(np.linspace(-0.3, 3, sphere.npix), 0, 1) if masked else np.ones(sphere.npix)
    counts = rng.poisson(weight * mean_count * np.exp(sphere.random_field(cl, rng)))
    frame = DICTIONARIES[dictionary](8)
    harmonics = np.array([frame.to_harmonics(atom) for atom in np.eye(frame.size)]).T
    pixels = np.array([sphere.synthesis(column) for column in harmonics.T]).T
    stiffness = gamma / cl[sphere.ell] * (sphere.ell > 0)

    def objective(parts):
        """Of α = plus - minus, with both at least 0, which makes the ℓ1 norm smooth."""
        alpha = parts[: frame.size] - parts[frame.size :]
        z, a = mu + pixels @ alpha, harmonics @ alpha
        rate = weight * mean_count * np.exp(z)
        value = sphere.area * np.sum(rate + (gamma - counts) * z) + stiffness @ a**2 + lam * parts.sum()
        slope = sphere.area * pixels.T @ (rate + gamma - counts) + 2 * harmonics.T @ (stiffness * a)
        return value, np.append(lam + slope, lam - slope)

    start, options = np.zeros(2 * frame.size), {"ftol": 0, "gtol": 1e-10, "maxiter": 20_000, "maxfun": 40_000}
    best = minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=[(0, None)] * start.size, options=options
    )

    def solve(**changes):
        keywords = {
            "prior_weight": gamma,
            "sparsity_weight": lam,
            "iterations": 3000,
            "tolerance": 1e-10,
        } | changes
        fit = denoise(
            counts, mean_count, cl, log_mean=mu, completeness=weight, dictionary=dictionary, **keywords
        )
        return fit, objective(np.append(fit.coefficients, -fit.coefficients).clip(0))[0]

    fit, value = solve()
    assert abs(value - best.fun) < 1e-6
    assert fit.objective[-1] == pytest.approx(value, abs=1e-5)
    assert 0.1 < np.mean(fit.coefficients == 0) < 0.97
    for change in ({"prior_weight": 0}, {"sparsity_weight": 0}):  # each prior matters
        assert solve(iterations=100, **change)[1] > best.fun + 0.01


def test_callback_and_early_stop():
    seen, counts = [], np.random.default_rng(0).poisson(5, 768)
    fit = denoise(counts, 5, np.full(17, 1e-2), tolerance=1e-3, callback=lambda i, z: seen.append(z))
    assert len(seen) == len(fit.residual) < 40
    np.testing.assert_array_equal(seen[-1], fit.log_density)


@pytest.mark.parametrize(
    ("counts", "cl", "word"),
    [
        (np.ones(47), np.ones(5), "shape"),
        (-np.ones(48), np.ones(5), "negative"),
        (np.ones(48), np.ones(3), "log_cl"),
    ],
)
def test_bad_input(counts, cl, word):
    with pytest.raises(InputError, match=word):
        denoise(counts, 1.0, cl)
