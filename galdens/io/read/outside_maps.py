"""`read_map`: a file of an outside map, and those of its masks, as a `SkyMap`."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import warn
from galdens.io.names import listing, plain
from galdens.io.read.beams import read_beam
from galdens.io.read.harmonics import holds_harmonics, read_harmonics
from galdens.io.read.map_headers import frame_of, says_mock
from galdens.io.read.maps import MapStream
from galdens.io.read.masks import MaskSource, each_mask, read_masks
from galdens.io.read.roles import MASK, Role, checked_frame, checked_ordering, mask_columns, refuse_options
from galdens.io.read.sources import as_map, open_source
from galdens.io.tables import is_table
from galdens.io.tables.table import Table
from galdens.runtime.memory import check_fits_in_memory
from galdens.skymap import (
    SkyMap,
    beam_window,
    check_beam,
    check_map_frame,
    check_mask_power,
    warn_of_odd_beam,
)
from galdens.sphere.masks import Footprint, Mask

# The columns that are read without `column`, as `plain` spells them.
_COLUMNS = {
    "cmb_convergence": r"kappa|convergence",
    "cmb_temperature": r"temperature|istokes|t|i",
    "generic": r"kappa|convergence|temperature|istokes|signal|values?",
}
_PLANCKS_MASKS = {"tmask": _COLUMNS["cmb_temperature"], "pmask": r"[qu](stokes|polari[sz]ation)?"}
_BYTES = 50  # a pixel, at the peak of reading and checking
_MASK_OPTIONS = ("frame", "column", "ordering", "hdu")


def read_map(
    source: Any,
    *,
    mask: Any = None,
    mask_power: float = 0,
    column: str | None = None,
    frame: str | None = None,
    quantity: str = "generic",
    beam: float | ArrayLike | os.PathLike[str] | None = None,
    pixel_window: bool = True,
    name: str = "",
    unit: str | None = None,
    ordering: str | None = None,
    hdu: int | str | None = None,
    mask_column: str | None = None,
    mask_frame: str | None = None,
    mask_ordering: str | None = None,
    mask_hdu: int | str | None = None,
) -> SkyMap:
    """Read an outside map, such as the CMB's lensing convergence, for `measure_bands`.

    Parameters
    ----------
    source : path, table or array
        A HEALPix or HealSparse map, in any format that a template may have. Or its harmonics: a file of
        `healpy.write_alm`, or a complex array in healpy's order. They have no pixel window.
    mask : path, table or array, or a list of them
        Its mask, in any format that a survey's may have, and at any resolution. Several multiply. By default
        it is the file's own mask column if it has one, and otherwise every pixel that has a value.
    mask_power : float
        The power of the mask by which the map was multiplied: 2 for ACT's κ. Of several, it is the first's.
    frame : "galactic", "equatorial" or "ecliptic"
        Needed unless the file states it.
    quantity, beam, pixel_window, name
        As in `SkyMap`. `beam` may also be a table with the column B_ℓ, or the columns ℓ and B_ℓ.
    unit : str
        By default, the one that the file states.
    column, ordering, hdu
        The map's column, its ordering ("ring" or "nested") and its extension, if the file leaves them open.
    mask_column, mask_frame, mask_ordering, mask_hdu
        The same for the mask, whose frame is the map's by default.
        With no `mask`, `mask_column` names a column of `source`.

    Examples
    --------
    >>> values = np.random.default_rng(0).normal(size=768)
    >>> read_map(values, mask=np.arange(192) >= 40, frame="galactic", name="noise")
    <SkyMap 'noise': generic, nside 8, 79.2% of the sky, frame galactic>
    """
    mask_power = check_mask_power(mask_power)
    beam = check_beam(read_beam(beam) if is_table(beam) or getattr(beam, "ndim", 1) == 2 else beam)
    names = _COLUMNS.get(str(quantity), "")
    role = Role("map", "--map-", names, checked_frame(frame), checked_ordering(ordering), column, hdu)
    mask_role = replace(
        MASK,
        prefix="--map-mask-",
        frame=checked_frame(mask_frame, "mask_frame"),
        ordering=checked_ordering(mask_ordering, "mask_ordering"),
        column=mask_column,
        hdu=mask_hdu,
    )
    sources = each_mask(mask)
    if not sources:
        options = {"frame": mask_frame, "ordering": mask_ordering, "hdu": mask_hdu}
        refuse_options("there is no --map-mask", mask_role.prefix, **options)

    table = open_source(source, role)
    if holds_harmonics(table):
        refuse_options(f"{table.label} holds harmonics", role.prefix, column=column, ordering=ordering)
        if not sources:
            refuse_options("there is no --map-mask", mask_role.prefix, column=mask_column)
        frame = check_map_frame(frame_of(table, role), table.label)
        harmonics = read_harmonics(table)
        masks = _masks(sources, mask_role, harmonics.nside_for(1))
        nside = harmonics.nside_for(max((each.nside for each in masks), default=1))
        check_fits_in_memory(
            12 * nside**2 * _BYTES, table.label, "save it and its mask at a lower resolution"
        )
        values = harmonics.at_centres(nside)
        if not isinstance(beam, np.ndarray):  # a width, which SkyMap will not see
            warn_of_odd_beam(beam, table.label)
        beam = beam_window(beam, harmonics.lmax) * harmonics.present
        pixel_window = False
        value_column = table.names[1] if table.names else ""
    else:
        stream = as_map(table, role)
        frame = check_map_frame(stream.frame, stream.label)
        nside = stream.nside
        check_fits_in_memory(12 * nside**2 * _BYTES, stream.label, "save it at a lower resolution")
        if not sources and (own := mask_column or _own_mask_column(table, stream.column)):
            sources = [source]
            mask_role = replace(mask_role, column=own, ordering=role.ordering, hdu=hdu)
        masks = _masks(sources, mask_role, nside)
        values = _values(stream)
        value_column = stream.column

    if mask_power and len(masks) > 1:  # then it holds that power of them all
        further = _weights(masks[1:], frame, nside)
        values *= further**mask_power
        weights = further * _weights(masks[:1], frame, nside, mask_power)
    else:
        weights = _weights(masks, frame, nside, mask_power or 1) if masks else None
    return SkyMap(
        values,
        weights,
        frame,
        quantity,
        mask_power=mask_power,
        beam=beam,
        pixel_window=pixel_window,
        name=name,
        unit=_stated_unit(table, value_column) if unit is None else unit,
        mock=says_mock(table),
    )


def _masks(sources: Sequence[Any], role: Role, nside: int) -> tuple[Mask, ...]:
    for_all = _MASK_OPTIONS if len(sources) > 1 else ()
    return read_masks([MaskSource(source, role, for_all=for_all) for source in sources], nside)


def _weights(masks: Sequence[Mask], frame: str, nside: int, power: float = 1) -> Any:
    """The masks on the map's pixels. A pixel holds the mean of their `power`, and this is its root."""
    if power == 1:
        return Footprint(frame, tuple(masks)).completeness(nside, whole_pixels=False)
    raised = [replace(mask, values=mask.values**power) if mask.fractional else mask for mask in masks]
    return _weights(raised, frame, nside) ** (1 / power)


def _own_mask_column(table: Table, column: str) -> str | None:
    """The mask of this column: MASK, KAPPA_MASK for KAPPA, or Planck's. Any other is named, and not used."""
    found = [name for name in mask_columns(table.names) if column and name != column]
    for name in found:
        is_named_for_it = plain(name).replace("mask", "", 1) == plain(column)
        if is_named_for_it or re.fullmatch(_PLANCKS_MASKS.get(plain(name), ""), plain(column) or "?"):
            return name
    if general := MASK.likely(found):
        return found[general[0]]
    if found:
        warn(
            f"{table.label} has {listing(found)} beside {column!r}, and is read with no mask: if one is its "
            "mask, name it with --map-mask-column (mask_column=)."
        )
    return None


def _stated_unit(table: Table, column: str) -> str:
    """healpy and HEALPix write "unknown" where there is none."""
    unit = str(getattr(table.array, "unit", None) or table.units.get(column, "")).strip()
    return "" if plain(unit) in ("unknown", "unknownunits", "none") else unit


def _values(stream: MapStream) -> NDArray[np.float64]:
    """The whole map in RING order, with NaN where the file has no value."""
    values = np.full(12 * stream.nside**2, np.nan)
    for pixels, block in stream.blocks():
        values[pixels] = block
    return values
