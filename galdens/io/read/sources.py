"""Opening a source in its role, and telling by its content what kind of input it is."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from galdens.errors import InputError
from galdens.io.names import listing, plain
from galdens.io.read.catalogues import PositionTable
from galdens.io.read.coverage import is_healsparse, is_moc, read_healsparse, refuse_multi_order_map
from galdens.io.read.harmonics import holds_harmonics
from galdens.io.read.map_headers import has_map_length, says_map
from galdens.io.read.map_tables import index_columns, lists_pixels, map_from_centres, map_from_table
from galdens.io.read.maps import MapStream, map_from_array
from galdens.io.read.positions import choose_pair, find_positions, split_name
from galdens.io.read.roles import COUNTS, Role, refuse_options
from galdens.io.tables import is_table, open_table
from galdens.io.tables.foreign import HARMONICS, MANGLE
from galdens.io.tables.table import Table, from_columns
from galdens.survey import blanks_as_nan

_MANGLE_COLUMNS = {"xcaps", "cmcaps"}
_RADIUS = re.compile(r".*radius.*|radii|rad|r|rmask|maskr|size|diam(eter)?|theta")
_BOX_EDGE = re.compile(r"(ra|dec?)(min|max|lo|hi|low|high)|(min|max)(ra|dec)")
_CIRCLES = (
    "galdens reads no list of circles. Make it a MOC, as with mocpy's MOC.from_cones, and give that as "
    "--veto if they are holes, or as --mask"
)


def name_of(source: Any) -> str:
    """What the notes call a source."""
    if isinstance(source, str | os.PathLike):
        return Path(source).name.encode("utf-8", "replace").decode()
    return "table" if is_table(source) else "array"


def open_source(source: Any, role: Role) -> Table:
    """The table in a source that suits this role."""
    label = f"the {role.noun} {name_of(source)}"
    table = open_table(source, label, partial(_keys_or_values, role), partial(_choose_table, source, role))
    if table.kind not in ("FITS table", "HDF5") and not role.shared:
        refuse_options(f"{table.label} is not FITS or HDF5", role.prefix, hdu=role.hdu)
    return table


def interpret(table: Table, role: Role) -> MapStream | PositionTable:
    """A map, or else a catalogue."""
    refuse_multi_order_map(table)
    if holds_harmonics(table):
        raise InputError(f"{table.label} is {HARMONICS}.")
    if is_moc(table):
        raise InputError(f"{table.label} is a MOC, which holds only a footprint: give it as --mask.")
    if is_healsparse(table):
        return read_healsparse(table, role)
    if table.array is not None:
        return _from_array(table, role)
    if {plain(name) for name in table.names} >= _MANGLE_COLUMNS:
        raise InputError(f"{table.label} is {MANGLE}.")

    if role.borrows_positions and not find_positions(table.names, role.columns):
        role = replace(role, columns=None)  # theirs are named otherwise than the galaxies'
    positions = find_positions(table.names, role.columns)
    if _is_map(table, role, positions):
        return map_from_table(table, role, positions)
    if role.is_mask and not positions:
        raise _no_mask(table)
    catalogue = as_catalogue(table, role)
    from_centres = map_from_centres(catalogue, role)
    if from_centres is None and role.is_mask:
        _refuse_shapes(table)
    return from_centres or catalogue


def as_catalogue(table: Table, role: Role, frame: str | None = None) -> PositionTable:
    """A table as a catalogue, with its positions in `frame` if it has those."""
    pair = choose_pair(table, frame, role.columns)
    if role.borrows_positions and table.units.get(table.names[pair.columns[0]]):
        return PositionTable(table, pair, None)  # --unit is the galaxies'
    return PositionTable(table, pair, role.unit)


def as_map(table: Table, role: Role) -> MapStream:
    """A table that can only be a map."""
    stream = interpret(table, role)
    if not isinstance(stream, MapStream):
        raise InputError(f"{stream.label} is a catalogue: give a HEALPix map.")
    return stream


def open_map(source: Any, role: Role) -> MapStream:
    """A source that can only be a map."""
    return as_map(open_source(source, role), role)


def keep_usual_frames(tables: Sequence[Table], roles: Sequence[Role]) -> Sequence[Role]:
    """MOCs and HealSparse maps are equatorial, so a frame that is given for all is meant for the others."""
    equatorial = [is_moc(table) or is_healsparse(table) for table in tables]
    if all(equatorial):
        return roles
    return [replace(role, frame=None) if own else role for role, own in zip(roles, equatorial, strict=True)]


def nside_in_header(source: Any, hdu: int | str | None) -> int | None:
    """The resolution in a map's header, if there is one. It gives a run's size at once."""
    table = open_source(source, replace(COUNTS, hdu=hdu))
    if table.card("NSIDE").isdecimal() and table.card("PIXTYPE") == "HEALPIX":
        return int(table.card("NSIDE"))
    return None


def _keys(role: Role, names: Sequence[str]) -> Sequence[int]:
    """The columns that place a row on the sky or, failing those, the one that is asked for."""
    positions = find_positions(names, role.columns)
    if role.columns and not role.borrows_positions:
        return positions
    asked_for = [n for n, name in enumerate(names) if role.column and plain(name) == plain(role.column)]
    return positions or find_positions(names, None) or index_columns(names)[:1] or asked_for


def _keys_or_values(role: Role, names: Sequence[str]) -> Sequence[int]:
    """As `_keys`, but a lone column may be the values of a full map."""
    if len(names) == 1 and not role.columns and (names[0] == "col1" or role.likely(names)):
        return [0]
    return _keys(role, names)


def _choose_table(source: Any, role: Role, found: Mapping[Any, Table]) -> Table:
    """The one to read of the tables in a FITS or HDF5 file, which are keyed by their number or their path."""
    if not found:
        raise InputError(
            f"{source} holds no table: it is an image, or truncated. Give a HEALPix map or a table."
        )
    for table in found.values():
        if is_healsparse(table):
            return table

    chosen = []
    if role.hdu is not None:
        wanted = str(role.hdu).upper().strip("/")
        chosen = [
            t for key, t in found.items() if wanted in (str(key).upper().strip("/"), t.cards.get("EXTNAME"))
        ]
    if role.hdu is None or (role.shared and not chosen):
        chosen = [table for table in found.values() if says_map(table) or _keys(role, table.names)]
        chosen = chosen or list(found.values())
    if len(chosen) > 1 and role.by_name:
        chosen = [t for key, t in found.items() if role.likely([str(key), t.card("EXTNAME"), *t.names])]
    if len(chosen) != 1:
        titles = [f"{key} {table.card('EXTNAME')}".strip() for key, table in found.items()]
        raise InputError(f"{source} has the tables {', '.join(titles[:12])}: {role.how_to_choose('hdu')}.")
    return chosen[0]


def _from_array(table: Table, role: Role) -> MapStream:
    """A full map or, if an nside is given, perhaps a list of pixels."""
    refuse_options(f"{table.label} is one array", role.prefix, column=role.column)
    if not role.nside:
        return map_from_array(table.array, table.label, role)
    values = list(table.array) if isinstance(table.array, set) else table.array
    column = from_columns(table.label, "array", [("array", blanks_as_nan(values, table.label).ravel())])
    if role.shared and not lists_pixels(column):
        return map_from_array(table.array, table.label, role)
    return map_from_table(column, role)


def _is_map(table: Table, role: Role, positions: Sequence[int]) -> bool:
    """Whether the rows are numbered pixels. A catalogue may have the cards of HEALPix and an index too."""
    indexed = bool(index_columns(table.names))
    if positions:
        full = bool(table.card("PIXTYPE")) and has_map_length(table)
        partial_map = indexed and says_map(table) and bool(role.column or table.card("INDXSCHM"))
        return full or partial_map
    if role.columns:
        return False
    if says_map(table) or (table.kind in ("FITS table", "HDF5") and has_map_length(table)):
        return True
    if len(table.names) == 1 and (not role.is_catalogue_first or has_map_length(table)):
        return True
    return indexed and bool(len(table.names) < 3 or role.column or role.likely(table.names))


def _refuse_shapes(table: Table) -> None:
    """A mask may be published as a list of circles or boxes, which looks like a catalogue."""
    for name in table.names:
        if _RADIUS.fullmatch(re.sub("arc(sec|min)$", "", split_name(name)[0])):
            raise InputError(f"{table.label} gives each position a radius, {name!r}: {_CIRCLES}.")
    if sum(bool(_BOX_EDGE.fullmatch(split_name(name)[0])) for name in table.names) >= 4:
        raise InputError(
            f"{table.label} lists boxes, which galdens does not read. Make it a MOC, as with mocpy's "
            "MOC.from_zone, and give that as --veto if they are holes, or as --mask."
        )


def _no_mask(table: Table) -> InputError:
    _refuse_shapes(table)
    message = (
        f"{table.label} is no map or list of pixels, with its columns {listing(table.names, 4)}: give one "
        "pixel number a line, or a header that names the columns PIXEL and MASK."
    )
    if len(table.names) >= 3:
        message += f" If each row is a centre and a radius: {_CIRCLES}."
    return InputError(message)
