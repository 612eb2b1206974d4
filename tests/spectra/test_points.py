"""Bandpowers from catalogues, with no pixels: against sums over pairs, and on skies whose truth is known."""

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import eval_legendre, sph_harm_y
from scipy.stats import qmc

from benchmarks.skies import Sky, discs, points
from galdens import InputError, SkyMap, Survey, measure_bands, read_catalogue
from galdens.course.mock_release import gaussian_sky
from galdens.spectra import band_powers
from galdens.spectra.mixing import extrapolated
from galdens.spectra.point_fields import PointField, RotatedMapField
from galdens.spectra.pseudo import Estimator
from galdens.sphere import Sphere
from galdens.sphere.fine_pixels import observed_pixels
from galdens.sphere.harmonics import rotated, truncated
from galdens.sphere.points import PositionIndex, is_regular, point_harmonics
from galdens.sphere.transforms import harmonic_matrix, pack
from galdens.systematics.regression import same_terms

pytestmark = pytest.mark.filterwarnings("ignore::galdens.DataWarning")
UNIFORM = np.ones(12)
EDGES = np.array([2, 8, 17])
TILES = discs(64, np.random.default_rng(0).normal(size=(450, 3)), 4)


def estimator(*catalogues, lmax=16, edges=EDGES):
    return Estimator([PointField(each, Sphere(16, lmax)) for each in catalogues], edges)


def vectors_of(table):
    return hp.ang2vec(table.RA.to_numpy(), table.DEC.to_numpy(), lonlat=True)


@settings(deadline=None, max_examples=10, derandomize=True)
@given(st.integers(0, 2**32), st.integers(2, 12))
def test_the_harmonics_of_points_are_scipys_in_any_frame(seed, lmax):
    rng = np.random.default_rng(seed)
    vectors, weights = vectors_of(points(UNIFORM, 40, rng)), rng.normal(size=200)
    weights = weights[: len(vectors)]
    theta, phi = hp.vec2ang(vectors)
    ell, m = hp.Alm.getlm(lmax)
    exact = pack(np.conj(sph_harm_y(ell[:, None], m[:, None], theta, phi)) @ weights, lmax)
    np.testing.assert_allclose(truncated(point_harmonics(vectors, weights, 14), lmax), exact, atol=1e-3)
    turned = np.transpose(hp.Rotator(coord="CG")(vectors.T))
    np.testing.assert_allclose(
        rotated(exact, "equatorial", "galactic"), point_harmonics(turned, weights, lmax), atol=1e-3
    )


def test_a_spectrum_is_the_sum_over_the_pairs_of_distinct_points():
    rng = np.random.default_rng(0)
    pool, randoms = points(UNIFORM, 500, rng), points(UNIFORM, 900, rng)
    tables = [pool[:300].assign(w=rng.uniform(1, 3, 300)), pool[200:].assign(w=2.0)]
    of_randoms = [randoms[:700], randoms[300:].astype(np.float32)]
    catalogues = [read_catalogue(g, randoms=r, weights="w") for g, r in zip(tables, of_randoms, strict=True)]
    found = estimator(*catalogues)

    sets = []
    for field, galaxies, own in zip(found.fields, tables, of_randoms, strict=True):
        kept = galaxies[np.isin(vectors_of(galaxies)[:, 2].round(9), field._galaxies.vectors[:, 2].round(9))]
        weights = np.r_[kept.w, np.full(len(own), -kept.w.sum() / len(own))] * field.sphere.area / field.scale
        sets.append((vectors_of(pd.concat([kept, own]).astype(float)), weights))
    white = found.white_noise([field.counts for field in found.fields])
    for i, j in found.pairs:
        cosines = sets[i][0] @ sets[j][0].T
        products = np.outer(sets[i][1], sets[j][1]) * (cosines < 1 - 1e-11)
        exact = [np.sum(products * eval_legendre(ell, cosines)) / (4 * np.pi) for ell in (1, 5, 16)]
        pseudo = found.pseudo_spectra(found.harmonics)[i, j, [1, 5, 16]] - white[i, j]
        np.testing.assert_allclose(pseudo, exact, atol=1e-3 * white[i, j])


def test_points_match_within_their_rounding_and_not_by_chance():
    rng = np.random.default_rng(0)
    table = points(UNIFORM, 50_000, rng)
    other = pd.concat([table[:10_000].astype(np.float32), points(UNIFORM, 50_000, rng)]).astype(float)
    mine, theirs = PositionIndex(vectors_of(table)).matches(PositionIndex(vectors_of(other)))
    np.testing.assert_array_equal(mine, theirs)
    assert 9990 <= len(mine) <= 10_000


def test_regular_randoms_are_told_from_independent_ones_under_any_mask():
    rng = np.random.default_rng(0)
    squares = {"random": rng.random((40_000, 2)), "halton": qmc.Halton(2, rng=rng).random(40_000)}
    squares["jittered"] = (np.mgrid[:200, :200].reshape(2, -1).T + rng.random((40_000, 2))) / 200
    for name, (x, y) in ((name, each.T) for name, each in squares.items()):
        vectors = hp.ang2vec(40 * x, 40 * y - 20, lonlat=True)
        assert is_regular(vectors[TILES[hp.vec2pix(64, *vectors.T)]]) == (name != "random"), name


def test_tiles_far_smaller_than_a_band_leave_no_bias_where_pixels_do():
    sky, ratios = Sky(64, 0.3), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        density = sky.density(rng)
        options = {"mask": TILES} if seed % 2 else {"randoms": points(UNIFORM, 1e5, rng, TILES)}
        catalogue = read_catalogue(points(density * TILES, 1e5, rng), **options)
        realised = sky.cl.copy()
        realised[:41] = hp.anafast(density - 1, lmax=40, iter=0)
        runs = [measure_bands(each, edges=[8, 17], mocks=0) for each in (catalogue, catalogue.binned(8))]
        ratios.append([each.fit(realised).amplitude for each in runs])
    from_points, from_pixels = np.mean(ratios, axis=0)
    assert from_points == pytest.approx(1, abs=0.1)
    assert from_pixels > from_points + 0.1


@pytest.mark.parametrize("frame", ["equatorial", "galactic"])
def test_a_mask_is_the_limit_of_many_randoms(frame):
    rng = np.random.default_rng(0)
    holes = ~discs(256, rng.normal(size=(3000, 3)), 0.7)
    options = {"mask": [TILES, holes], "mask_frame": ["equatorial", frame], "latitude_cut": 12}
    galaxies = points(UNIFORM, 20_000, rng)
    lattice = pd.DataFrame(
        dict(zip(("RA", "DEC"), hp.pix2ang(256, np.arange(holes.size), lonlat=True), strict=True))
    )
    by_mask, by_lattice = (
        estimator(read_catalogue(galaxies, **options, **more)) for more in ({}, {"randoms": lattice})
    )
    error = 4 * np.pi / 20_000 * np.sqrt(2 / np.diff(EDGES**2) / 0.3)
    assert np.abs((by_mask.measure() - by_lattice.measure()) / error).max() < 0.1
    np.testing.assert_allclose(by_mask.theory_windows, by_lattice.theory_windows, atol=1e-3)


def test_the_shot_noise_of_few_randoms_is_not_taken_for_holes():
    rng = np.random.default_rng(0)
    found = estimator(read_catalogue(points(UNIFORM, 3000, rng), randoms=points(UNIFORM, 6000, rng)))
    assert np.abs(found.theory_windows[:, 40:].sum(axis=1)).max() < 0.3  # 2.5 if the noise stays


def test_the_windows_allow_for_the_variance_of_the_mean_density():
    rng, cap = np.random.default_rng(0), discs(32, np.array([[0, 0, 1.0]]), 25)
    field = estimator(read_catalogue(points(Sky(32, 0.9).density(rng) * cap, 3e5, rng), cap)).fields[0]
    cl = field.fit.spectrum.smooth
    of_cap = hp.anafast(1.0 * cap, lmax=len(cl) - 1)
    variance = (2 * np.arange(len(cl)) + 1) * cl @ of_cap / (4 * np.pi * of_cap[0])
    assert variance > 0.005
    assert field.transfer[0] ** -2 - 1 == pytest.approx(variance, rel=0.15)


def test_fine_pixels_hold_a_mocs_exact_area():
    from mocpy import MOC

    moc = MOC.from_healpix_cells(np.random.default_rng(0).choice(4**9, 90_000, replace=False), 12, 12)
    galaxies = pd.DataFrame({"RA": [45.0], "DEC": [2.0]})
    catalogue = read_catalogue(
        pd.concat([galaxies, points(UNIFORM, 1000, np.random.default_rng(0))]), moc.complement()
    )
    _, shares = observed_pixels(catalogue.footprint, 64)
    assert shares.sum() / (12 * 64**2) == pytest.approx(1 - moc.sky_fraction, rel=1e-12)


def test_a_template_finer_than_the_grid_is_removed_and_its_loss_is_in_the_windows():
    rng = np.random.default_rng(0)
    templates = {str(k): gaussian_sky(1 / (np.arange(96) + 5.0) ** 1.5, 32, rng) for k in range(6)}
    templates = {name: values / values.std() for name, values in templates.items()}
    mask = np.arange(12288) < 5000
    galaxies = points(mask * np.exp(0.3 * templates["0"]), 1e6, rng)
    dirty, cleaned = (estimator(read_catalogue(galaxies, mask, templates=each)) for each in (None, templates))
    noise = 4 * np.pi / 1e6
    assert (dirty.measure() > 30 * noise).all()
    assert (np.abs(cleaned.measure()) < noise).all()

    # The windows are those of dense algebra in the templates' own pixels, with the same terms.
    weight = np.exp(0.3 * templates["0"])[mask]
    field = cleaned.fields[0]
    sky = Survey(mask, mask, templates=templates)
    terms = np.array([term.values[mask] for term in same_terms(field.fit.terms, sky, np.empty(0))], float)
    weighted = terms * weight
    modes = harmonic_matrix(32, 24, mask).astype(float)
    coupled = modes * weight @ modes.T - modes @ weighted.T @ np.linalg.solve(
        weighted @ terms.T, weighted @ modes.T
    )
    ell, cl = Sphere(32, 24).ell, 1 / (np.arange(25) + 3.0)
    pseudo = coupled**2 @ cl[ell] * (hp.nside2pixarea(32) * field.weight.sum() * 4 / weight.sum()) ** 2
    exact = band_powers(np.bincount(ell, pseudo) / np.bincount(ell), EDGES)
    np.testing.assert_allclose(cleaned.mixing[0, 0].merged(EDGES).sampled[:, :25] @ cl, exact, rtol=0.03)


@pytest.mark.parametrize(
    ("nside", "frame", "pixel_window"), [(16, "galactic", True), (32, "ecliptic", False)]
)
def test_an_outside_map_is_rotated_and_unsmoothed(nside, frame, pixel_window):
    rng = np.random.default_rng(0)
    alm = hp.map2alm(gaussian_sky(np.append([0, 0], np.full(15, 2e-3)), 32, rng), 16)
    seen = hp.Rotator(coord=["C", frame[0].upper()]).rotate_alm(hp.almxfl(alm, hp.gauss_beam(0.08, 16)))
    values = hp.ud_grade(hp.alm2map(seen, 128), nside) if pixel_window else hp.alm2map(seen, nside)
    sky = SkyMap(1e-5 * values, None, frame, beam=np.degrees(0.08) * 60, pixel_window=pixel_window)
    catalogue = read_catalogue(points((1 + hp.alm2map(alm, 128)).clip(0), 1e6, rng))
    sphere = Sphere(16, 16)
    found = Estimator([PointField(catalogue, sphere), RotatedMapField(sky, sphere, "equatorial")], EDGES)
    np.testing.assert_allclose(found.measure()[2:], 1e-5 * band_powers(hp.alm2cl(alm), EDGES), rtol=0.03)


def test_shared_points_and_uneven_weights_leave_the_errors_of_an_unclustered_sky():
    rng, pulls = np.random.default_rng(0), []
    for seed in range(8):
        pool, randoms = points(UNIFORM, 8000, rng), points(UNIFORM, 20_000, rng)
        pool["w"] = 1 + rng.poisson(np.where(pool.RA < 120, 2, 0.2))
        pool = pool[rng.random(len(pool)) < 1 / pool.w]
        tables = pool, pool[::2]
        catalogues = [
            read_catalogue(table, np.arange(768) > first, randoms=randoms, weights="w")
            for table, first in zip(tables, (100, 150), strict=True)
        ]
        bands = measure_bands(catalogues, edges=[2, 8, 11, 14, 17], mocks=100, rng=seed, workers=1)
        pulls.append(np.linalg.solve(np.linalg.cholesky(bands.covariance), bands.mean))
    assert abs(np.mean(pulls)) < 0.25
    assert np.std(pulls) == pytest.approx(1, abs=0.2)


def test_a_masks_spectrum_is_continued_as_that_of_sharp_holes():
    ell = np.arange(4000.0)
    for turnover in (30, 400, 900):
        cl = (turnover**2 + ell**2) ** -1.5
        np.testing.assert_allclose(extrapolated(cl[:1000], 4000), cl, rtol=0.1)


def test_default_bands_follow_the_galaxies_and_bad_input_is_refused():
    rng = np.random.default_rng(0)
    table = points(UNIFORM, 12_000, rng)
    catalogue = read_catalogue(table)
    assert measure_bands(catalogue, mocks=0).edges[-1] == 33
    blank = np.where(np.arange(768) < 100, np.nan, np.arange(768.0))
    cases = {
        "mixes catalogues and surveys": [catalogue, read_catalogue(table[:5000]).binned(4)],
        "same galaxies": [catalogue, read_catalogue(table)],
        "read both with one --frame": [catalogue, read_catalogue(table[:5000], frame="galactic")],
        "undefined on 13%": read_catalogue(table, templates={"depth": blank}),
    }
    for message, tracers in cases.items():
        with pytest.raises(InputError, match=message):
            measure_bands(tracers, edges=EDGES, mocks=0)
    with pytest.raises(InputError, match="from 1 to 8193"):
        measure_bands(catalogue, edges=[2, 10**6])
