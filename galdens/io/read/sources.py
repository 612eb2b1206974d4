"""What kind of input a source is, judged by its content."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from galdens.errors import InputError, check_choice
from galdens.io.names import frame_named, listing, plain
from galdens.io.read import coverage, maps
from galdens.io.read.catalogues import Catalogue
from galdens.io.read.maps import MapStream, Role
from galdens.io.read.positions import choose_pair, find_positions
from galdens.io.tables import is_table, open_table
from galdens.io.tables.table import Table, from_columns
from galdens.survey import FRAMES, blanks_as_nan


def each(sources: Any) -> list[Any]:
    """The files or tables of a list, or else the one source."""
    several = isinstance(sources, list | tuple) and sources and all(map(is_table, sources))
    return list(sources) if several else [] if sources is None else [sources]


def name_of(source: Any) -> str:
    """What the notes call a source."""
    if not isinstance(source, str | os.PathLike):
        return "table" if is_table(source) else "array"
    return Path(source).name.encode("utf-8", "replace").decode()


def refuse_options(reason: str, prefix: str = "--", **options: object) -> None:
    """An option that would do nothing is a misunderstanding."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{prefix}{name.replace('_', '-')} does not apply, as {reason}: drop it.")


def open_source(source: Any, role: Role) -> Table:
    """The table in a source that suits this role."""

    def keys(names: Sequence[str]) -> Sequence[int]:
        if role.columns and role.noun != "randoms":  # whose columns may be named otherwise
            return find_positions(names, role.columns)
        chosen = [n for n, name in enumerate(names) if role.column and plain(name) == plain(role.column)]
        positions = find_positions(names, role.columns) or find_positions(names, None)
        return positions or maps.index_columns(names)[:1] or chosen

    def keys_or_values(names: Sequence[str]) -> Sequence[int]:
        alone = len(names) == 1 and not role.columns and (names[0] == "col1" or role.likely(names))
        return [0] if alone else keys(names)

    def choose(found: Mapping[Any, Table]) -> Table:
        if not found:
            raise InputError(
                f"{source} holds no table: it is an image, or truncated. Give a HEALPix map or a table."
            )
        named = {key: f"{key} {table.card('EXTNAME')[1]}".strip() for key, table in found.items()}
        likely = [table for table in found.values() if coverage.is_healsparse(table)][:1]
        if role.hdu is not None and not likely:
            wanted = str(role.hdu).upper().strip("/")
            titles = {key: (str(key).upper().strip("/"), t.cards.get("EXTNAME")) for key, t in found.items()}
            likely = [found[key] for key in found if wanted in titles[key]]
        elif not likely:
            likely = [t for t in found.values() if _says_map(t) or keys(t.names)] or [*found.values()]
        if len(likely) != 1:
            raise InputError(
                f"{source} has the tables {', '.join([*named.values()][:12])}: {role.choose('hdu')}."
            )
        return likely[0]

    table = open_table(source, f"the {role.noun} {name_of(source)}", keys_or_values, choose)
    if table.kind not in ("FITS table", "HDF5"):
        refuse_options(f"{table.label} is not FITS or HDF5", role.prefix, hdu=role.hdu)
    return table


def interpret(table: Table, role: Role, frame: str | None = None) -> MapStream | Catalogue:
    """A map, or else a catalogue, with its positions in `frame` if it has those."""
    if coverage.is_moc(table):
        raise InputError(f"{table.label} is a MOC, which holds only a footprint: give it as --mask.")
    if coverage.is_healsparse(table):
        return coverage.read_healsparse(table, role)
    if table.array is not None:
        refuse_options(f"{table.label} is one array", role.prefix, column=role.column)
        if not role.nside:
            return maps.map_from_array(table.array, table.label, role)
        listed = list(table.array) if isinstance(table.array, set) else table.array
        table = from_columns(table.label, "array", [("array", blanks_as_nan(listed, table.label).ravel())])
    if role.noun == "randoms" and not find_positions(table.names, role.columns):
        role = replace(role, columns=None)
    positions, indexed = find_positions(table.names, role.columns), maps.index_columns(table.names)
    if positions:
        is_map = bool(table.card("PIXTYPE")[1] and maps.has_map_length(table))
        is_map |= bool(indexed and _says_map(table) and (role.column or table.card("INDXSCHM")[1]))
    else:
        whole = table.kind in ("FITS table", "HDF5") and maps.has_map_length(table)
        lone = len(table.names) == 1 and (role.noun != "counts" or maps.has_map_length(table))
        valued = indexed and (len(table.names) < 3 or role.column or role.likely(table.names))
        is_map = not role.columns and bool(_says_map(table) or whole or lone or valued)
    if is_map:
        return maps.map_from_table(table, role, positions)
    if role.noun == "mask" and not positions:
        raise InputError(
            f"{table.label} is no map or list of pixels, with its columns {listing(table.names, 4)}: give "
            "one pixel number a line, or a header that names the columns PIXEL and MASK."
        )
    pair = choose_pair(table, frame, role.columns)
    own_unit = role.noun == "randoms" and table.units.get(table.names[pair.columns[0]])
    catalogue = Catalogue(table, pair, None if own_unit else role.unit)
    return maps.map_from_centres(catalogue, role) or catalogue


def open_map(source: Any, role: Role) -> MapStream:
    """A source that can only be a map."""
    if not isinstance(sky := interpret(open_source(source, role), role), MapStream):
        raise InputError(f"{sky.label} is a catalogue: give a HEALPix map.")
    return sky


def open_scalar_map(
    source: Any,
    noun: str = "map",
    prefix: str = "--map-",
    *,
    names: str = "",
    frame: str | None = None,
    ordering: str | None = None,
    column: str | None = None,
    hdu: int | str | None = None,
) -> MapStream:
    """Open a HEALPix or HealSparse map of any quantity, from a file, a table or an array.

    The keywords say what the file does not. The map's `frame` is None if neither states it. Messages call
    the map `noun`, and name its options as `prefix` and a keyword. Of several columns, one whose name
    (in lower case, without punctuation) matches the regular expression `names` is read without `column`.
    """
    role = Role(noun, prefix, names, checked_frame(frame), checked_ordering(ordering), column, hdu)
    return open_map(source, role)


def checked_frame(frame: Any, name: str = "frame") -> str | None:
    """The frame that an option names, in any spelling."""
    if frame is None:
        return None
    return frame_named(str(frame)) or check_choice(name, frame, FRAMES)


def checked_ordering(ordering: Any, name: str = "ordering") -> str | None:
    """The ordering that an option names, in any spelling."""
    if ordering is None:
        return None
    return maps.ORDERINGS.get(str(ordering).upper()) or check_choice(name, ordering, ("ring", "nested"))


def stated_nside(source: Any, hdu: int | str | None) -> int | None:
    """The resolution in a map's header, if there is one. It gives a run's size at once."""
    table = open_source(source, replace(maps.COUNTS, hdu=hdu))
    card = table.card("NSIDE")[1]
    return int(card) if card.isdecimal() and table.card("PIXTYPE")[1] == "HEALPIX" else None


def _says_map(table: Table) -> bool:
    return bool(table.card("PIXTYPE", "ORDERING", "NSIDE", "HPXNSIDE")[1])
