import numpy as np
import pytest

from galdens.methods.texture import impute_counts, restore_power, synthesize_texture
from galdens.simulate import galactic_mask
from galdens.spectra import band_powers, map_spectrum
from galdens.sphere import Sphere

SPHERE, CL, SEEN = Sphere(32), 0.01 / (1 + np.arange(65.0)) ** 1.2, galactic_mask(32, 12) > 0


def test_texture_meets_its_three_constraints():
    sky = SPHERE.random_field(CL * (np.arange(65) > 0), 0) - 0.7
    filled = synthesize_texture(np.where(SEEN, sky, np.nan), SEEN, CL, log_mean=-0.7, rng=1)
    np.testing.assert_array_equal(filled[SEEN], sky[SEEN])
    assert filled.mean() == pytest.approx(-0.7, abs=1e-3)
    edges = [8, 20, 40, 65]
    np.testing.assert_allclose(band_powers(map_spectrum(filled), edges), band_powers(CL, edges), rtol=0.1)


def test_texture_continues_the_sky_across_the_edge():
    edge = ~SEEN & (galactic_mask(32, 10.5) > 0)
    sky = SPHERE.random_field(CL, 2)
    filled = np.mean([synthesize_texture(sky, SEEN, CL, rng=seed) for seed in range(5)], axis=0)
    assert np.corrcoef(filled[edge], sky[edge])[0, 1] > 0.5


def test_restoring_power_keeps_it_out_of_the_gap():
    shrunk = 0.5 * SPHERE.random_field(CL, 3)

    def seam(field):
        filled = synthesize_texture(field, SEEN, CL, rng=4)
        return filled[~SEEN].var() / filled[SEEN].var()

    assert seam(shrunk) > 5
    assert seam(restore_power(shrunk, SEEN, CL, rng=5)) == pytest.approx(1, abs=0.25)


def test_only_missed_galaxies_are_imputed():
    weight = np.repeat([0, 0.25, 1], 4096)
    added = impute_counts(np.full(12288, 3), weight, np.full(12288, np.log(2)), 10, rng=0) - 3
    np.testing.assert_allclose(added.reshape(3, -1).mean(axis=1), [20, 15, 0], rtol=0.02)
