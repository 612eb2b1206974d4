"""The extra velocity of the masked modes, on a survey that is deep enough to need it."""

import numpy as np
import pytest

from galdens import Priors, Survey
from galdens.methods.posterior.mcmc import probe
from galdens.methods.posterior.mcmc.langevin import Langevin
from galdens.methods.posterior.model import large_scales
from galdens.methods.posterior.model.build import build_model
from galdens.simulate import galactic_mask
from galdens.sphere.transforms import Sphere
from galdens.systematics.regression import Fit, linear_terms

NSIDE = 32
STEEP = np.r_[0, 0.02 / np.arange(1, 2 * NSIDE + 1) ** 2.5]


def model_of(monkeypatch, completeness, tracers=1):
    """Its dense block ends at ℓ = 6 or so, as that of a much finer map ends far below the band limit."""
    monkeypatch.setattr(large_scales, "_LEAST_LMAX", 2)
    rng = np.random.default_rng(0)
    density = np.exp(Sphere(NSIDE).random_field(STEEP, rng))
    surveys = [Survey(rng.poisson(300 * density * completeness), completeness) for _ in range(tracers)]
    fits = [Fit(survey, linear_terms(survey)) for survey in surveys]
    return build_model(fits, Priors(), skewness=False, heavy_tail=False)


@pytest.mark.parametrize("tracers", [1, 2])
def test_the_transpose_is_exact(monkeypatch, tracers):
    """If it were not, the dynamics would not keep the posterior."""
    model = model_of(monkeypatch, galactic_mask(NSIDE, 35), tracers)
    extra = model.approximate(model.guess, 2).extra
    one, other = np.random.default_rng(0).standard_normal((2, len(extra.coordinates)))
    assert other @ extra.times(one) == pytest.approx(extra.transpose_times(other) @ one, rel=1e-4)


def test_masked_modes_gain_their_missing_variance_and_observed_ones_none(monkeypatch):
    mask = galactic_mask(NSIDE, 35)
    model = model_of(monkeypatch, mask)
    curvature = model.approximate(model.guess, 2)
    mass = Langevin().tune(model, curvature, np.ones(len(model.guess))).mass
    rng = np.random.default_rng(0)

    def field(latent):
        position = latent.copy()
        position[model.parameters] = model.guess
        return model.realise(position, rng).log_density[0]

    velocities = np.array([field(mass.velocity(mass.draw_momentum(rng))) for _ in range(100)])
    accurate = model.approximate(model.guess, 40)
    samples = np.array([field(model.start(accurate, rng)) for _ in range(20)])
    ratio = velocities.var(axis=0) / samples.var(axis=0, ddof=1)
    assert 0.7 < np.median(ratio[mask > 0]) < 1.4
    assert 0.7 < np.median(ratio[galactic_mask(NSIDE, 10) == 0]) < 1.4

    point = model.evaluate(model.start(curvature, rng), with_potential=False)
    assert probe.highest_frequency(model, mass, point, rng) < 2.2


def test_a_survey_with_no_wide_mask_has_none(monkeypatch):
    holes = (np.random.default_rng(0).random(12 * NSIDE**2) > 0.2).astype(float)
    model = model_of(monkeypatch, holes)
    assert model.approximate(model.guess, 2).extra is None
