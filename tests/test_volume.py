"""A result in three dimensions, on shells that hold a known field."""

from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

import galdens
from galdens import InputError, JointReconstruction, Reconstruction, plots
from galdens.sphere.interpolation import bilinear_weights

EDGES = np.linspace(10, 100, 16)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
AMPLITUDES = np.array([0.5, 0.9, 1.1, 1.5])  # of the field in each sample


def volume_of(field, nside=16):
    """Shells whose cells hold the mean of `field`, a function of Galactic (x, y, z)."""
    fine = np.array(hp.pix2vec(2 * nside, np.arange(48 * nside**2))).T
    observed = np.abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > 0.2
    shells = []
    for centre in CENTRES:
        radii = centre + np.array([-2.25, -0.75, 0.75, 2.25])
        mean = hp.ud_grade(np.average([field(r * fine) for r in radii], 0, radii**2), nside)
        draws = np.outer(AMPLITUDES, mean).astype(np.float32)
        maps = {"mean": mean, "draws": draws, "std": 2 * draws.std(axis=0, dtype=float), "observed": observed}
        labels = {"frame": "galactic", "name": "sky, a cut", "mock": True, "method": "posterior"}
        shells.append(Reconstruction(**maps, **labels, cl=np.zeros(2 * nside + 1), mean_count=1.0))
    spectra = np.zeros((1, len(shells), len(shells), 2 * nside + 1))
    return JointReconstruction(samples=tuple(shells), cross_cl_draws=spectra, distances=EDGES)


def slope(places):
    return places @ [0.004, -0.002, 0.007]


def blob(centre, width):
    return lambda places: np.exp(-np.sum((places - centre) ** 2, axis=-1) / (2 * width**2))


@pytest.fixture(scope="module")
def sloping():
    return volume_of(slope)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([1, 2, 4, 16]), st.integers(0, 99))
def test_the_interpolation_on_the_sky_is_healpys(nside, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=12 * nside**2)
    vectors = rng.normal(size=(200, 3)) * [1, 1, 10 ** rng.uniform(-1, 2)]
    pixels, weights = bilinear_weights(nside, vectors)
    expected = hp.get_interp_val(values, *hp.vec2ang(vectors))
    np.testing.assert_allclose(np.sum(values[pixels] * weights, axis=1), expected, atol=1e-9)


def test_at_the_centre_of_a_cell_it_gives_that_cell(sloping):
    pixels = np.array([0, 700, 1530])
    here = sloping.at(*hp.pix2ang(16, pixels, lonlat=True), CENTRES[4])
    for name in ("mean", "std", "draws"):
        np.testing.assert_allclose(getattr(here, name), getattr(sloping[4], name)[..., pixels], rtol=1e-5)
    assert here.observed.tolist() == [True, True, False]


def test_between_the_cells_it_follows_the_field_in_any_frame(sloping):
    place = SkyCoord(
        l=[10, 200, 333], b=[-70, 20, 45], distance=[22.0, 61.3, 90], unit="deg,deg,pc", frame="galactic"
    )
    distance, expected = place.distance.value, slope(place.cartesian.xyz.value.T)
    answers = [
        sloping.at(place.l.deg, place.b.deg, distance),
        sloping.at(place.icrs, distance=distance),
        sloping.at(place.icrs.ra, place.icrs.dec, distance, "equatorial"),
        sloping.at(place.supergalactic.sgl, place.supergalactic.sgb, distance, "supergalactic"),
    ]
    for each in answers:
        np.testing.assert_allclose(each.mean, expected, atol=0.003)
        np.testing.assert_allclose(each.draws, np.outer(AMPLITUDES, expected), atol=0.005)
    assert isinstance(sloping.at(10, 20, 100).mean, float)
    assert sloping.at([[10], [20]], 5, [30, 40, 50]).draws.shape == (4, 2, 3)
    assert sloping.at([], [], []).mean.shape == (0,)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda volume: volume.at(0, 0, [50, 101]), "value 101, and the shells run from 10 to 100"),
        (lambda volume: volume.at(0, 0, 0.03), "value 0.03"),
        (lambda volume: volume.at(0, 0), "distance is missing"),
        (lambda volume: volume.at(0, 0, np.nan), "missing or infinite"),
        (lambda volume: volume.at([0, 1], 0, [20, 30, 40]), "one value for each place"),
        (lambda volume: replace(volume, distances=None).at(0, 0, 50), "has no distances"),
        (lambda volume: volume.cube(5, 4), "no cell"),
        (lambda volume: volume.cube(200, 1), "cells is 1"),
        (lambda volume: volume.cube(frame="local"), "choose from"),
        (lambda volume: volume.smoothed(1), "at least half their width, 3.2 Mpc/h"),
        (lambda volume: plots.plot_slice(volume, "xx"), "choose from"),
        (lambda volume: plots.plot_slice(volume, offset=100), "offset is 100"),
        (lambda volume: plots.plot_slice(volume[0]), "has no distances"),
    ],
)
def test_a_bad_question_gets_one_clear_error(sloping, question, message):
    with pytest.raises(InputError, match=message):
        question(sloping)


def test_a_cube_goes_to_fits_with_its_coordinates(sloping, tmp_path):
    cube = sloping.cube(200, 10, frame="supergalactic")
    cube.write(tmp_path / "cube.fits")
    with fits.open(tmp_path / "cube.fits") as hdus:
        mean, draws, header = hdus["MEAN"].data, hdus["DRAWS"].data, hdus[0].header
        x, y, z = WCS(header).array_index_to_world_values(*np.indices(mean.shape))
        assert (header["CTYPE1"], header["MOCK"], header["SURVEY"]) == ("SGX", True, "sky")
        np.testing.assert_array_equal(mean.T, cube.mean)
        np.testing.assert_allclose(draws[3], 1.5 * mean, atol=1e-6)
    np.testing.assert_allclose(x[0, 0], cube.axis)
    place = SkyCoord(x, y, z, frame="supergalactic", representation_type="cartesian").galactic.cartesian
    radius = place.norm().value
    np.testing.assert_array_equal(np.isnan(mean), radius > 100)
    between = radius < CENTRES[-1]
    np.testing.assert_allclose(mean[between], slope(np.moveaxis(place.xyz.value, 0, -1))[between], atol=0.005)
    with pytest.raises(InputError, match="overwrite"):
        cube.write(tmp_path / "cube.fits")
    assert sloping.cube(cells=3, draws=False).draws.shape == (0, 3, 3, 3)


def test_smoothing_a_gaussian_adds_the_variances():
    centre = np.array([30, -35, 25])
    smoothed = volume_of(blob(centre, 8)).smoothed(6)
    towards = np.array(hp.pix2vec(16, np.arange(3072))).T
    expected = 0.8**3 * blob(centre, 10)(CENTRES[:, None, None] * towards)
    np.testing.assert_allclose([each.mean for each in smoothed], expected, atol=0.004)
    np.testing.assert_allclose(smoothed[7].std, AMPLITUDES.std(ddof=1) * np.abs(smoothed[7].mean), atol=1e-6)
    assert "rms 6 Mpc/h" in smoothed.summary()


def test_the_file_keeps_the_distances(sloping, tmp_path):
    sloping.write(tmp_path / "volume.fits")
    again = galdens.read_result(tmp_path / "volume.fits")
    assert again.at(12, 34, 56).mean == sloping.at(12, 34, 56).mean
    assert again.bands is None


def test_a_stored_file_of_shells_opens():
    stored = galdens.read_result(Path(__file__).parent / "io" / "result_with_distances.fits.gz")
    assert stored.distances.tolist() == [20, 40, 60]
    assert stored.at(0, 90, 30).mean == pytest.approx(stored[0].mean[:4].mean())


@pytest.mark.parametrize(("plane", "offset", "peak"), [("xy", 20, (-50, 30)), ("yz", -50, (30, 20))])
def test_a_slice_shows_a_peak_where_it_is(plane, offset, peak):
    place = SkyCoord(-50, 30, 20, frame="supergalactic", representation_type="cartesian").galactic
    ax = plots.plot_slice(volume_of(blob(place.cartesian.xyz.value, 8)), plane, offset).axes[0]
    picture = ax.images[0].get_array()
    row, column = np.unravel_index(picture.argmax(), picture.shape)
    np.testing.assert_allclose(np.linspace(-100, 100, len(picture))[[column, row]], peak, atol=3.5)
    assert ax.get_xlabel() == f"SG{plane[0].upper()}, Mpc/h"
    assert "MOCK" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("show", ["std", "probability", 2])
def test_a_slice_shows_the_errors_too(sloping, show):
    picture = plots.plot_slice(sloping, "xz", frame=None, show=show).axes[0].images[0].get_array()
    here = sloping.at(0, 45, np.hypot(*np.linspace(-100, 100, 240)[[160, 160]]))
    expected = {"std": here.std, "probability": 1, 2: 1 + here.draws[2]}[show]
    assert picture[160, 160] == pytest.approx(expected, rel=1e-5)
