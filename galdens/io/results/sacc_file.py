"""Bandpowers as a SACC file, which likelihood codes read."""

import io
import os
import re
from itertools import count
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
# SACC's name for the spectrum of each kind of outside map with a galaxy overdensity.
_CROSS_TYPES = {
    "cmb_convergence": "cmbGalaxy_convergenceDensity_cl",
    "cmb_temperature": "cmbGalaxy_temperatureDensity_cl",
    "generic": "cl_00",
}
_TRACER_NAME = r"[A-Za-z][A-Za-z0-9_-]{0,39}"  # what both FITS and HDF5 can name a table after
_MICRO = str.maketrans("\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}", "uu")  # a FITS header is ASCII
_HDF5_SUFFIXES = (".hdf5", ".h5", ".hdf", ".hd5")


class _MemoryFile(io.BytesIO):
    """Where HDF5 is written first, since that library crashes on a full disk."""

    def __fspath__(self) -> str:
        """sacc asks whether its file exists already."""
        return ""


def write_sacc(
    bands: Bands, path: str | os.PathLike[str], redshifts: Any, *, data_type: str, overwrite: bool
) -> None:
    """Save the bandpowers atomically, as `Bands.write_sacc` describes."""
    check_choice("data_type", data_type, DATA_TYPES)
    data = sacc.Sacc()
    data.metadata.update(_metadata(bands))
    names = _add_galaxy_tracers(data, bands, redshifts) + _add_map_tracers(data, bands)
    _add_spectra(data, bands, names, data_type)

    with atomic_output(path, overwrite) as temporary:
        if Path(os.fspath(path).removesuffix(".gz")).suffix.lower() in _HDF5_SUFFIXES:
            in_memory = _MemoryFile()
            data.save_hdf5(in_memory)
            temporary.write_bytes(in_memory.getbuffer())
        else:
            data.save_fits(str(temporary))
    if redshifts is None:
        warn(
            f"{path} has no redshift distribution n(z), and firecrown fails on a file without one: "
            "give --redshifts (redshifts=), or give the likelihood code its own."
        )


def _metadata(bands: Bands) -> dict[str, Any]:
    """What a likelihood must know, so that it removes no noise and applies no window a second time."""
    has_pixels = bands.windows.shape != bands.theory_windows.shape
    return {
        "creator": f"galdens {__version__}",
        "nside": bands.windows.shape[1] // 3 if has_pixels else 0,
        "mock": bool(bands.mock),
        "shot_noise_subtracted": True,
        "windows_include_pixel_window": True,
        "windows_sum_to_one": True,
    }


def _add_galaxy_tracers(data: sacc.Sacc, bands: Bands, redshifts: Any) -> list[str]:
    """Add a tracer for each galaxy sample, and return their names."""
    names = [f"galaxies_{i}" for i in range(bands.samples)]
    if redshifts is None:
        for name in names:
            data.add_tracer("Misc", name, quantity="galaxy_density")
    else:
        for name, each in zip(names, as_distributions(redshifts, len(names)), strict=True):
            data.add_tracer("NZ", name, each.z, each.dndz, quantity="galaxy_density")
    return names


def _add_map_tracers(data: sacc.Sacc, bands: Bands) -> list[str]:
    """Add a tracer for each outside map, and return their names. The beams are 1: the windows hold them."""
    ell = np.arange(bands.theory_windows.shape[1])
    names = []
    for k, (given, quantity, unit) in enumerate(bands.maps):
        name = given
        taken = [each.lower() for each in data.tracers]
        if not re.fullmatch(_TRACER_NAME, name) or name.lower() in taken:
            name = next(each for n in count(k) if (each := f"{quantity}_{n}") not in taken)
        if given and name != given:
            warn(
                f"the map {given!r} is called {name!r} in the SACC file: to keep a name, make it unique, and "
                "of up to 40 letters, digits, _ and -, with a letter first."
            )
        unit = unit.translate(_MICRO).encode("ascii", "backslashreplace").decode() or "none"
        data.add_tracer(
            "Map", name, quantity=quantity, spin=0, ell=ell, beam=np.ones(len(ell)), map_unit=unit
        )
        names.append(name)
        if quantity == "generic":
            warn(
                f"the map {name!r} has no quantity, so a likelihood code cannot know its theory: give "
                "--map-quantity (quantity=) if it is cmb_convergence or cmb_temperature."
            )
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
    for i, j in bands.pairs:
        rows = bands.rows_of(i, j)
        window = sacc.BandpowerWindow(ell, bands.theory_windows[rows].T / sums[rows])
        kind = "galaxy_density_cl"
        tracers = names[i], names[j]
        if j >= bands.samples:
            kind = _CROSS_TYPES[bands.maps[j - bands.samples].quantity]
            tracers = names[j], names[i]  # in the order of the data type's name, which firecrown requires
        if data_type != "standard":
            kind = data_type
        data.add_ell_cl(kind, *tracers, bands.ell[: len(rows)], bands.mean[rows] / sums[rows], window=window)
    for point, total in zip(data.data, sums, strict=True):
        point.tags["window_sum"] = float(total)
    data.add_covariance(bands.covariance / np.outer(sums, sums))
