"""Band powers as a SACC file, which likelihood codes read."""

import os
import re
from collections.abc import Sequence

import numpy as np
import sacc
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError
from galdens.io.atomic import atomic_path
from galdens.io.files import existing_file, open_bytes
from galdens.spectra.bands import Bands, check_redshifts


def write_sacc(
    bands: Bands,
    path: str | os.PathLike[str],
    redshifts: Sequence[tuple[ArrayLike, ArrayLike]] | None,
    *,
    overwrite: bool,
) -> None:
    """Save the bands atomically, as `Bands.write_sacc` describes."""
    data, names = sacc.Sacc(), [f"galaxies_{i}" for i in range(bands.pairs[-1][0] + 1)]
    for i, name in enumerate(names):
        if redshifts is None:
            data.add_tracer("Misc", name, quantity="galaxy_density")
        else:
            data.add_tracer("NZ", name, *check_redshifts(redshifts, len(names))[i], quantity="galaxy_density")
    for i, j in bands.pairs:
        part = bands.of(i, j)
        window = sacc.BandpowerWindow(np.arange(part.theory_windows.shape[1]), part.theory_windows.T)
        data.add_ell_cl("galaxy_density_cl", names[i], names[j], part.ell, part.mean, window=window)
    data.add_covariance(bands.covariance)
    with atomic_path(path, overwrite=overwrite) as temporary:
        data.save_fits(str(temporary))


def read_redshifts(path: str, samples: int) -> list[NDArray]:
    """Each sample's rows (z, dN/dz), from a text table whose first column is z."""
    with open_bytes(existing_file(path)) as stream:
        text = stream.read().decode("utf-8-sig", "replace")
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        line = re.sub(r"#(?![A-Z/\d]+[!?A](\W|$)).*", "", line)  # a spreadsheet's #REF! is no comment
        cells = re.sub('[;"]', " ", line.replace(",", "." if ";" in line else " ")).split()
        heading = not rows and not any(re.match(r"[-+.]*\d|#", cell) for cell in cells)
        if heading or not re.search(r"\w", line):
            continue
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError:
            cells = []
        if len(cells) != samples + 1:
            raise InputError(
                f"line {number} of {path} is not {samples + 1} numbers: give z, then each sample's dN/dz."
            )
    z, *columns = np.reshape(rows, (-1, samples + 1)).T
    return check_redshifts([(z, column) for column in columns], samples)
