"""What kind of input a file is, judged by its content."""

import os
from pathlib import Path

from numpy.typing import ArrayLike

from galdens.errors import InputError
from galdens.io import maps, tables
from galdens.io.files import existing_file, open_bytes, reading
from galdens.io.fits_tables import FitsTable, fits_tables
from galdens.io.text_layout import Positions
from galdens.io.text_tables import from_text

Source = str | os.PathLike[str] | ArrayLike
_FITS = b"SIMPLE  ="


def open_source(
    source: Source,
    role: maps.Role,
    frame: str | None,
    ordering: str | None,
    column: str | None,
    hdu: int | str | None,
    positions: Positions | None,
) -> maps.SkyMap | tables.Table:
    """A map or, if `positions` is given, perhaps a catalogue."""
    prefix = role.prefix.lstrip("-")
    if not isinstance(source, str | os.PathLike):
        label = "the counts array" if positions else "the mask array"
        refuse_options(f"{label} is not FITS", **{f"{prefix}column": column, f"{prefix}hdu": hdu})
        return maps.map_from_array(source, label, role, frame, ordering)
    path = existing_file(source)
    with open_bytes(path) as stream:
        start = stream.read(4096)
    with reading(path):
        if start.startswith(_FITS):
            table = _choose_table(path, role, hdu, positions)
            if positions and _is_catalogue(table, positions):
                return tables.from_fits(table)
            return maps.map_from_fits(table, role, frame, ordering, column)
        refuse_options(f"{path} is not FITS", **{f"{prefix}hdu": hdu})
        if start.startswith(b"\x93NUMPY"):
            refuse_options(f"{path} is one array", **{f"{prefix}column": column})
            return maps.map_from_array(maps.load_npy(path), str(path), role, frame, ordering)
        if positions is None:
            raise InputError(f"the mask {path} is corrupt, or is no HEALPix map: give it as FITS or .npy.")
        if start.startswith(b"PAR1"):
            return tables.from_parquet(path)
        markup = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        if markup.startswith((b"<?xml", b"<VOTABLE")):
            return tables.from_votable(path)
        if markup.lower().startswith((b"<!doctype html", b"<html")):
            raise InputError(f"{path} is a web page, not data: download the file itself.")
        return from_text(path, positions)


def stated_nside(path: str, hdu: int | str | None) -> int | None:
    """The resolution in a FITS map's header, if there is one. It gives a run's size at once."""
    with open_bytes(file := existing_file(path)) as stream:
        if stream.read(len(_FITS)) != _FITS:
            return None
    stated = [table for table in fits_tables(file) if table.card("PIXTYPE") and _is_named(table, hdu)]
    card = stated[0].card("NSIDE") if len(stated) == 1 else ""
    return int(card) if card.isdecimal() else None


def _is_named(table: FitsTable, hdu: int | str | None) -> bool:
    return hdu is None or str(hdu).upper() in (str(table.number), table.card("EXTNAME"))


def _is_catalogue(table: FitsTable, positions: Positions) -> bool:
    if maps.is_map(table):
        return not table.card("PIXTYPE") and bool(positions(table.names))
    return bool(positions(table.names)) or not maps.has_map_length(table)


def _choose_table(
    path: Path, role: maps.Role, hdu: int | str | None, positions: Positions | None
) -> FitsTable:
    found = fits_tables(path)
    if not found:
        raise InputError(
            f"{path} holds no table: it is truncated, or an image. Give a HEALPix map or a catalogue."
        )
    if hdu is not None:
        likely = [table for table in found if _is_named(table, hdu)]
    else:
        likely = [
            table for table in found if maps.is_map(table) or (positions and positions(table.names))
        ] or found
    if len(likely) != 1:
        choices = ", ".join(f"{table.number} {table.card('EXTNAME')}".strip() for table in found[:12])
        raise InputError(f"{path} has tables in the extensions {choices}: choose one with {role.prefix}hdu.")
    return likely[0]


def refuse_options(reason: str, **options: object) -> None:
    """An option that would do nothing is a misunderstanding."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} does not apply, as {reason}: drop it.")
