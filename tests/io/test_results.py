import dataclasses
import signal
import tracemalloc
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from galdens import Bands, JointReconstruction, Reconstruction, read_result
from galdens.io.atomic import atomic_path, check_writable
from galdens.io.checkpoint import CheckpointFile

VERSION_1 = Path(__file__).with_name("result_version_1.fits.gz")


def example(**changes):
    """What the version-1 file holds. Never rewrite that file: every release must open it."""
    result = Reconstruction(
        mean=np.arange(12) / 8,
        std=np.full(12, 0.25),
        draws=np.arange(24, dtype=np.float32).reshape(2, 12),
        cl=np.array([0, 0.5, 0.25]),
        cl_draws=np.arange(6.0).reshape(2, 3),
        mean_count=2.5,
        method="posterior",
        parameters={"seed": 2**127 + 1, "prior_weight": 1e-4, "lmax": None, "cl": [0.1] * 40},
        diagnostics={
            "converged": np.array(True),
            "r_hat": np.array([1.0, 1.5]),
            "none": np.zeros((0, 2), int),
        },
        frame="galactic",
        name="Größe 'α'",
        mock=True,
    )
    return dataclasses.replace(result, **changes)


def assert_same(found, expected):
    if isinstance(expected, Reconstruction | JointReconstruction | Bands):
        assert_same(found.__getstate__(), expected.__getstate__())
    elif isinstance(expected, tuple):
        assert_same(dict(enumerate(found)), dict(enumerate(expected)))
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        for key in expected:
            assert_same(found[key], expected[key])
    elif isinstance(expected, np.ndarray):
        assert_array_equal(found, expected, strict=True)
    else:
        assert repr(found) == repr(expected)


def test_the_version_1_file_opens():
    assert_same(read_result(VERSION_1), example())


numbers = arrays.arrays(
    st.sampled_from(["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16"]),
    arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
)
scalars = st.none() | st.booleans() | st.integers(-(2**128), 2**128) | st.floats() | st.text()


@settings(max_examples=25, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    mean=arrays.arrays(float, 12),
    std=st.none() | arrays.arrays(float, 12),
    draws=arrays.arrays(np.float32, st.tuples(st.integers(0, 3), st.just(12))),
    parameters=st.dictionaries(
        st.text() | st.sampled_from(["seed", "end"]), scalars | st.lists(scalars), max_size=4
    ),
    diagnostics=st.dictionaries(st.text(), numbers, max_size=3),
    name=st.text() | st.text(min_size=80),
    frame=st.sampled_from([None, "galactic", "equatorial", "ecliptic"]),
)
def test_a_result_survives_writing_and_reading(
    tmp_path, mean, std, draws, parameters, diagnostics, name, frame
):
    result = example(
        mean=mean,
        std=std,
        draws=draws,
        parameters=parameters,
        diagnostics=diagnostics,
        name=name,
        frame=frame,
    )
    result.write(tmp_path / "a.fits", overwrite=True)
    assert_same(read_result(tmp_path / "a.fits"), result)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_healpy_reads_the_maps_and_the_header(tmp_path, name):
    example().write(tmp_path / name)
    mean, header = hp.read_map(tmp_path / name, h=True)
    assert_array_equal(mean, example().mean)
    assert_array_equal(hp.read_map(tmp_path / name, field=1), example().std)
    cards = {"ORDERING": "RING", "COORDSYS": "G", "METHOD": "posterior", "GDFORMAT": 1}
    assert dict(header).items() >= (cards | {"SEED": str(2**127 + 1), "PAR PRIOR_WEIGHT": 1e-4}).items()
    with fits.open(tmp_path / name) as hdus:
        hdus.verify("exception")


def test_draws_are_not_copied(tmp_path):
    draws = np.ones((200, 12 * 64**2), np.float32)
    draws.flags.writeable = False
    result = example(mean=np.zeros(12 * 64**2), std=None, draws=draws)
    tracemalloc.start()
    try:
        result.write(tmp_path / "a.fits")
        writing = tracemalloc.get_traced_memory()[1]
        read_result(tmp_path / "a.fits")
        reading = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert writing < 0.2 * draws.nbytes and reading < 1.3 * draws.nbytes


def test_newer_foreign_and_damaged_files(tmp_path, write_map, refused):
    path = tmp_path / "a.fits"
    example().write(path)
    whole = path.read_bytes()
    fits.setval(path, "GDFORMAT", value=3)
    refused("format version 3.*upgrade", read_result, path)
    refused("not a galdens result", read_result, write_map(np.ones(12)))
    flipped = whole[:-2800] + b"\x7f" + whole[-2799:]
    for content in (
        whole[:1000],
        whole[:9000],
        whole[:-2880],
        flipped,
        whole.replace(b'"mean_count": 2', b'"mean_count": 3'),
    ):
        path.write_bytes(content)
        refused("corrupt", read_result, path)


def test_nothing_is_overwritten_unless_asked_or_left_after_a_failure(tmp_path, refused):
    path = tmp_path / "a.fits"
    check_writable(path)
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
    path.write_text("earlier")
    refused("--overwrite", example().write, path)
    assert path.read_text() == "earlier"
    refused("folder does not exist", check_writable, tmp_path / "absent" / "a.fits")
    refused("is a folder", check_writable, tmp_path, True)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_run_killed_while_it_writes_leaves_the_earlier_output(tmp_path, run_python):
    example(name="earlier").write(tmp_path / "a.fits")
    code = (
        "import os, signal, sys, galdens; from astropy.io import fits\n"
        "fits.StreamingHDU.write = lambda *_: os.kill(os.getpid(), signal.SIGKILL)\n"
        "galdens.read_result(sys.argv[1]).write(sys.argv[2], overwrite=True)"
    )
    assert run_python(code, VERSION_1, tmp_path / "a.fits").returncode == -signal.SIGKILL
    assert_same(read_result(tmp_path / "a.fits"), example(name="earlier"))
    assert list(tmp_path.glob("*.fits")) == [tmp_path / "a.fits"]


def test_checkpoints(tmp_path, refused):
    path, state = tmp_path / "state", {"file": np.arange(3), "text": np.array("é")}
    assert CheckpointFile(path).load() is None
    CheckpointFile(path).save({"old": np.zeros(1)})
    CheckpointFile(path).save(state)
    assert_same(CheckpointFile(path).load(), state)
    np.savez(tmp_path / "foreign.npz", a=1)
    for content in (path.read_bytes()[:-30], b"notes", (tmp_path / "foreign.npz").read_bytes()):
        path.write_bytes(content)
        refused("not a galdens checkpoint", CheckpointFile, path)
        assert path.read_bytes() == content
    refused("folder does not exist", CheckpointFile, tmp_path / "absent" / "state")


def joint_example():
    """What the version-2 file holds. Never rewrite that file either."""
    values = np.arange(9.0).reshape(3, 3)
    bands = Bands(np.array([1, 3]), values[0], values, values + 1, values + 2)
    coefficients = {"007": np.array([1.5, 2]), "Größe 'α' " * 9: np.zeros(2), "dipole": values}
    first = example(coefficients=coefficients, selection=np.arange(12) / 5.5, bands=bands.of(0, 0))
    samples = first, example(name="second", mean=np.ones(12), bands=bands.of(1, 1))
    return JointReconstruction(
        samples=samples, cross_cl_draws=np.arange(24.0).reshape(2, 2, 2, 3), bands=bands
    )


def test_the_version_2_file_opens_and_its_parts_survive_alone(tmp_path):
    joint = joint_example()
    assert_same(read_result(VERSION_1.with_name("result_version_2.fits.gz")), joint)
    for result in (joint, *joint):
        result.write(tmp_path / "a.fits", overwrite=True)
        assert_same(read_result(tmp_path / "a.fits"), result)
        assert fits.getval(tmp_path / "a.fits", "GDFORMAT") == 2
    joint.write(tmp_path / "a.fits", overwrite=True)
    assert_array_equal(hp.read_map(tmp_path / "a.fits", field=2), joint[0].selection)
    assert_array_equal(hp.read_map(tmp_path / "a.fits", hdu=2), joint[1].mean)


def test_the_observed_pixels_and_a_long_name_are_saved(tmp_path):
    result = example(name="long " * 40 + "name", observed=np.arange(12) < 5)
    result.write(tmp_path / "a.fits")
    assert_same(read_result(tmp_path / "a.fits"), result)
    for hdu in (0, 1):
        header = fits.getheader(tmp_path / "a.fits", hdu)
        assert (header["SURVEY"], header["LONGSTRN"]) == (result.name, "OGIP 1.0")
