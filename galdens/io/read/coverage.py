"""Footprints that are too fine to hold as a map: MOCs and HealSparse maps."""

import os

import numpy as np

from galdens.errors import InputError
from galdens.io.files import corrupt, quietly, reading
from galdens.io.names import column_index, listing
from galdens.io.read.maps import MapStream, Pixels, Role, frame_of
from galdens.io.tables.table import Table
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.masks import SKY, Coverage
from galdens.sphere.pixels import blocks
from galdens.survey import blanks_as_nan


def is_moc(table: Table) -> bool:
    """Whether a table is a multi-order coverage map, in either packing."""
    return table.card("ORDERING")[1] in ("NUNIQ", "RANGE") or [*map(str.upper, table.names)] == ["UNIQ"]


def read_moc(table: Table) -> Coverage:
    """The sky that a MOC covers."""
    if table.card("MOCDIM")[1] not in ("", "SPACE") or len(table.names) > 1:
        raise InputError(f"{table.label} holds more than a footprint: save its spatial MOC alone.")
    stored = np.concatenate([np.empty(0, np.int16), *(block.ravel() for _, (block,) in table.blocks([0]))])
    if stored.dtype.kind not in "iu" or (table.card("ORDERING")[1] == "RANGE" and stored.size % 2):
        raise corrupt(table.label, "its cells are not whole")
    if table.card("ORDERING")[1] == "RANGE":  # narrow integers count the pixels of order 5 or 13
        ranges = stored.astype(np.int64).reshape(-1, 2) << {2: 48, 4: 32}.get(stored.itemsize, 0)
    else:
        order = np.searchsorted(4 ** np.arange(2, 31), stored := stored.astype(np.int64), "right")
        ranges = ((stored - 4 * 4**order)[:, None] + [0, 1]) << (2 * (29 - order))[:, None]
    if not np.all((ranges[:, 0] >= 0) & (ranges[:, 0] < ranges[:, 1]) & (ranges[:, 1] <= SKY)):
        raise corrupt(table.label, "it lists cells that the sky does not have")
    return Coverage.union(ranges)


def is_healsparse(table: Table) -> bool:
    """Whether a table is part of a HealSparse map, in FITS, HDF5 or Parquet."""
    stated = table.card("PIXTYPE")[1] == "HEALSPARSE" or "NSIDE_SPARSE" in table.cards
    stated |= hasattr(table.array, "nside_sparse")
    return stated or os.path.isfile(os.path.join(table.label, "_coverage.parquet"))


def read_healsparse(table: Table, role: Role) -> MapStream:
    """A HealSparse map, of which a few coverage pixels are held at a time."""
    from healsparse import HealSparseCoverage, HealSparseMap

    path, on_disk = table.label, table.array is None
    with reading(path), quietly():
        coverage = HealSparseCoverage.read(path) if on_disk else table.array
        cells = np.flatnonzero(coverage.coverage_mask)
        size = int(coverage.nside_sparse // coverage.nside_coverage) ** 2
    if cells.size * size > 2**33:
        raise InputError(f"{path} claims {cells.size * size:.2g} pixels: check its NSIDE, or degrade it.")
    check_fits_in_memory(48 * size, f"a coverage pixel of {path}", "degrade the map")

    def stream() -> Pixels:
        for some in blocks(cells.size, 2**24 // size if on_disk else cells.size):
            with reading(path), quietly():
                part = HealSparseMap.read(path, pixels=cells[some].tolist()) if on_disk else table.array
            if part.is_wide_mask_map:
                raise InputError(
                    f"{path} is a wide mask of bit flags: save a boolean map of the good pixels."
                )
            if fields := part.dtype.names:
                likely = [fields[number] for number in role.likely(fields)]
                part = part[fields[column_index(role.column or [*likely, part.primary][0], fields, path)]]
            elif role.column:
                raise InputError(f"{path} has no fields such as {listing([role.column])}: drop the option.")
            for pixels in part.iter_valid_pixels_by_covpix():
                yield pixels, blanks_as_nan(part.get_values_pix(pixels), path)

    nside, frame = int(coverage.nside_sparse), frame_of(table, role) or "equatorial"
    return MapStream(path, nside, frame, True, stream, f"HealSparse map, nside {nside}", sparse=True)
