"""`read_catalogue` keeps the points, and binning them gives what `read_survey` does."""

import inspect
import pickle
import warnings

import healpy as hp
import numpy as np
import pandas as pd
import pytest

import galdens
from galdens import DataWarning, InputError, read_catalogue, read_shells, read_survey
from galdens.course import mock_release
from galdens.survey import check_samples, shared_variance


def scattered(rng, rows, **columns):
    ra, dec = rng.uniform(0, 360, rows), np.degrees(np.arcsin(rng.uniform(-1, 1, rows)))
    return pd.DataFrame({"ra": ra, "dec": dec, **columns})


def test_binning_a_release_gives_what_read_shells_does(tmp_path):
    mock_release.write_release(tmp_path, nside=8, targets=60, rng=0)
    options = {
        "where": {"ZWARN": (0, 1)},
        "weights": ["WEIGHT_FIBRE", "WEIGHT_CROWD"],
        "randoms": tmp_path / "randoms.fits",
        "mask": [tmp_path / "footprint.fits", tmp_path / "veto.fits"],
        "templates": {"depth": tmp_path / "depth.fits"},
    }
    catalogue = read_catalogue(tmp_path / "galaxies.fits", redshift="Z", **options)
    surveys = read_shells(tmp_path / "galaxies.fits", "Z", mock_release.EDGES, nside=8, **options)
    for shell, survey in zip(
        pickle.loads(pickle.dumps(catalogue)).shells(mock_release.EDGES), surveys, strict=True
    ):
        binned = shell.binned(8)
        np.testing.assert_array_equal(binned.counts, survey.counts)
        np.testing.assert_allclose(binned.completeness, survey.completeness)
        np.testing.assert_allclose(binned.completeness_error, survey.completeness_error)
        seen = survey.observed  # the randoms of both bins weigh the template in one reading
        np.testing.assert_allclose(binned.templates["depth"][seen], survey.templates["depth"][seen], atol=0.1)
        assert binned.mock and binned.frame == "equatorial"

    whole = read_survey(tmp_path / "galaxies.fits", nside=8, **options)
    np.testing.assert_allclose(
        catalogue.binned(8).templates["depth"][whole.observed], whole.templates["depth"][whole.observed]
    )
    assert catalogue.binned(8).shared_errors.keys() == whole.shared_errors.keys()


def test_an_edge_is_compared_at_the_precision_of_the_redshifts():
    table = scattered(np.random.default_rng(0), 30, z=np.repeat(np.float32([0.6, 0.7, 0.8]), 10))
    assert [len(shell) for shell in read_catalogue(table, redshift="z").shells([0.5, 0.7, 0.9])] == [10, 20]


def test_trim_masks_the_unobserved_sky_of_a_catalogue():
    table = scattered(np.random.default_rng(0), 60_000)
    catalogue = read_catalogue(table[table.dec > 0], trim=True)
    assert catalogue.binned(16).sky_fraction == pytest.approx(0.5, abs=0.04)


def test_one_file_of_randoms_is_known_under_different_masks():
    rng = np.random.default_rng(0)
    randoms, masks = scattered(rng, 100_000), (np.arange(768) > 100, np.arange(768) > 101)
    one, other = (read_survey(scattered(rng, 5000), mask, 8, randoms=randoms) for mask in masks)
    assert shared_variance(one, other)[102:].mean() == pytest.approx(768 / 100_000, rel=0.03)
    check_samples([one, other])


@pytest.mark.parametrize("kind", ["galaxies", "randoms"])
def test_surveys_that_share_some_points_get_a_warning(kind):
    rng = np.random.default_rng(0)
    pool = scattered(rng, 200_000)
    tables = {
        "galaxies": [scattered(rng, 9000), scattered(rng, 9000)],
        "randoms": [scattered(rng, 100_000), scattered(rng, 100_000)],
    }
    size = len(tables[kind][0])
    check_samples([read_survey(g, nside=4, randoms=r) for g, r in zip(*tables.values(), strict=True)])
    tables[kind] = [pool[:size], pool[size * 9 // 10 :][:size]]
    with pytest.warns(DataWarning, match=rf"share about (9|10|11)(\.\d+)?% of their {kind}"):
        check_samples([read_survey(g, nside=4, randoms=r) for g, r in zip(*tables.values(), strict=True)])


def test_an_apodised_mask_is_named_and_a_true_completeness_is_not():
    rng = np.random.default_rng(0)
    taper = np.clip(hp.pix2vec(16, np.arange(3072))[2] * 2, 0, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read_survey(rng.poisson(30 * taper), taper)
    with pytest.warns(DataWarning, match="seems apodised"):
        read_survey(rng.poisson(30 * (taper > 0)), taper)


def test_every_reader_lists_the_keywords():
    for reader in (read_survey, read_shells, read_catalogue):
        assert {"mask", "weights", "template_ordering"} <= inspect.signature(reader).parameters.keys()
    assert "nside" not in inspect.signature(read_catalogue).parameters


def test_bad_input_is_refused(monkeypatch):
    rng = np.random.default_rng(0)
    table = scattered(rng, 2000, z=rng.uniform(0.1, 0.2, 2000))
    cases = {
        "has no nside": lambda: read_catalogue(table, nside=8),
        "is a map": lambda: read_catalogue(np.ones(48)),
        "choose from weights": lambda: read_shells(table, "z", [0, 1], nside=1, weigths="w"),
        "the randoms are a map": lambda: read_catalogue(table, randoms=rng.poisson(50, 48)),
        "has no redshifts": lambda: read_catalogue(table).shells([0, 1]),
        "rising redshifts": lambda: read_catalogue(table, redshift="z").shells([0.2, 0.1]),
        "run from 0.1": lambda: read_catalogue(table, redshift="z").shells([0.1, 0.2, 0.3]),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()
    monkeypatch.setattr(galdens.io.read.points, "BYTES_A_ROW", 10**12)
    with pytest.raises(InputError, match="holds no rows"):
        read_catalogue(table)
