"""`sample_joint` with distances, on a log-normal field in a box that knows nothing of shells."""

import warnings
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from scipy import fft, ndimage

import galdens
from galdens import InputError, Survey, sample_joint

NSIDE = 8
DISTANCES = np.linspace(20, 60, 9)
SHORT = {"samples": 8, "warmup": 2, "chains": 2, "workers": 1, "rng": 0}
pytestmark = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")


@pytest.fixture(scope="module")
def sky():
    """Shells and their true δ. A band is masked in all, and a cap in shell 4 alone."""
    rng = np.random.default_rng(0)
    spacing, cells = 2.5, 64
    waves = 2 * np.pi * fft.fftfreq(cells, spacing)
    k = np.sqrt(waves[:, None, None] ** 2 + waves[:, None] ** 2 + waves[:33] ** 2)
    power = 2500 * np.exp(-((3 * k) ** 2)) / (1 + (k / 0.1) ** 1.5)
    density = np.exp(fft.irfftn(fft.rfftn(rng.normal(size=(cells,) * 3)) * np.sqrt(power / spacing**3)))
    towards = np.array(hp.pix2vec(2 * NSIDE, np.arange(48 * NSIDE**2)))
    height = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    shells, truth = [], []
    for number, inner in enumerate(DISTANCES[:-1]):
        layers = [
            ndimage.map_coordinates(density, (inner + dr) * towards / spacing + 32) for dr in (1, 2.5, 4)
        ]
        true = hp.ud_grade(np.mean(layers, axis=0), NSIDE)
        seen = (np.abs(height) > 0.1) & ((height < 0.6) | (number != 4))
        shells.append(Survey(rng.poisson(8 * true), seen, "galactic", mock=True))
        truth.append(true / true.mean() - 1)
    return shells, np.array(truth)


@pytest.fixture(scope="module")
def volume(sky):
    with warnings.catch_warnings(action="error"):
        return sample_joint(sky[0], distances=DISTANCES, rng=0, workers=1)


def test_it_converges_and_its_intervals_cover(sky, volume):
    shells, truth = sky
    assert all(each.diagnostics["converged"] and each.diagnostics["rhat"].max() < 1.05 for each in volume)
    low, high = np.quantile([each.draws for each in volume], [0.05, 0.95], axis=1, method="weibull")
    inside = (low < truth) & (truth < high)
    seen = np.array([each.observed for each in shells])
    assert 0.86 < inside[seen].mean() < 0.94
    assert 0.84 < inside[~seen].mean() < 0.96


def test_a_shell_is_filled_from_its_neighbours(sky, volume):
    """The cap is 53° in radius, and a shell alone predicts nothing deep inside it."""
    deep = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2] > 0.75
    true = sky[1][4, deep]
    assert np.mean((volume[4].mean[deep] - true) ** 2) < 0.55 * true.var()


def test_the_result_keeps_its_distances_and_has_no_bandpowers(volume):
    np.testing.assert_array_equal(volume.distances, DISTANCES)
    assert volume.bands is None and volume[0].bands is None
    assert volume[3].diagnostics["power"].shape[-1] == len(volume[3].diagnostics["wavenumbers"])
    assert "Shells: 8 (MOCK) from 20 to 60 Mpc/h" in volume.summary()


def test_a_run_is_the_same_on_more_workers_and_from_a_checkpoint(sky, tmp_path):
    shells, distances = sky[0][:3], DISTANCES[:4]
    whole = sample_joint(shells, distances=distances, **SHORT | {"workers": 2})
    checkpoint = tmp_path / "run.checkpoint"
    sample_joint(shells, distances=distances, checkpoint=checkpoint, **SHORT | {"samples": 5})
    resumed = sample_joint(shells, distances=distances, checkpoint=checkpoint, **SHORT)
    np.testing.assert_array_equal(resumed[2].mean, whole[2].mean)
    with pytest.raises(InputError, match="differs in distances"):
        sample_joint(shells, distances=distances + 1, checkpoint=checkpoint, **SHORT)


def test_a_template_is_fitted_in_each_shell(sky):
    rng = np.random.default_rng(1)
    dust = rng.random(12 * NSIDE**2)
    shells = [
        replace(each, counts=rng.binomial(each.counts, np.exp(-slope * dust)), templates={"dust": dust})
        for each, slope in zip(sky[0], (0, 1), strict=False)
    ]
    found = sample_joint(shells, distances=DISTANCES[:3], **SHORT | {"samples": 15, "warmup": 8})
    for shell, slope in zip(found, (0, -1), strict=True):
        assert abs(shell.coefficients["dust"].mean() - slope) < 3 * shell.coefficients["dust"].std() < 0.4


def test_a_shell_of_one_galaxy_takes_its_structure_from_its_neighbours(sky):
    shells, truth = sky
    lonely = replace(shells[1], counts=np.arange(12 * NSIDE**2) == 0)
    found = sample_joint([shells[0], lonely, shells[2]], distances=DISTANCES[:4], **SHORT | {"warmup": 8})
    assert np.corrcoef(found[1].mean, truth[1])[0, 1] > 0.6


def test_counts_that_the_model_does_not_fit_get_one_warning_for_all_shells():
    rng = np.random.default_rng(0)
    shells = [Survey(rng.binomial(12, 0.7, 768), np.ones(768)) for _ in range(3)]
    with pytest.warns(galdens.DataWarning, match="the shells: the counts are sub-Poisson") as caught:
        sample_joint(shells, distances=DISTANCES[:4], **SHORT)
    assert sum("sub-Poisson" in str(each.message) for each in caught) == 1


def test_an_empty_shell_is_named():
    from astropy.table import Table

    table = Table({"ra": [10.5, 11.5], "dec": [5.5, 6.5], "z": [0.005, 0.025]})
    with pytest.raises(InputError, match=r"no galaxies .* 0.01 ≤ redshift < 0.02"):
        galdens.read_catalogue(table, redshift="z").shells([0, 0.01, 0.02, 0.03])


@pytest.mark.parametrize(
    ("distances", "message"),
    [
        ([20, 25], "has 2 values, and there are 2 shells: give their 3 edges"),
        ([[20, 25, 30]], "has shape"),
        (30, "has shape"),
        ([30, 25, 20], "does not rise from 30 to 25"),
        ([20, 25, 25], "does not rise from 25 to 25"),
        ([-5, 25, 30], "starts at -5"),
        ([20, 25, np.inf], "missing or infinite"),
        (["near", "mid", "far"], "give numbers"),
        ([0.01, 0.02, 0.03], "comoving_distance"),
        ([5000, 10000, 15000], "ends at 15000"),
    ],
)
def test_bad_distances_get_one_clear_error(sky, distances, message):
    with pytest.raises(InputError, match=message):
        sample_joint(sky[0][:2], distances=distances)


def test_a_quantity_and_edges_are_refused(sky):
    from astropy import units

    with pytest.raises(InputError, match="has the unit Mpc"):
        sample_joint(sky[0][:2], distances=DISTANCES[:3] * units.Mpc)
    with pytest.raises(InputError, match="no bandpowers"):
        sample_joint(sky[0][:2], distances=DISTANCES[:3], edges=[2, 8])


def test_the_comoving_distance_is_that_of_einstein_and_de_sitter():
    z = np.array([0, 0.03, 2])
    np.testing.assert_allclose(galdens.comoving_distance(z, 1), 5995.849 * (1 - (1 + z) ** -0.5), rtol=1e-6)
    with pytest.raises(InputError, match="divide a velocity"):
        galdens.comoving_distance(5000)
