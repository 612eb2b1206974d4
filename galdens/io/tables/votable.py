"""VOTables. Rows written as XML are streamed, and binary ones are left to astropy."""

import io
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from xml.etree.ElementTree import Element, iterparse

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.files import corrupt, open_bytes, open_text, quietly
from galdens.io.tables.table import Table, as_cards, filled, numbered
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.pixels import CHUNK

_TEXT_COST = 64  # a cell held as text takes about this many times the memory of a number
_BINARY_COST = 4  # astropy's memory, over the size of the file
_HARMLESS_CLAIM = 2**16  # a declared size below it is believed, even of a shorter file


def from_votable(path: Path) -> Table:
    """A VOTable of one table."""
    file = _VOTable(path)
    names = [field.get("name") or field.get("ID") or "" for field in file.fields]
    coordinate_systems = {
        each.get("ID"): f"{each.get('system', '')} equinox {each.get('equinox', '')}"
        for each in file.head["COOSYS"]
    }
    units, systems = {}, {}
    for name, field in zip(names, file.fields, strict=True):
        units[name] = field.get("unit", "")
        systems[name] = coordinate_systems.get(field.get("ref", ""), "")

    cards = {}
    if len(coordinate_systems) == 1:
        (cards["RADESYS"],) = coordinate_systems.values()
    for each in (*file.head["INFO"], *file.head["PARAM"]):
        cards[each.get("name", "")] = each.get("value", "")
    read = file.binary_rows if file.is_binary else file.xml_rows
    return Table(str(path), "VOTable", names, numbered(read), units, as_cards(cards), systems)


class _VOTable:
    """A file, and the elements that stand before its first row."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.head: dict[str, list[Element]] = {
            tag: [] for tag in ("TABLE", "COOSYS", "FIELD", "PARAM", "INFO")
        }
        for event, tag, element in self._elements():
            if tag in ("TABLEDATA", "STREAM"):
                break
            if event == "start" and tag in self.head:
                self.head[tag].append(element)
        else:
            raise InputError(f"{path} is a VOTable with no rows: export the catalogue again.")
        if element.get("href"):
            raise InputError(f"{path} points to data elsewhere: save the table with its rows in one file.")
        self.fields = self.head["FIELD"]
        self.is_binary = tag == "STREAM"

    def xml_rows(self, columns: Sequence[int]) -> Iterator[list[NDArray]]:
        """Blocks of these columns, as text."""
        nulls = [_null_of(field) for field in self.fields]
        rows: list[list[str]] = []
        tables = 0
        body = Element("")
        for event, tag, element in self._elements():
            if event == "start" and tag == "TABLEDATA":
                body = element
            elif event == "start" and tag == "TABLE":
                tables += 1
                if tables > 1:
                    raise self._several_tables()
            elif event == "end" and tag == "TR":
                if len(element) != len(self.fields):
                    raise corrupt(self.path, f"a row has {len(element)} of {len(self.fields)} cells")
                cells = ((element[column].text or "", nulls[column]) for column in columns)
                rows.append(["" if text.strip() == null else text for text, null in cells])
                body.clear()  # so that memory stays level
            if rows and (len(rows) >= CHUNK // _TEXT_COST or tag == "TABLEDATA"):
                yield list(np.array(rows, object).T)
                rows = []

    def binary_rows(self, columns: Sequence[int]) -> Iterator[list[NDArray]]:
        """These columns, in one block."""
        names = self._records.dtype.names or ()
        yield [filled(self._records[names[column]]) for column in columns]

    @cached_property
    def _records(self) -> NDArray:
        from astropy.io.votable import parse

        described = (*self.fields, *self.head["TABLE"])
        claims = " ".join(each.get("arraysize") or each.get("nrows", "") for each in described)
        with open_bytes(self.path) as stream, quietly():
            size = stream.seek(0, io.SEEK_END)
            if max(map(int, re.findall(r"\d+", claims)), default=0) > max(size, _HARMLESS_CLAIM):
                raise corrupt(self.path, "its header claims an absurd size")
            remedy = "save it as FITS, which is read in blocks"
            check_fits_in_memory(_BINARY_COST * size, str(self.path), remedy)
            stream.seek(0)
            table, *others = parse(stream.read, verify="ignore").iter_tables()
        if others:
            raise self._several_tables()
        return table.array

    def _elements(self) -> Iterator[tuple[str, str, Element]]:
        """The start and the end of each element, with its tag less the namespace."""
        with open_text(self.path) as text:
            for event, element in iterparse(text, ("start", "end")):
                yield event, element.tag.rpartition("}")[2], element

    def _several_tables(self) -> InputError:
        return InputError(f"{self.path} holds several tables: save the catalogue alone.")


def _null_of(field: Element) -> str | None:
    return next((each.get("null") for each in field if each.tag.endswith("VALUES")), None)
