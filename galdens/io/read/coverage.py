"""Files of footprints that are too fine to hold as a map: MOCs and HealSparse maps."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.files import corrupt, quietly, reading
from galdens.io.names import column_index, listing
from galdens.io.read.map_headers import frame_of
from galdens.io.read.maps import MapStream, Pixels
from galdens.io.read.positions import find_positions
from galdens.io.read.roles import Role
from galdens.io.tables.foreign import MULTI_ORDER_MAP, NOT_A_SPATIAL_MOC
from galdens.io.tables.table import Table
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.coverage import DEEPEST_ORDER, SKY, Coverage
from galdens.sphere.pixels import blocks
from galdens.survey import blanks_as_nan

_ORDER_OF_RANGES = {2: 5, 4: 13, 8: DEEPEST_ORDER}  # whose pixels a MOC's ranges count, by their bytes
_MOST_PIXELS = 2**33  # of a HealSparse map, which take some minutes
_PIXELS_AT_A_TIME = 2**24
_BYTES_A_PIXEL = 48  # while a coverage pixel is unpacked


def is_moc(table: Table) -> bool:
    """Whether a table is a multi-order coverage map, of the sky or of anything else."""
    packed = table.card("ORDERING") in ("NUNIQ", "RANGE", "RANGE29")
    return packed or [name.upper() for name in table.names] == ["UNIQ"] or _has_other_dimensions(table)


def refuse_multi_order_map(table: Table) -> None:
    """Such a map has the cells of a MOC, and a value in each."""
    has_cells = table.card("ORDERING") == "NUNIQ" or table.names[:1] in (["UNIQ"], ["uniq"])
    if has_cells and len(table.names) > 1 and not find_positions(table.names, None):
        raise InputError(f"{table.label} is {MULTI_ORDER_MAP}.")


def read_moc(table: Table) -> Coverage:
    """The sky that a MOC covers."""
    refuse_multi_order_map(table)
    if _has_other_dimensions(table) or len(table.names) > 1:
        raise InputError(f"{table.label} is {NOT_A_SPATIAL_MOC}.")
    stored = np.concatenate([np.empty(0, np.int16), *(block.ravel() for _, (block,) in table.blocks([0]))])
    as_ranges = table.card("ORDERING").startswith("RANGE")
    if stored.dtype.kind not in "iu" or (as_ranges and stored.size % 2):
        raise corrupt(table.label, "its cells are not whole")

    if as_ranges:
        order = _ORDER_OF_RANGES.get(stored.itemsize, DEEPEST_ORDER)
        ranges = stored.astype(np.int64).reshape(-1, 2) << (2 * (DEEPEST_ORDER - order))
    else:
        ranges = _ranges_of_cells(stored.astype(np.int64))
    starts, ends = ranges.T
    if not np.all((starts >= 0) & (starts < ends) & (ends <= SKY)):
        raise corrupt(table.label, "it lists cells that the sky does not have")
    return Coverage.union(ranges)


def _has_other_dimensions(table: Table) -> bool:
    """MOC 2.0 names its dimensions in MOCDIM. The drafts before it used MOC, or only a TIMESYS."""
    if table.card("MOCDIM"):
        return table.card("MOCDIM") != "SPACE"
    packed = table.card("ORDERING") in ("NUNIQ", "RANGE", "RANGE29")
    return "TIME" in table.card("MOC") or (packed and not table.card("MOC") and bool(table.card("TIMESYS")))


def _ranges_of_cells(unique: NDArray[np.int64]) -> NDArray[np.int64]:
    """The ranges (n, 2) of cells that are numbered 4 · 4^order + pixel."""
    order = np.searchsorted(4 ** np.arange(2, DEEPEST_ORDER + 2), unique, "right")
    pixels = unique - 4 * 4**order
    return np.stack([pixels, pixels + 1], axis=1) << (2 * (DEEPEST_ORDER - order))[:, None]


def is_healsparse(table: Table) -> bool:
    """Whether a table is part of a HealSparse map, in FITS, HDF5, Parquet or memory."""
    return (
        table.card("PIXTYPE") == "HEALSPARSE"
        or "NSIDE_SPARSE" in table.cards
        or hasattr(table.array, "nside_sparse")
        or os.path.isfile(os.path.join(table.label, "_coverage.parquet"))
    )


def read_healsparse(table: Table, role: Role) -> MapStream:
    """A HealSparse map, of which a few coverage pixels are held at a time."""
    from healsparse import HealSparseCoverage

    path = table.label
    with reading(path), quietly():
        coverage = HealSparseCoverage.read(path) if table.array is None else table.array
        cells = np.flatnonzero(coverage.coverage_mask)
        nside = int(coverage.nside_sparse)
        cell_size = (nside // int(coverage.nside_coverage)) ** 2
    if cells.size * cell_size > _MOST_PIXELS:
        raise InputError(
            f"{path} claims {cells.size * cell_size:.2g} pixels: check its NSIDE, or degrade it."
        )
    check_fits_in_memory(_BYTES_A_PIXEL * cell_size, f"a coverage pixel of {path}", "degrade the map")

    def read() -> Pixels:
        step = _PIXELS_AT_A_TIME // cell_size if table.array is None else cells.size
        field = None
        for some in blocks(cells.size, step):
            with reading(path), quietly():
                part = _read_cells(table, coverage, cells[some])
            if part.is_wide_mask_map:
                raise InputError(
                    f"{path} is a wide mask of bit flags: save a boolean map of the good pixels."
                )
            if part.dtype.names:
                field = field or _field(part.dtype.names, part.primary, role, path)
                part = part[field]
            elif role.column:
                raise InputError(f"{path} has no fields such as {listing([role.column])}: drop the option.")
            for pixels in part.iter_valid_pixels_by_covpix():
                yield pixels, blanks_as_nan(part.get_values_pix(pixels), path)

    frame = frame_of(table, role) or "equatorial"
    return MapStream(path, nside, frame, True, read, f"HealSparse map, nside {nside}", sparse=True)


def _read_cells(table: Table, coverage: Any, cells: NDArray[np.int64]) -> Any:
    """The part of a HealSparse map that lies in these coverage pixels."""
    from astropy.io import fits
    from healsparse import HealSparseMap

    if table.array is not None:
        return table.array
    if table.kind != "FITS table" or not fits.getheader(table.label, "SPARSE").get("BZERO"):
        return HealSparseMap.read(table.label, pixels=cells.tolist())

    # FITS stores unsigned integers with an offset, and healsparse maps the file into memory, which astropy
    # refuses for those. A pixel's place in the data is its number plus the entry of its coverage pixel.
    size = coverage.nfine_per_cov
    with fits.open(table.label, memmap=False) as file:
        image = file["SPARSE"]
        part = HealSparseMap.make_empty(
            coverage.nside_coverage,
            coverage.nside_sparse,
            image.section[:1].dtype.newbyteorder("="),
            sentinel=image.header["SENTINEL"],
            cov_pixels=cells,
        )
        for cell in cells:
            start = cell * size + coverage[cell]
            values = (
                image.section[start // size] if len(image.shape) == 2 else image.section[start : start + size]
            )
            part[cell * size + np.arange(size)] = values.astype(part.dtype)
    return part


def _field(fields: Sequence[str], primary: str, role: Role, path: str) -> str:
    """The field of a map of records that is asked for, else one named for the role, else the primary one."""
    if role.column:
        return fields[column_index(role.column, fields, path)]
    likely = role.likely(fields)
    if likely:
        return fields[likely[0]]
    if len(fields) > 1 and not role.is_mask:  # a mask's values are checked, and its primary field says where
        warn(
            f"{path} has the fields {listing(fields)}, and its primary one, {primary!r}, is read: to be sure "
            f"of the right one, {role.how_to_choose('column')}."
        )
    return primary
