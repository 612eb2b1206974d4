"""`SkyMap`, `read_map` and `load_map`, on files that healpy and astropy wrote."""

import healpy as hp
import numpy as np
import pytest

from galdens import DataWarning, InputError, SkyMap, load_map, read_map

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
    with pytest.raises(InputError, match=f"UNSEEN or infinite on {np.sum(~MASK)} of its observed"):
        read_map(path, mask=np.ones(3072))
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
    bad = {"other multipoles": (ell + 2, beam), "other columns": (ell, beam, beam), "in the place": (ell,)}
    for message, columns in bad.items():
        np.savetxt(tmp_path / "bad.txt", np.transpose(columns))
        with pytest.raises(InputError, match=message):
            read_map(VALUES, frame="galactic", beam=tmp_path / "bad.txt")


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
        ({"mask": np.ones(768)}, "one nside"),
        ({"mask": 2.0 * MASK}, "scale it"),
        ({"mask": np.zeros(3072)}, "no observed sky"),
        ({"quantity": "kappa"}, "choose from"),
        ({"beam": -1}, "arcminutes"),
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
