"""Memory limits, small footprints, and maps with holes."""

import warnings

import healpy as hp
import numpy as np
import pytest

from galdens import DataWarning, InputError, Survey
from galdens.footprint import warn_of_small_footprint
from galdens.runtime.memory import cgroup_limits
from galdens.spectra import map_spectrum
from galdens.sphere import low_pass


@pytest.mark.parametrize(
    ("line", "mount", "name", "unlimited"),
    [("0::", "", "memory.max", "max"), ("7:memory:", "memory", "memory.limit_in_bytes", 2**63 - 4096)],
)
def test_the_limit_of_a_batch_job(tmp_path, line, mount, name, unlimited):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:cpu,cpuacct:/other\n{line}/slurm/job_7/step_0\n")
    for group, limit in (
        ("slurm/job_7/step_0", unlimited),
        ("slurm/job_7", 4000),
        ("slurm/job_8", 5),
        ("other", 6),
    ):
        (folder := tmp_path / "sys/fs/cgroup" / mount / group).mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{limit}\n")
    assert min(cgroup_limits(tmp_path)) == 4000


def test_only_a_small_footprint_warns():
    counts, pixel = np.full(12 * 16**2, 5), np.arange(12 * 16**2)
    with pytest.warns(DataWarning, match=r"3\.1% of the sky.*ℓ ≈ 11.*cannot measure"):
        warn_of_small_footprint(Survey(counts, pixel < pixel.size / 32))
    with warnings.catch_warnings(action="error"):
        warn_of_small_footprint(Survey(counts, 0.05 * (pixel < pixel.size / 3)))


@pytest.mark.parametrize("transform", [map_spectrum, low_pass])
def test_transforms_refuse_blank_pixels(transform):
    hole = np.arange(192) == 7
    for values in (
        np.where(hole, hp.UNSEEN, 1).astype("f4"),
        np.where(hole, np.nan, 1),
        np.ma.array(hole, mask=hole),
    ):
        with pytest.raises(InputError, match="1 masked, UNSEEN or NaN"):
            transform(values, 4)
