"""The noise of weights and randoms is taken out of every spectrum, and is in the bandpowers' errors."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pandas as pd
import pytest

from galdens import Survey, measure_bands, read_survey
from galdens.simulate import mock_survey
from galdens.spectra import band_powers, measure_spectrum
from galdens.spectra.estimate import regressed_field
from galdens.spectra.pseudo import Estimator
from galdens.systematics.regression import fit_selection
from galdens.validate import split_galaxies

NSIDE = 16
NPIX = 12 * NSIDE**2
EDGES = np.array([2, 18, 33])
SEEDS = 20

# The points stand at the pixels' centres.
pytestmark = pytest.mark.filterwarnings("ignore:.*(exactly 0|repeat the position|too few randoms)")


def catalogue(numbers):
    """This many points at the centre of each pixel."""
    ra, dec = hp.pix2ang(NSIDE, np.repeat(np.arange(NPIX), numbers), lonlat=True)
    return pd.DataFrame({"ra": ra, "dec": dec})


def unclustered(rng, density, weights, randoms):
    galaxies, options = catalogue(rng.poisson(density, NPIX)), {}
    if weights:
        galaxies["w"] = 1 + rng.poisson(0.4, len(galaxies))
        options["weights"] = "w"
    if randoms is not None:
        options["randoms"] = randoms
    return read_survey(galaxies, nside=NSIDE, **options)


def fields(*surveys):
    return [regressed_field(fit_selection(survey)) for survey in surveys]


def mean_in_errors(values):
    return np.mean(values, axis=0) / (np.std(values, axis=0, ddof=1) / np.sqrt(len(values)))


@pytest.mark.parametrize(
    ("density", "weights", "randoms"),
    [(0.7, True, False), (8, True, False), (8, False, True), (3, True, True)],
)
def test_an_unclustered_sky_has_no_power(density, weights, randoms):
    rng, powers = np.random.default_rng(0), []
    for _ in range(SEEDS):
        survey = unclustered(rng, density, weights, rng.poisson(10 * density, NPIX) if randoms else None)
        quick = band_powers(measure_spectrum(survey).cl, EDGES)
        powers.append([*Estimator(fields(survey), EDGES).measure(), *quick])
    assert np.abs(mean_in_errors(powers)).max() < 3


def test_the_errors_hold_the_noise_of_few_heavy_galaxies_and_of_few_randoms():
    rng = np.random.default_rng(0)
    for density, randoms in ((0.3, None), (20, rng.poisson(30, NPIX))):
        survey = unclustered(rng, density, True, randoms)
        # White noise of variance N in a pixel gives each of a band's modes the error √2 N Ω.
        expected = np.var(survey.overdensity) * hp.nside2pixarea(NSIDE) * np.sqrt(2 / np.diff(EDGES**2))
        np.testing.assert_allclose(measure_bands(survey, edges=EDGES, rng=0).std, expected, rtol=0.15)


def test_noise_that_two_surveys_share_is_not_taken_for_a_correlation():
    rng, crosses, unshared = np.random.default_rng(0), [], []
    for _ in range(SEEDS):
        randoms = rng.poisson(40, NPIX)
        one, other = (unclustered(rng, 10, False, randoms) for _ in range(2))
        halves = split_galaxies(unclustered(rng, 10, True, None), rng=rng)
        crosses.append([Estimator(fields(*pair), EDGES).measure()[3] for pair in ((one, other), halves)])
        unshared.append(Estimator(fields(one, replace(other, shared_errors={})), EDGES).measure()[3])
    assert np.abs(mean_in_errors(crosses)).max() < 3
    assert mean_in_errors(unshared) > 10


def test_weights_restore_the_fibres_lost_in_dense_regions():
    rng, ratios = np.random.default_rng(0), []
    for seed in range(SEEDS):
        mock = mock_survey(NSIDE, mean_count=20, amplitude=2, completeness=np.ones(NPIX), rng=seed)
        galaxies = catalogue(mock.full_counts)
        # The chance of a fibre falls with the density, and differs between the galaxies of a pixel.
        chance = np.clip(0.85 - 0.15 * mock.delta, 0.55, 1).repeat(mock.full_counts)
        chance *= rng.choice([0.6, 1], len(chance))
        galaxies = galaxies.assign(w=1 / chance)[rng.random(len(chance)) < chance]
        survey = read_survey(galaxies, nside=NSIDE, weights="w")
        found = [Estimator(fields(survey), EDGES).measure(), band_powers(measure_spectrum(survey).cl, EDGES)]
        ratios.append(found / band_powers(hp.anafast(mock.delta, lmax=32, iter=0), EDGES))
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.025)


@pytest.mark.parametrize("uneven", ["weights", "randoms"])
def test_uneven_weights_or_randoms_print_no_step(uneven):
    rng, steps = np.random.default_rng(0), []
    third = np.arange(NPIX) < NPIX // 3
    for _ in range(SEEDS):
        galaxies = catalogue(rng.poisson(10, NPIX))
        if uneven == "weights":
            galaxies["w"] = 1 + rng.poisson(np.where(galaxies.dec > 19.5, 2, 0.2))
            survey = read_survey(
                galaxies[rng.random(len(galaxies)) < 1 / galaxies.w], nside=NSIDE, weights="w"
            )
        else:
            randoms = catalogue(rng.poisson(np.where(third, 20, 100)))
            randoms["weight"] = np.repeat(
                np.where(third, 5.0, 1), randoms.groupby(["ra", "dec"], sort=False).size()
            )
            survey = read_survey(galaxies, nside=NSIDE, randoms=randoms)
        (field,) = fields(survey)
        steps.append(np.diff([np.average(field.data[x], weights=field.weight[x]) for x in (third, ~third)]))
    assert abs(np.mean(steps)) < 0.012  # it is 0.04 if the weights or the ratio follow the noise


def test_a_tiny_error_of_completeness_does_not_widen_the_errors():
    rng = np.random.default_rng(0)
    for completeness in (np.geomspace(1e-4, 1, NPIX), rng.permutation(np.geomspace(1e-4, 1, NPIX))):
        survey = Survey(rng.poisson(20 * completeness), completeness)
        exact, noisy = (
            measure_bands(replace(survey, completeness_error=error), edges=EDGES, mocks=0)
            for error in (0, 1e-6)
        )
        np.testing.assert_allclose(noisy.std, exact.std, rtol=0.1)


def test_the_mocks_share_the_noise_of_the_randoms():
    rng = np.random.default_rng(0)
    randoms = rng.poisson(20, NPIX)
    bands = measure_bands([unclustered(rng, 100, False, randoms) for _ in range(2)], edges=EDGES, rng=0)
    correlation = bands.covariance / np.outer(bands.std, bands.std)
    # The randoms make 5/6 of each survey's noise, and two auto-spectra correlate as the square of that.
    np.testing.assert_allclose(correlation[[0, 1], [4, 5]], (5 / 6) ** 2, atol=0.1)


def test_three_randoms_a_pixel_leave_under_a_tenth_of_their_noise():
    rng = np.random.default_rng(0)
    surveys = [unclustered(rng, 30, False, rng.poisson(3, NPIX)) for _ in range(4)]
    powers = [Estimator(fields(survey), EDGES).measure()[1] for survey in surveys]
    assert abs(np.mean(powers)) < 0.1 * np.nanvar(surveys[0].overdensity) * hp.nside2pixarea(NSIDE)
