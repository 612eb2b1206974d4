"""Catalogue files of any format, seen alike: column names, units, and blocks of rows."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, iterparse

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.files import corrupt, open_bytes, quietly
from galdens.io.fits_tables import FitsTable
from galdens.io.limits import check_fits_in_memory
from galdens.io.pixels import CHUNK

Block = tuple[NDArray[np.int64], list[NDArray]]


@dataclass(frozen=True)
class Table:
    """A table that is read a block at a time.

    `blocks(columns)` yields the number of each row, as the user would count it, and those columns, as
    numbers or as text. `equinox` is whatever the file says of its equatorial system.
    """

    label: str
    kind: str
    names: list[str]
    units: list[str]
    blocks: Callable[[Sequence[int]], Iterator[Block]]
    equinox: str = ""
    row_word: str = "row"


def from_fits(table: FitsTable) -> Table:
    """A FITS binary or ASCII table."""

    def blocks(columns: Sequence[int]) -> Iterator[Block]:
        if len({table.length(column) for column in columns}) > 1:
            raise InputError(
                f"the position columns of {table.path} differ in shape: name others with --columns."
            )
        return _numbered(table.blocks(columns))

    units = [str(table.header.get(f"TUNIT{index + 1}") or "") for index in range(len(table.names))]
    equinox = " ".join(table.card(key) for key in ("RADESYS", "RADECSYS", "EQUINOX"))
    return Table(str(table.path), "FITS table", table.names, units, blocks, equinox)


def from_parquet(path: Path) -> Table:
    """A Parquet file, with the units that astropy or a field's metadata give."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    with open_bytes(path) as stream:
        schema = ParquetFile(stream).schema_arrow
        stated = astropy_units((schema.metadata or {}).get(b"table_meta_yaml", b"").decode().splitlines())
        units = [
            stated.get(field.name) or (field.metadata or {}).get(b"unit", b"").decode() for field in schema
        ]

    def batches(columns: Sequence[int]) -> Iterator[list[NDArray]]:
        names = [schema.names[column] for column in columns]
        with open_bytes(path) as stream:
            file = ParquetFile(stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)
            for batch in file.iter_batches(CHUNK, columns=names, use_threads=False):
                arrays = (batch[name] for name in names)
                yield [
                    (array.cast(pa.float64()) if pa.types.is_decimal(array.type) else array).to_numpy(False)
                    for array in arrays
                ]

    return Table(str(path), "Parquet", schema.names, units, lambda columns: _numbered(batches(columns)))


def astropy_units(yaml_lines: Sequence[str]) -> dict[str, str]:
    """The unit of each column in the header that astropy writes to ECSV and Parquet files."""
    if not yaml_lines:
        return {}
    from astropy.table.meta import get_header_from_yaml

    with quietly():
        return {
            column["name"]: str(column.get("unit") or "")
            for column in get_header_from_yaml(yaml_lines)["datatype"]
        }


def from_votable(path: Path) -> Table:
    """A VOTable of one table. Rows written as XML are streamed; binary ones are left to astropy."""
    fields, systems, claimed, encoding = [], {}, 0, ""
    for event, tag, element in _elements(path):
        if event == "end":
            continue
        if tag == "TABLE":
            claimed = int(element.get("nrows", 0))
        elif tag == "COOSYS":
            systems[element.get("ID")] = f"{element.get('system', '')} {element.get('equinox', '')}"
        elif tag == "FIELD":
            fields.append(element)
        elif tag == "STREAM" and element.get("href"):
            raise InputError(f"{path} points to data elsewhere: save the table with its rows in one file.")
        elif tag in ("TABLEDATA", "STREAM"):
            encoding = tag
            break
    if not encoding:
        raise InputError(f"{path} is a VOTable with no rows: export the catalogue again.")
    several = InputError(f"{path} holds several tables: save the catalogue alone.")
    nulls = [next((e.get("null") for e in field if e.tag.endswith("VALUES")), None) for field in fields]

    def xml_rows(columns: Sequence[int]) -> Iterator[list[NDArray]]:
        rows: list[list[str]] = []
        tables, parent = 0, Element("")
        for event, tag, element in _elements(path):
            if event == "start":
                tables += tag == "TABLE"
                parent = element if tag == "TABLEDATA" else parent
                if tables > 1:
                    raise several
            elif tag == "TR":
                if len(element) != len(fields):
                    raise corrupt(path, f"a row has {len(element)} of {len(fields)} cells")
                cells = ((element[column].text or "", nulls[column]) for column in columns)
                rows.append(["" if text.strip() == null else text for text, null in cells])
                parent.clear()
            if rows and (len(rows) == CHUNK // 8 or tag == "TABLEDATA"):
                yield list(np.array(rows, object).T)
                rows = []

    def binary_rows(columns: Sequence[int]) -> Iterator[list[NDArray]]:
        from astropy.io.votable import parse

        with open_bytes(path) as stream, quietly():
            size = stream.seek(0, 2)
            widths = [int(n) for field in fields for n in re.findall(r"\d+", field.get("arraysize", ""))]
            if max([claimed, *widths]) > max(size, 2**16):
                raise corrupt(path, "its header claims an absurd size")
            check_fits_in_memory(4 * size, str(path), "save it as FITS or Parquet, which are read in blocks")
            stream.seek(0)
            table, *others = parse(stream.read, verify="ignore").iter_tables()
            if others:
                raise several
            arrays = [table.array[table.array.dtype.names[column]] for column in columns]
        yield [
            np.where(array.mask, "" if array.dtype.kind in "OSU" else np.nan, array.data) for array in arrays
        ]

    names = [field.get("name") or field.get("ID") or "" for field in fields]
    units = [field.get("unit", "") for field in fields]
    read = xml_rows if encoding == "TABLEDATA" else binary_rows
    equinox = " ".join(systems.values()) if len(systems) == 1 else ""
    return Table(str(path), "VOTable", names, units, lambda columns: _numbered(read(columns)), equinox)


def _elements(path: Path) -> Iterator[tuple[str, str, Element]]:
    with open_bytes(path) as stream:
        for event, element in iterparse(stream, ("start", "end")):
            yield event, element.tag.rpartition("}")[2], element


def _numbered(blocks: Iterator[list[NDArray]]) -> Iterator[Block]:
    first = 1
    for columns in blocks:
        yield first + np.arange(len(columns[0])), columns
        first += len(columns[0])
