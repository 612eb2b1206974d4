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
from galdens.io.tables.layout import Positions
from galdens.io.tables.table import Table, from_columns
from galdens.io.tables.text import from_text
from galdens.io.tables.votable import from_votable

_MOC = rb'((#|//|```).*\n)*\s*(\{\s*"\d[\s\S]*|s?\d+/[-\d\s,/]*)'  # as JSON, or as ASCII
_FOREIGN = {
    rb"(?i)<!doctype html|<html": "a web page, not data: download the file itself",
    rb"ARROW1|SQLite format|#ASDF|\xd0\xcf\x11\xe0": "Feather, SQLite, ASDF or Excel: save it as CSV",
    rb"\d+ polygons": "a mangle mask: give its randoms, or convert it to HEALPix",
}


def is_table(source: object) -> bool:
    """Whether this is a path, or a table in memory, and not an array of numbers."""
    records = getattr(getattr(source, "dtype", None), "names", None)
    return not hasattr(source, "nside_sparse") and (
        isinstance(source, str | os.PathLike | dict)
        or bool(records)
        or not {"columns", "to_depth29_ranges"}.isdisjoint(dir(source))
    )


def parquet_parts(folder: Path) -> list[Path]:
    """The Parquet files under a folder, but for hidden ones, whose names start with "." or "_"."""
    files = (
        part for part in folder.rglob("*") if part.suffix in (".parquet", ".parq", ".pq") and part.is_file()
    )
    return sorted(part for part in files if not re.search(r"/[._]", f"/{part.relative_to(folder)}"))


def open_table(
    source: Any, label: str, positions: Positions, choose: Callable[[Mapping[Any, Table]], Table]
) -> Table:
    """A file, a folder of Parquet parts, or what is in memory, which `label` then names.

    `choose` picks among the tables of a FITS or HDF5 file.
    """
    if not isinstance(source, str | os.PathLike):
        if not is_table(source):
            return replace(from_columns(label, "array", []), array=source)
        try:
            return from_memory(source, label)
        except Exception as error:  # the libraries have no common type of error
            raise InputError(
                f"{label} is a {type(source).__name__} that makes no table: give an astropy table, a pandas "
                "frame, or a dict of columns of one length."
            ) from error
    if os.path.isdir(folder := Path(os.path.expanduser(source))):
        if not (parts := parquet_parts(folder)):
            raise InputError(f"{source} is a folder with no Parquet parts: give its files.")
        return from_parquet(str(folder), parts)
    with open_bytes(path := existing_file(source)) as stream:
        start = stream.read(4096)
    markup = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, markup):
            raise InputError(f"{path} is {what}.")
    with reading(path):
        if start.startswith((b"SIMPLE  =", b"\x89HDF")):
            return choose(fits_tables(path) if start.startswith(b"S") else hdf5_tables(path, positions))
        if start.startswith(b"\x93NUMPY"):
            return open_table(load_npy(path), str(path), positions, choose)
        if re.fullmatch(_MOC, markup):
            return from_moc_text(path)
        if start.startswith(b"PAR1"):
            return from_parquet(str(path), [path])
        return (
            from_votable(path) if markup.startswith((b"<?xml", b"<VOTABLE")) else from_text(path, positions)
        )
