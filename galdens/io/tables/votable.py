"""VOTables. Rows written as XML are streamed, and binary ones are left to astropy."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import Element, iterparse

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.files import corrupt, open_bytes, open_text, quietly
from galdens.io.tables.table import Table, as_cards, filled, numbered
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.pixels import CHUNK


def from_votable(path: Path) -> Table:
    """A VOTable of one table."""
    head: dict[str, list[Element]] = {tag: [] for tag in ("TABLE", "COOSYS", "FIELD", "PARAM", "INFO")}
    for event, tag, element in _elements(path):
        if tag in ("TABLEDATA", "STREAM"):
            break
        if event == "start" and tag in head:
            head[tag].append(element)
    else:
        raise InputError(f"{path} is a VOTable with no rows: export the catalogue again.")
    if element.get("href"):
        raise InputError(f"{path} points to data elsewhere: save the table with its rows in one file.")
    fields, several = head["FIELD"], InputError(f"{path} holds several tables: save the catalogue alone.")
    nulls = [next((e.get("null") for e in field if e.tag.endswith("VALUES")), None) for field in fields]

    def xml_rows(columns: Sequence[int]) -> Iterator[list[NDArray]]:
        rows: list[list[str]] = []
        tables, parent = 0, Element("")
        for event, tag, element in _elements(path):
            if event == "start":
                parent = element if tag == "TABLEDATA" else parent
                if (tables := tables + (tag == "TABLE")) > 1:
                    raise several
            elif tag == "TR":
                if len(element) != len(fields):
                    raise corrupt(path, f"a row has {len(element)} of {len(fields)} cells")
                cells = ((element[column].text or "", nulls[column]) for column in columns)
                rows.append(["" if text.strip() == null else text for text, null in cells])
                parent.clear()
            if rows and (len(rows) == max(CHUNK // 64, 1) or tag == "TABLEDATA"):
                yield list(np.array(rows, object).T)
                rows = []

    @cache
    def records() -> NDArray:
        from astropy.io.votable import parse

        with open_bytes(path) as stream, quietly():
            claims = " ".join(e.get("arraysize") or e.get("nrows", "") for e in (*fields, *head["TABLE"]))
            if max(map(int, re.findall(r"\d+", claims)), default=0) > max(stream.seek(0, 2), 2**16):
                raise corrupt(path, "its header claims an absurd size")
            check_fits_in_memory(4 * stream.seek(0, 2), str(path), "save it as FITS, which is read in blocks")
            stream.seek(0)
            table, *others = parse(stream.read, verify="ignore").iter_tables()
        if others:
            raise several
        return table.array

    def binary_rows(columns: Sequence[int]) -> Iterator[list[NDArray]]:
        yield [filled(records()[(records().dtype.names or ())[column]]) for column in columns]

    names = [field.get("name") or field.get("ID") or "" for field in fields]
    units = {name: field.get("unit", "") for name, field in zip(names, fields, strict=True)}
    stated = {e.get("ID"): f"{e.get('system', '')} equinox {e.get('equinox', '')}" for e in head["COOSYS"]}
    systems = {name: stated.get(field.get("ref", ""), "") for name, field in zip(names, fields, strict=True)}
    cards = {"RADESYS": next(iter(stated.values()))} if len(stated) == 1 else {}
    cards |= {e.get("name", ""): e.get("value", "") for e in (*head["INFO"], *head["PARAM"])}
    read = xml_rows if tag == "TABLEDATA" else binary_rows
    return Table(str(path), "VOTable", names, numbered(read), units, as_cards(cards), systems)


def _elements(path: Path) -> Iterator[tuple[str, str, Element]]:
    with open_text(path) as text:
        for event, element in iterparse(text, ("start", "end")):
            yield event, element.tag.rpartition("}")[2], element
