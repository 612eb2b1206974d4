"""From bytes to tables. A file's content decides its format, not its name."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from galdens.errors import InputError
from galdens.io.files import existing_file, open_bytes, reading
from galdens.io.tables.binary import from_memory, from_moc_text, from_parquet, hdf5_tables, load_npy
from galdens.io.tables.fits import fits_tables
from galdens.io.tables.foreign import refuse_foreign
from galdens.io.tables.layout import Positions
from galdens.io.tables.table import Table, from_columns
from galdens.io.tables.text import from_text
from galdens.io.tables.votable import from_votable

Choose = Callable[[Mapping[Any, Table]], Table]

_FIRST_BYTES = 4096  # by which a format is told
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"
_MOC_AS_TEXT = re.compile(
    rb"""((\#|//|```).*\n)* \s*
    ( \{ \s* "\d [\s\S]*        # JSON: {"3": [1, 2]}
    | s? \d+ / [-\d\s,/]*       # ASCII: 3/1-2 4/9
    )""",
    re.VERBOSE,
)


def is_table(source: object) -> bool:
    """Whether this is a path, or a table or a MOC in memory, and not an array of numbers."""
    if hasattr(source, "nside_sparse"):  # a HealSparse map, which may hold records
        return False
    if isinstance(source, str | os.PathLike | dict):
        return True
    records = getattr(getattr(source, "dtype", None), "names", None)
    return bool(records) or not {"columns", "to_depth29_ranges"}.isdisjoint(dir(source))


def parquet_parts(folder: Path) -> list[Path]:
    """The Parquet files under a folder, but for hidden ones, whose names start with "." or "_"."""
    files = (
        part for part in folder.rglob("*") if part.suffix in (".parquet", ".parq", ".pq") and part.is_file()
    )
    return sorted(part for part in files if not re.search(r"/[._]", f"/{part.relative_to(folder)}"))


def open_table(source: Any, label: str, positions: Positions, choose: Choose) -> Table:
    """A file, a folder of Parquet parts, or what is in memory, which `label` then names.

    `positions` finds the key columns among some names, which tells a header from a title. `choose` picks
    among the tables of a FITS or HDF5 file.
    """
    if not isinstance(source, str | os.PathLike):
        return _in_memory(source, label)
    folder = Path(os.path.expanduser(source))
    if not os.path.isdir(folder):
        return _in_file(existing_file(source), positions, choose)
    parts = parquet_parts(folder)
    if not parts:
        raise InputError(f"{source} is a folder with no Parquet parts: give its files.")
    return from_parquet(str(folder), parts)


def _in_memory(source: Any, label: str) -> Table:
    if not is_table(source):
        return replace(from_columns(label, "array", []), array=source)
    try:
        return from_memory(source, label)
    except Exception as error:  # the libraries have no common type of error
        raise InputError(
            f"{label} is a {type(source).__name__} that makes no table: give an astropy table, a pandas "
            "frame, or a dict of columns of one length."
        ) from error


def _in_file(path: Path, positions: Positions, choose: Choose) -> Table:
    with open_bytes(path) as stream:
        start = stream.read(_FIRST_BYTES)
    as_text = start.replace(b"\0", b"").lstrip(_BYTE_ORDER_MARKS + b" \t\r\n")  # of any Unicode encoding
    refuse_foreign(path, as_text)
    with reading(path):
        if start.startswith(b"SIMPLE  ="):
            return choose(fits_tables(path))
        if start.startswith(b"\x89HDF"):
            return choose(hdf5_tables(path, positions))
        if start.startswith(b"\x93NUMPY"):
            return _in_memory(load_npy(path), str(path))
        if start.startswith(b"PAR1"):
            return from_parquet(str(path), [path])
        if _MOC_AS_TEXT.fullmatch(as_text):
            return from_moc_text(path)
        if as_text.startswith((b"<?xml", b"<VOTABLE")):
            return from_votable(path)
        return from_text(path, positions)
