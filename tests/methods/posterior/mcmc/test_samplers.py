"""The samplers and their diagnostics, on distributions that are known."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from galdens.methods.posterior.mcmc.convergence import shortfall
from galdens.methods.posterior.mcmc.driver import evenly_spread
from galdens.methods.posterior.mcmc.hmc import transition
from galdens.methods.posterior.mcmc.mass import DenseBlock, Mass, Shear
from galdens.methods.posterior.mcmc.target import Point, Quantity

SHAPES = np.array([1.0, 2.0, 5.0, 9.0])
MASS = Mass(
    SHAPES,
    [DenseBlock.of(np.array([0, 1]), np.array([[1.0, 0.3], [0.3, 2.0]]))],
    Shear(slice(1), slice(2, 4), np.array([[0.1, -0.1]])),
)


def log_gammas(x, with_potential):
    """The logarithms of gamma variables."""
    return Point(x, np.exp(x) - SHAPES, float(np.sum(np.exp(x) - SHAPES * x)))


def test_hmc_samples_a_known_distribution():
    """At a step so long that many proposals are rejected."""
    rng, target = np.random.default_rng(0), SimpleNamespace(evaluate=log_gammas)
    point, draws, accepted = log_gammas(np.zeros(4), True), [], []
    for _ in range(6000):
        moved = transition(target, point, MASS, rng.uniform(2.6, 3.4), 1, rng)
        point = moved.walker.point
        draws.append(np.exp(point.position))
        accepted.append(moved.acceptance)
    assert 0.3 < np.mean(accepted) < 0.85
    for column, shape in zip(np.array(draws)[::15].T, SHAPES, strict=True):
        assert stats.kstest(column, stats.gamma(shape).cdf).pvalue > 1e-3


def test_the_time_to_convergence_is_that_of_the_worst_quantity():
    rng = np.random.default_rng(0)
    traces = {Quantity(name, 0): rng.normal(size=(4, 20)) for name in ("fast", "slow")}
    assert 1 < shortfall(traces) < 4
    traces[Quantity("slow", 0)][0] += 10
    assert shortfall(traces) > 8


@given(st.integers(1, 200), st.integers(0, 200), st.integers(1, 30))
def test_thinning_never_asks_for_a_draw_that_it_has_dropped(total, more, count):
    kept = evenly_spread(total, count)
    assert len(kept) == min(total, count)
    assert {number for number in evenly_spread(total + more, count) if number < total} <= kept
