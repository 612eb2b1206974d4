"""`result.at`, `result.smoothed` and `find_structures`, against healpy, astropy and a Gaussian sky."""

from dataclasses import replace

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st

import galdens
from galdens import DataWarning, InputError, JointReconstruction, Reconstruction
from galdens.course.landmarks import name_peaks
from galdens.structures import find_structures

pytestmark = pytest.mark.filterwarnings("error::galdens.DataWarning")


def result_of(draws, **fields):
    defaults = {
        "mean": draws.mean(axis=0),
        "std": draws.std(axis=0),
        "frame": "galactic",
        "method": "posterior",
    }
    return Reconstruction(draws=draws.astype(np.float32), cl=np.ones(9), mean_count=1, **defaults | fields)


def noise(nside, n=6):
    rng = np.random.default_rng(nside)
    return result_of(rng.normal(size=(n, 12 * nside**2)), observed=rng.random(12 * nside**2) < 0.7)


NOISE = noise(8)


@settings(deadline=None, derandomize=True)
@given(st.sampled_from([1, 3, 8]), st.floats(-360, 720), st.floats(-90, 90), st.floats(0, 180))
def test_a_disc_is_healpys_with_the_pixel_of_its_centre(nside, lon, lat, radius):
    result = noise(nside)
    lon, lat, radius = lon + 0.0123, lat * 0.99991 + 0.0017, abs(radius - 0.00456)  # off the pixels' edges
    own = hp.ang2pix(nside, lon, lat, lonlat=True)
    disc = np.union1d(hp.query_disc(nside, hp.ang2vec(lon, lat, lonlat=True), np.radians(radius)), own)
    here = result.at(lon, lat, radius)
    assert here.mean == pytest.approx(result.mean[disc].mean())
    np.testing.assert_allclose(here.draws, result.draws[:, disc].mean(axis=1), atol=1e-6)
    assert here.std == pytest.approx(result.std[own] if len(disc) == 1 else here.draws.std(ddof=1), rel=1e-4)
    assert here.observed == result.observed[own]
    assert here.observed_fraction == pytest.approx(result.observed[disc].mean())


def test_many_places_are_each_place_alone(monkeypatch):
    monkeypatch.setattr("galdens.sphere.discs.CHUNK", 200)  # several blocks
    rng = np.random.default_rng(0)
    lon, lat, radius = rng.uniform(0, 360, (5, 1)), np.array([-90, -40.1, 3, 90]), rng.uniform(0, 60, (5, 4))
    radius[0] = 0
    many = NOISE.at(lon, lat, radius)
    assert many.draws.shape == (6, 5, 4) and many.interval(0.5).shape == (2, 5, 4)
    for i, j in np.ndindex(5, 4):
        one = NOISE.at(lon[i, 0], lat[j], radius[i, j])
        assert (one.mean, one.std) == pytest.approx((many.mean[i, j], many.std[i, j]), rel=1e-5)
    assert NOISE.at([], [], 3).draws.shape == (6, 0)


def test_a_disc_at_the_pole_holds_whole_rings():
    assert NOISE.at(0, 90, 13).mean == pytest.approx(NOISE.mean[:12].mean())
    assert NOISE.at(0, 90, 180).mean == pytest.approx(NOISE.mean.mean())


def test_every_way_to_give_a_place_agrees():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 360, 50), rng.uniform(-90, 90, 50)
    expected = NOISE.mean[hp.ang2pix(8, lon, lat, lonlat=True)]
    place = SkyCoord(lon, lat, unit="deg", frame="galactic")
    ecliptic = place.barycentricmeanecliptic
    table = Table({"l": np.radians(lon) * u.rad, "b": lat * 60 * u.arcmin})
    for here in [
        NOISE.at(lon, lat),
        NOISE.at(place),
        NOISE.at(place.supergalactic),
        NOISE.at(place.icrs.ra, place.icrs.dec, frame="equatorial"),
        NOISE.at(ecliptic.lon.deg, ecliptic.lat.deg, frame="ecliptic"),
        NOISE.at(table["l"], table["b"]),
    ]:
        np.testing.assert_array_equal(here.mean, expected)
    assert NOISE.at(place[0], radius=600 * u.arcmin).mean == pytest.approx(NOISE.at(lon[0], lat[0], 10).mean)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, [0, -90.5]), "lat has the value -90.5"),
        ((0, 0, -1), "radius has the value -1"),
        ((0, 0, 0, "fk4"), "choose from galactic"),
        ((0,), "latitude is missing"),
        (("12h", 0), "lon is not an angle"),
        ((0, 0, 3 * u.Mpc), "radius is not an angle"),
        ((np.nan, 0), "lon has 1 missing"),
        ((MaskedColumn([1.0, 2], mask=[True, False]), 0), "lon has 1 missing"),
        (([1, 2], [1, 2, 3]), "one value for each place"),
        ((SkyCoord(0, 0, unit="deg"), 2), "radius="),
    ],
)
def test_a_bad_place_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        NOISE.at(*arguments)


def test_a_map_of_unknown_frame_takes_only_its_own_degrees():
    unknown = replace(NOISE, frame=None, observed=None)
    assert unknown.at(10, 20).mean == NOISE.at(10, 20).mean and unknown.at(10, 20).observed is None
    with pytest.raises(InputError, match="frame is unknown"):
        unknown.at(SkyCoord(0, 0, unit="deg"))


@pytest.mark.parametrize("fwhm", [4, 7, 7.5, 20, 40])  # a pixel is 7.3°
def test_smoothing_is_a_gaussian_weighted_mean(fwhm):
    vectors = np.array(hp.pix2vec(8, np.arange(768)))
    weights = 0.5 ** ((2 * np.degrees(np.arccos((vectors.T @ vectors).clip(-1, 1))) / fwhm) ** 2)
    weights /= weights.sum(axis=0)
    smooth = NOISE.smoothed(fwhm)
    np.testing.assert_allclose(smooth.mean, NOISE.mean @ weights, atol=0.003)
    np.testing.assert_allclose(smooth.std, (NOISE.draws @ weights).std(axis=0, ddof=1), atol=0.003)
    np.testing.assert_allclose(smooth.cl, hp.gauss_beam(np.radians(fwhm), 8) ** 2)


def test_a_smoothed_result_says_so_and_survives_a_file(tmp_path):
    NOISE.smoothed(9).smoothed(12 * u.deg).write(tmp_path / "smooth.fits")
    assert "FWHM 15°" in galdens.read_result(tmp_path / "smooth.fits").summary()
    assert NOISE.smoothed(0) is NOISE
    for fwhm, message in [(np.radians(10), "in degrees"), (-1, "from 0 to 180"), ([9, 10], "one number")]:
        with pytest.raises(InputError, match=message):
            NOISE.smoothed(fwhm)


def test_a_result_with_no_samples_says_so():
    bare = replace(NOISE, draws=np.empty(0, np.float32), std=None, method="sparse")
    with pytest.warns(DataWarning, match="sparse result has no samples"):
        here = bare.at(10, 20, 15)
    with pytest.warns(DataWarning, match="no samples"):
        assert bare.smoothed(15).std is None
    assert here.std is None and here.mean == NOISE.at(10, 20, 15).mean and "no error" in repr(here)
    with pytest.raises(InputError, match="no samples"):
        here.interval()
    with pytest.raises(InputError, match="has no samples"):
        find_structures(bare, 15)
    with pytest.raises(InputError, match=r"result\[0\]"):
        find_structures(JointReconstruction(samples=(NOISE,), cross_cl_draws=np.ones((1, 1, 1, 9))), 15)


def test_imputations_that_agree_keep_the_error_within_each():
    result = result_of(np.zeros((200, 768)), std=np.full(768, 0.3), method="augment")
    assert result.at(0, 90, 13).std == pytest.approx(0.3 / np.sqrt(12), rel=0.15)  # twelve pixels
    assert result.at(0, 90).std == 0.3


@pytest.fixture(scope="module")
def gaussian_sky():
    """A truth, and a result whose samples scatter about the mean exactly as the truth does."""
    sphere, rng = galdens.sphere.Sphere(32), np.random.default_rng(0)
    cl = 1e-3 / (np.arange(65) + 3)
    mean = sphere.random_field(cl, rng)
    truth, *draws = (mean + 0.5 * sphere.random_field(cl, rng) for _ in range(51))
    return truth, result_of(np.array(draws), mean=mean, observed=np.ones(mean.size, bool))


def test_errors_allow_for_the_correlation_between_pixels(gaussian_sky):
    truth, result = gaussian_sky
    smooth, true = result.smoothed(6), hp.smoothing(truth, np.radians(6))
    assert 0.86 < np.mean(np.abs(true - smooth.mean) < 1.645 * smooth.std) < 0.94
    low, high = smooth.at(*hp.pix2ang(32, np.arange(truth.size), lonlat=True)).interval(0.9)
    assert 0.86 < np.mean((low < true) & (true < high)) < 0.94


def test_structures_are_real_as_often_as_stated(gaussian_sky):
    truth, result = gaussian_sky
    table = find_structures(result, 4, min_probability=0)
    true = hp.smoothing(truth, np.radians(4))
    _, lows, highs = hp.hotspots(true)
    extrema = {
        "peak": highs[true[highs] > np.quantile(true, 5 / 6)],
        "void": lows[true[lows] < np.quantile(true, 1 / 6)],
    }
    distances = [
        hp.rotator.angdist(
            [each["lon"], each["lat"]], hp.pix2ang(32, extrema[each["kind"]], lonlat=True), True
        )
        for each in table
    ]
    real = np.array([each.min() <= 1.5 * hp.nside2resol(32) for each in distances])
    for part in (table["probability"] < 0.7, table["probability"] >= 0.7):
        assert part.sum() > 100 and real[part].mean() == pytest.approx(
            table["probability"][part].mean(), abs=0.08
        )
    assert np.all((table["delta"] > 0) == (table["kind"] == "peak"))
    np.testing.assert_allclose(table["delta"], result.smoothed(4).at(table["lon"], table["lat"]).mean)


def test_samples_that_share_nothing_have_no_structure():
    table = find_structures(noise(16, n=50), 4)
    assert len(table) == 0
    assert table.colnames == ["kind", "lon", "lat", "delta", "error", "probability", "observed"]


def test_2mass_has_its_superclusters(real_file):
    real_file("2mass_xsc_counts_n64_gal.fits")
    result = galdens.wiener_filter(galdens.load_survey("2mass"), draws=10, rng=0)
    table = find_structures(result, 3)
    peaks = table[table["kind"] == "peak"]
    found = SkyCoord(peaks["lon"], peaks["lat"], frame="galactic")
    shapley_coma_hercules = SkyCoord([202.0, 194.95, 241.3], [-31.5, 27.98, 17.75], unit="deg")
    assert np.all(shapley_coma_hercules.match_to_catalog_sky(found)[1] < 2 * u.deg)
    assert {"Shapley", "Coma", "Hercules"} <= set(name_peaks(table)["name"])
    assert set(name_peaks(find_structures(replace(result, mock=True), 3))["name"]) == {""}
    assert result.at(shapley_coma_hercules[1], radius=1).mean > 1
