"""`SkyMap`, `read_map` and `load_map`, on files that healpy and astropy wrote."""

import warnings
from contextlib import nullcontext
from dataclasses import replace

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

from galdens import DataWarning, InputError, SkyMap, Survey, load_map, measure_bands, read_map, read_survey

VALUES = np.random.default_rng(0).normal(size=3072)
MASK = np.abs(hp.pix2vec(16, np.arange(3072))[2]) > 0.3


def test_a_nested_file_with_its_own_mask_column(tmp_path):
    path = tmp_path / "kappa.fits"
    maps = [hp.reorder(each, r2n=True) for each in (VALUES * MASK, 1.0 * MASK)]
    hp.write_map(path, maps, nest=True, coord="C", column_names=["KAPPA", "MASK"], dtype=float)
    sky = read_map(path, quantity="cmb_convergence", beam=30, name="kappa")
    assert (sky.frame, sky.quantity, sky.beam) == ("equatorial", "cmb_convergence", 30)
    np.testing.assert_array_equal(sky.mask, MASK)
    np.testing.assert_array_equal(sky.values[MASK], VALUES[MASK])
    np.testing.assert_allclose(sky.beam_window(300), hp.gauss_beam(np.radians(0.5), 300))


def test_a_mask_of_another_resolution_and_frame(tmp_path):
    north = hp.pix2vec(64, np.arange(49152))[2] > 0
    hp.write_map(tmp_path / "mask.fits", 1.0 * north, coord="C", dtype=float)
    sky = read_map(VALUES, mask=tmp_path / "mask.fits", frame="galactic")
    height = hp.Rotator(coord="GC")(hp.pix2vec(16, np.arange(3072)))[2]
    assert (sky.mask[height > 0.1] == 1).all() and (sky.mask[height < -0.1] == 0).all()


def test_blank_pixels_are_the_mask_unless_one_is_given(tmp_path):
    path = tmp_path / "map.fits"
    hp.write_map(path, np.where(MASK, VALUES, hp.UNSEEN), coord="G", dtype=np.float32)
    np.testing.assert_array_equal(read_map(path).mask, MASK)
    with pytest.warns(DataWarning, match="UNSEEN or infinite on 31% of the sky"):
        np.testing.assert_array_equal(read_map(path, mask=np.ones(3072)).mask, MASK)
    wider = MASK | (np.arange(3072) == 1500)
    np.testing.assert_array_equal(read_map(path, mask=wider).mask, MASK)
    with pytest.warns(DataWarning, match="exactly 0 on"):
        read_map(VALUES * MASK, frame="galactic")


def test_a_beam_from_a_file(tmp_path):
    ell, beam = np.arange(40), hp.gauss_beam(0.05, 39)
    hp.write_cl(tmp_path / "healpy.fits", beam, dtype=float)
    np.save(tmp_path / "beam.npy", beam)
    np.savetxt(tmp_path / "one.txt", beam)
    np.savetxt(tmp_path / "two.dat", np.c_[ell, beam], header="the beam of a mock")
    np.savetxt(tmp_path / "named.csv", np.c_[beam, ell], delimiter=",", header="B_l,ell", comments="")
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(
            read_map(VALUES, frame="galactic", beam=path).beam, beam, err_msg=path.name
        )


ELL = np.arange(61)
BEAM = hp.gauss_beam(np.radians(3), 60)


def beam_of(tmp_path, header, *columns, **options):
    np.savetxt(tmp_path / "beam.txt", np.transpose(columns), header=header, comments="", **options)
    return read_map(VALUES, frame="galactic", beam=tmp_path / "beam.txt").beam


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", (ELL, BEAM)),
        ("", (ELL[2:], BEAM[2:])),
        ("", (ELL, BEAM, 0.01 * BEAM)),
        ("# ells,transfer_function", (ELL[1:], BEAM[1:])),
        ("l,error,B_l", (ELL, 0.01 * BEAM, BEAM)),
        ("ell,Wl_eff", (ELL[::4], BEAM[::4])),
        ("T,E,B_mode", (BEAM, BEAM**2, BEAM**3)),
    ],
)
@pytest.mark.parametrize("delimiter", [",", " ", ";"])
def test_beam_tables_as_experiments_ship_them(tmp_path, header, columns, delimiter):
    found = beam_of(tmp_path, header.replace(",", delimiter), *columns, delimiter=delimiter, fmt="%.9g")
    np.testing.assert_allclose(found[2:], BEAM[2:], atol=1e-3)


@pytest.mark.parametrize(
    ("message", "header", "columns"),
    [
        ("'theta_deg'.*beam2bl", "theta_deg beam", (ELL / 10, BEAM)),
        ("'arcmin'.*beam2bl", "arcmin beam", (ELL, BEAM)),
        ("'col1'.*beam2bl", "", (ELL / 10, BEAM)),
        ("in the place", "", (ELL,)),
        ("'f090', 'f150'", "ell f090 f150", (ELL, BEAM, BEAM)),
        ("line 1 .*add rows", "", (ELL[30:], BEAM[30:])),
        ("line 9 .*blank", "ell beam", (ELL, np.where(ELL == 7, np.nan, BEAM))),
        ("line 9 .*rising", "ell beam", (np.where(ELL == 7, 3, ELL), BEAM)),
    ],
)
def test_a_table_that_is_no_beam_is_refused(tmp_path, refused, message, header, columns):
    refused(message, beam_of, tmp_path, header, *columns)


def test_the_unit_and_the_peak_of_a_beam():
    assert read_map(VALUES, frame="galactic", beam=3 * u.deg).beam == pytest.approx(180)
    np.testing.assert_allclose(read_map(VALUES, frame="galactic", beam=np.c_[ELL, BEAM]).beam, BEAM)
    with pytest.warns(DataWarning, match="in radians, give 180,"):
        SkyMap(VALUES, MASK, "galactic", beam=np.radians(3))
    with pytest.warns(DataWarning, match="peak of 100"):
        SkyMap(VALUES, MASK, "galactic", beam=100 * BEAM)


def rotated(values):
    return hp.Rotator(coord="CG").rotate_map_pixel(values)


@pytest.mark.parametrize("flag", [-9999, -99, 9999.9, -1e30, 1e6 * hp.UNSEEN, 1e-6 * hp.UNSEEN])
@pytest.mark.parametrize("observed", [MASK, np.arange(3072) < 600, np.arange(3072) != 7])
def test_a_flag_is_masked(flag, observed):
    with pytest.warns(DataWarning, match="seems a flag"):
        sky = SkyMap(np.where(observed, VALUES, flag).astype(np.float32), None, "galactic")
    np.testing.assert_array_equal(sky.mask, observed)


def test_a_flag_that_was_interpolated_or_rescaled():
    with pytest.warns(DataWarning, match="seems a flag"):
        sky = SkyMap(rotated(np.where(MASK, VALUES, -1.6e30)), None, "galactic")
    np.testing.assert_array_equal(sky.mask, rotated(1.0 * ~MASK) == 0)
    with pytest.warns(DataWarning, match="exactly -0.009999 on 31%"):
        SkyMap(1e-6 * np.where(MASK, 100 * VALUES, -9999), None, "galactic")


@pytest.mark.parametrize(
    ("names", "column", "used"),
    [
        (["I_STOKES", "PMASK", "TMASK"], None, 2),
        (["Q_STOKES", "PMASK", "TMASK"], "Q_STOKES", 1),
        (["KAPPA", "STAR_MASK", "KAPPA_MASK"], None, 2),
        (["KAPPA", "STAR_MASK", "ERROR"], None, None),
    ],
)
def test_the_files_own_mask_is_used_or_named(tmp_path, names, column, used):
    maps = [VALUES, 1.0 * (np.arange(3072) > 999), 1.0 * MASK]
    hp.write_map(tmp_path / "a.fits", maps, coord="G", column_names=names, column_units="uK", dtype=float)
    with pytest.warns(DataWarning, match="'STAR_MASK' beside") if used is None else nullcontext():
        sky = read_map(tmp_path / "a.fits", column=column)
    np.testing.assert_array_equal(sky.mask, 1 if used is None else maps[used])
    assert sky.unit == "uK"


def test_several_masks_multiply_and_ringing_goes(tmp_path):
    smoothed = hp.smoothing(1.0 * MASK, np.radians(8))
    assert smoothed.min() < -1e-5
    hp.write_map(tmp_path / "a.fits", smoothed, coord="G", dtype=float)
    holes = np.arange(3072) % 50 > 0
    sky = read_map(VALUES, mask=[tmp_path / "a.fits", holes], frame="galactic")
    np.testing.assert_allclose(sky.mask, smoothed.clip(0, 1) * holes, atol=2e-3)
    assert not sky.mask[np.abs(smoothed) <= -smoothed.min()].any()


# A sky, and its convergence as an experiment ships it: the harmonics of the masked map, with a finer mask.
def harmonics(lmax, seed):
    ell, m = hp.Alm.getlm(lmax)
    real, imaginary = np.random.default_rng(seed).normal(size=(2, ell.size))
    return np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2)) * 0.05 * (ell > 1) / (ell + 5) ** 0.6


SKY = harmonics(64, 1)
SURVEY = Survey(
    np.random.default_rng(0).poisson(3000 * (1 + hp.ud_grade(hp.alm2map(SKY, 64), 16)).clip(0)),
    np.ones(3072),
    "galactic",
)


def taper(nside):
    latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
    return np.sin(np.pi / 2 * np.clip((np.abs(latitude + 10) - 10) / 30, 0, 1)) ** 2


def cross(sky):
    with warnings.catch_warnings(action="ignore"):
        return measure_bands([SURVEY, sky], edges=[4, 12, 22, 33], mocks=60, rng=0, workers=1).of(0, 1).mean


@pytest.mark.parametrize("power", [1, 2])
def test_harmonics_that_hold_their_mask_give_the_true_cross_spectrum(tmp_path, power):
    shipped = hp.map2alm(hp.alm2map(SKY, 64) * taper(64) ** power, lmax=100)
    shipped[hp.Alm.getlm(100)[0] == 0] = np.nan  # as in ACT's
    hp.write_alm(tmp_path / "klm.fits", shipped)
    hp.write_map(tmp_path / "mask.fits", taper(64), dtype=np.float32)
    options = {"mask": tmp_path / "mask.fits", "frame": "galactic"}
    sky = read_map(tmp_path / "klm.fits", mask_power=power, **options)
    assert (sky.nside, sky.pixel_window, sky.lmax) == (64, False, 100)
    true = SkyMap(hp.alm2map(SKY, 64), taper(64) ** power, "galactic", pixel_window=False)
    np.testing.assert_allclose(cross(sky), cross(true), rtol=0.01)
    with pytest.warns(DataWarning, match=f"power ({power}.[0-4]|{power - 1}.[6-9]), and its mask_power is 0"):
        read_map(tmp_path / "klm.fits", **options)
    with pytest.warns(DataWarning, match="fades as its mask"):
        read_map(tmp_path / "klm.fits", mask_power=3 - power, **options)
    with pytest.warns(DataWarning, match="nearly vanishes"):
        read_map(tmp_path / "klm.fits", frame="galactic")


def test_ringing_is_not_divided_by_a_mask_that_has_all_but_vanished():
    ringing = 1e-3 * VALUES[::-1]
    sky = SkyMap(VALUES * taper(16) ** 2 + ringing, taper(16), "galactic", mask_power=2)
    assert np.nanmax(np.abs(sky.values - VALUES)) < 4


def test_the_power_is_of_the_first_mask_and_comes_before_its_average():
    fine = taper(64) * np.random.default_rng(0).uniform(0.7, 1, 49152)
    held, holes = hp.ud_grade(fine**2, 16), np.arange(3072) % 9 > 0
    sky = read_map(VALUES * held, mask=[fine, holes], mask_power=2, frame="galactic")
    np.testing.assert_allclose(sky.mask, held * holes, atol=1e-3)
    np.testing.assert_allclose(sky.values[sky.mask > 0], VALUES[sky.mask > 0])
    np.testing.assert_array_equal(replace(sky, name="again").values, sky.values)


def test_harmonics_are_synthesised_as_healpy_does_it(tmp_path):
    hp.write_alm(tmp_path / "a.fits", SKY)
    hp.write_alm(tmp_path / "low_m.fits", SKY, mmax=9)
    np.save(tmp_path / "a.npy", SKY)
    for source in (tmp_path / "a.fits", tmp_path / "a.npy", SKY):
        sky = read_map(source, frame="galactic", beam=60)
        np.testing.assert_allclose(sky.values, hp.alm2map(SKY, 32), atol=1e-10)
        np.testing.assert_allclose(sky.beam_window(70)[2:65], hp.gauss_beam(np.radians(1), 64)[2:])
        assert not sky.beam_window(70)[[0, 1, 65]].any()
    low_m = hp.alm2map(SKY * (hp.Alm.getlm(64)[1] <= 9), 32)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(read_map(tmp_path / "low_m.fits", frame="G").values, low_m, atol=1e-10)


def test_formats_that_are_not_read_are_named(tmp_path, refused):
    hp.write_alm(tmp_path / "alm.fits", SKY)
    refused("spherical harmonics", read_survey, tmp_path / "alm.fits")
    refused("NaN", read_map, np.where(np.arange(SKY.size) == 70, np.nan, SKY), frame="galactic")
    table = Table({"UNIQ": 1024 + np.arange(3072), "PROBDENSITY": VALUES}, meta={"ORDERING": "NUNIQ"})
    table.write(tmp_path / "moc.fits")
    refused("multi-order", read_map, tmp_path / "moc.fits")
    refused("multi-order", read_map, VALUES, mask=tmp_path / "moc.fits", frame="galactic")


@pytest.mark.parametrize("seed", range(4))
def test_honest_maps_get_no_warning(seed):
    """Warnings are errors here. The maps are smooth, skewed, discrete, or noisiest where they weigh least."""
    rng = np.random.default_rng(seed)
    smooth, rough = (hp.alm2map(harmonics(lmax, seed), 32) for lmax in (10, 64))
    noise = rng.normal(size=rough.size) / np.sqrt(taper(32).clip(0.01))
    skewed = np.exp(2 * rough / rough.std())
    for values in (smooth, rough, skewed, skewed - skewed.mean(), rng.poisson(0.3, rough.size)):
        for mask in (None, taper(32)):
            SkyMap(values, mask, "galactic")
    SkyMap(noise, taper(32), "galactic")


def test_an_unknown_frame_is_asked_for(tmp_path):
    hp.write_map(tmp_path / "map.fits", VALUES, dtype=float)
    for make in (lambda: read_map(tmp_path / "map.fits"), lambda: SkyMap(VALUES, MASK)):
        with pytest.raises(InputError, match="is unknown, and the wrong one"):
            make()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": VALUES[:100]}, "HEALPix"),
        ({"values": np.ones(3072)}, "is 1 on all"),
        ({"values": np.where(MASK, np.nan, 1)}, "NaN"),
        ({"mask": np.ones(768)}, "at its nside"),
        ({"mask": 2.0 * MASK}, "scale it"),
        ({"mask": np.zeros(3072)}, "no observed sky"),
        ({"quantity": "kappa"}, "choose from"),
        ({"beam": -1}, "arcminutes"),
        ({"beam": 3 * u.m}, "angle"),
        ({"mask_power": -1}, "mask_power"),
        ({"mask_power": 2, "mask": None}, "no mask"),
        ({"values": 1j * VALUES}, "harmonics"),
        ({"values": hp.Rotator(coord="CG").rotate_map_alms(-1.6e30 * ~MASK, False)}, "UNSEEN had been"),
        ({"beam": [1, np.nan, 1]}, "transfer function"),
        ({"pixel_window": "no"}, "True or False"),
    ],
)
def test_a_bad_map_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        SkyMap(**{"values": VALUES, "mask": MASK, "frame": "galactic"} | changes)


def test_the_planck_maps(real_file):
    for name in ("planck_pr4_kappa_n64_gal", "planck_smica_n128_gal", "planck_common_mask_n128_gal"):
        real_file(f"{name}.fits")
    kappa, temperature = load_map("planck-lensing"), load_map("Planck-Temperature")
    assert (kappa.nside, kappa.quantity, round(kappa.sky_fraction, 2)) == (64, "cmb_convergence", 0.70)
    assert (temperature.quantity, round(temperature.sky_fraction, 3)) == ("cmb_temperature", 0.743)
    with pytest.raises(InputError, match="planck-lensing"):
        load_map("wmap")
