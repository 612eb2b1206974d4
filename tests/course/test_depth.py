"""Notebook 12, and the hidden band on which it scores the methods."""

import numpy as np
import pytest

from galdens.course import depth
from galdens.frames import to_vectors
from tests.course.test_notebooks import run  # noqa: F401 (a fixture)
from tests.test_volume import EDGES, volume_of

REDSHIFTS = [0.002, 0.03]


@pytest.fixture(scope="module")
def band():
    """Of a survey whose density is 1 + x / 2r."""
    axis = np.arange(-19.5, 20)
    x, y, z = np.meshgrid(axis, axis, axis, indexing="ij")
    density = 1 + x / np.sqrt(x**2 + y**2 + z**2) / 2
    places = depth.poisson_places(density, 5.0, 90, np.random.default_rng(0))
    return depth.HiddenBand(depth.catalogue_of(places), (90, 0), 15, REDSHIFTS)


def test_the_score_is_the_information_in_the_true_density(band):
    def truth(places):
        return 1 + places[:, 0] / np.linalg.norm(places, axis=1) / 2

    around = truth(to_vectors(0, np.arange(360)))[np.abs(np.sin(np.radians(np.arange(360)))) > 0.115]
    assert band.score(lambda places: np.ones(len(places))) == 0
    assert band.score(truth) == pytest.approx(np.mean(around * np.log(around) - around + 1), abs=0.012)
    assert band.score(lambda places: 2 - truth(places)) < -0.1
    assert 0.03 < band.score(band.kernel(15, 5)) < band.score(truth) + 0.005
    assert (
        np.abs(depth.positions(band.kept)[:, 1] / np.linalg.norm(depth.positions(band.kept), axis=1)).min()
        > 0.25
    )


@pytest.mark.parametrize(("how", "latitude"), [("mirror", 10), ("shift", 5)])
def test_a_clone_keeps_its_distance_and_moves_into_the_band(band, how, latitude):
    places = 50 * to_vectors([20, -20, 5, 40], 0)
    np.testing.assert_allclose(band.clones(places, how), 50 * to_vectors([latitude, -latitude], 0), atol=1e-9)


def test_the_pull_of_a_dipole_is_a_third_of_its_hubble_flow():
    volume = volume_of(lambda places: places[:, 1] / np.linalg.norm(places, axis=1), nside=8)
    expected = 100 * (EDGES[-1] - EDGES[0]) / 3
    np.testing.assert_allclose(depth.pull(volume)[0, -1], [0, 0.5 * expected, 0], atol=0.01 * expected)


def test_12_behind_the_milky_way(run):  # noqa: F811
    numbers = run("12", nside=8, shells=6, samples=6, workers=1)
    assert numbers["posterior"] > max(0.02, numbers["cloning"])
    assert numbers["surest_peak"] > 2 * numbers["its_error"]
    assert 0 < numbers["angle_error"] < 20
