"""Bandpowers as a SACC file, which likelihood codes read."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import sacc

from galdens._version import __version__
from galdens.errors import check_choice, warn
from galdens.io.atomic import atomic_output
from galdens.io.redshifts import as_distributions
from galdens.spectra.bands import Bands

DATA_TYPES = ("standard", "cl_00")
_HDF5_SUFFIXES = (".hdf5", ".h5", ".hdf", ".hd5")


def write_sacc(
    bands: Bands, path: str | os.PathLike[str], redshifts: Any, *, data_type: str, overwrite: bool
) -> None:
    """Save the bandpowers atomically, as `Bands.write_sacc` describes."""
    check_choice("data_type", data_type, DATA_TYPES)
    data = sacc.Sacc()
    data.metadata.update(_metadata(bands))
    names = _add_tracers(data, bands, redshifts)
    _add_spectra(data, bands, names, data_type)

    with atomic_output(path, overwrite) as temporary:
        if Path(os.fspath(path).removesuffix(".gz")).suffix.lower() in _HDF5_SUFFIXES:
            data.save_hdf5(str(temporary))
        else:
            data.save_fits(str(temporary))
    if redshifts is None:
        warn(
            f"{path} has no redshift distribution n(z), and firecrown fails on a file without one: "
            "give --redshifts (redshifts=), or give the likelihood code its own."
        )


def _metadata(bands: Bands) -> dict[str, Any]:
    """What a likelihood must know, so that it removes no noise and applies no window a second time."""
    return {
        "creator": f"galdens {__version__}",
        "nside": bands.windows.shape[1] // 3,
        "mock": bool(bands.mock),
        "shot_noise_subtracted": True,
        "windows_include_pixel_window": True,
        "windows_sum_to_one": True,
    }


def _add_tracers(data: sacc.Sacc, bands: Bands, redshifts: Any) -> list[str]:
    """Add a tracer for each galaxy sample, and return their names."""
    names = [f"galaxies_{i}" for i in range(bands.pairs[-1][0] + 1)]
    if redshifts is None:
        for name in names:
            data.add_tracer("Misc", name, quantity="galaxy_density")
    else:
        for name, each in zip(names, as_distributions(redshifts, len(names)), strict=True):
            data.add_tracer("NZ", name, each.z, each.dndz, quantity="galaxy_density")
    return names


def _add_spectra(data: sacc.Sacc, bands: Bands, names: list[str], data_type: str) -> None:
    """Add the bandpowers, with windows that sum to 1.

    A bandpower's expectation is Σ_ℓ W_bℓ C_ℓ. Our windows have sums s_b = Σ_ℓ W_bℓ other than 1, since they
    hold the pixel window and the power that deprojection removes. firecrown divides each window by its sum
    (in `extract_window_function`), and other codes do not. Dividing row b of the windows, of the means and
    of both axes of the covariance by s_b leaves χ² as it was, and makes the two readings agree.
    """
    sums = bands.theory_windows.sum(axis=1)
    sums[sums == 0] = 1  # a band that responds to nothing has no scale
    ell = np.arange(bands.theory_windows.shape[1])
    rows_of_each_pair = np.split(np.arange(len(sums)), len(bands.pairs))
    for (i, j), rows in zip(bands.pairs, rows_of_each_pair, strict=True):
        window = sacc.BandpowerWindow(ell, bands.theory_windows[rows].T / sums[rows])
        kind = "galaxy_density_cl" if data_type == "standard" else data_type
        data.add_ell_cl(kind, names[i], names[j], bands.ell, bands.mean[rows] / sums[rows], window=window)
    for point, total in zip(data.data, sums, strict=True):
        point.tags["window_sum"] = float(total)
    data.add_covariance(bands.covariance / np.outer(sums, sums))
