"""Text tables. astropy reads a header that describes its columns, and `layout` finds any other."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

from galdens.io.files import open_text, quietly
from galdens.io.tables.layout import BLANKS, ECSV, Layout, Positions, find_layout, unnamed_columns
from galdens.io.tables.table import SAMPLE_ROWS, Table, as_cards, mark_of
from galdens.io.tables.text_rows import TextRows

_SAMPLE = 2**20  # characters in which the header is sought
_CARD = re.compile(r"(\w+) *[=:] *['\"]?([\w.]+)")  # as in "# NSIDE = 64"
_SEXTRACTOR_START = re.compile(r"# +1 +\w+.*\n# +\d+ +\w+")
_MOST_COLUMNS = 999
_IPAC_KEYWORD_LINES = 999  # at most, above its header
_IPAC_HEADER_LINES = 4  # names, types, units and nulls


@dataclass(frozen=True)
class _Header:
    """A layout, and what else a header says of the columns."""

    layout: Layout
    descriptions: Sequence[Mapping[str, Any]] = ()
    nulls: Mapping[str, list[str]] = field(default_factory=dict)  # by the column's name


def from_text(path: Path, positions: Positions) -> Table:
    """Delimited or aligned text, ECSV, IPAC, MRT or SExtractor. `positions` is as for `find_layout`."""
    with open_text(path) as text:
        lines = text.read(_SAMPLE).split("\n")
        if text.read(1):  # the last line is cut short
            lines.pop()
    header = _standard_header(lines, positions) or _Header(find_layout(path, lines, positions))
    layout = header.layout

    above = lines[: layout.skip]
    yaml = []
    if lines[0].startswith(ECSV):
        yaml = [line[2:] for line in above[1:] if line.startswith("# ")]
        above = []
    has_names = layout.names[0] != "col1"
    remarks = " ".join(above[:-1] if has_names else above)

    doubtful = _doubtful_marks(layout, lines)
    table = Table(
        str(path),
        f"text separated by {'blanks' if layout.delimiter == BLANKS else repr(layout.delimiter)}",
        layout.names,
        lambda columns: TextRows(path, layout, columns, header.nulls, doubtful).blocks(),
        units=dict(zip(layout.names, layout.units, strict=True)),
        cards=as_cards({**dict(_CARD.findall(remarks)), "comments": remarks}),
        doubtful_marks=doubtful,
        row_word="line",
    )
    return table.described({}, header.descriptions).with_yaml(yaml)


def _doubtful_marks(layout: Layout, lines: Sequence[str]) -> dict[int, str]:
    """By column, the marks that may separate thousands there, since the file has the other for decimals."""
    rows = [layout.split(line) for line in lines[layout.skip : layout.skip + SAMPLE_ROWS]]
    decimal_in: dict[str, set[int]] = {",": set(), ".": set()}  # the columns that leave no doubt
    has_points = False
    for row in filter(layout.fits, rows):
        for column, cell in enumerate(row):
            mark, is_doubtful = mark_of(cell)
            has_points |= mark == "."
            if mark and not is_doubtful:
                decimal_in[mark].add(column)

    doubtful = {}
    for column in range(len(layout.names)):
        marks = "," if has_points and column not in decimal_in[","] else ""
        if decimal_in[","] and column not in decimal_in["."]:
            marks += "."
        if marks:
            doubtful[column] = marks
    return doubtful


def _standard_header(lines: list[str], positions: Positions) -> _Header | None:
    """The header of an MRT (CDS), SExtractor or IPAC table, if the lines start one."""
    if any(line.lower().startswith("byte-by-byte description") for line in lines):
        skip = 1 + max(n for n, line in enumerate(lines) if line.startswith(("------", "======")))
        return _read_by_astropy("Cds", lines[:skip], skip)

    chosen_by_number = positions(unnamed_columns(_MOST_COLUMNS))
    if _SEXTRACTOR_START.match("\n".join(lines[:2])) and not chosen_by_number:
        skip = len(list(takewhile(lambda line: line.startswith("#"), lines)))
        return _read_by_astropy("SExtractor", lines[: skip + 1], skip)

    first = next(
        (n for n, line in enumerate(lines[:_IPAC_KEYWORD_LINES]) if line.startswith("|")), len(lines)
    )
    bars = [line.rstrip() for line in takewhile(lambda line: line.startswith("|"), lines[first:])]
    rows_have_no_bars = any(line.strip() and "|" not in line for line in lines[first : first + 9])
    if not (0 < len(bars) <= _IPAC_HEADER_LINES and rows_have_no_bars):
        return None
    if len(bars) > 1:
        bars[1] = re.sub("[^|]+", "char", bars[1])  # any spelling of a type will do
    return _read_by_astropy("Ipac", bars, first + len(bars))


def _read_by_astropy(kind: str, head: list[str], skip: int) -> _Header:
    from astropy.io import ascii

    with quietly():
        reader = ascii.get_reader(reader_cls=getattr(ascii, kind))
        columns = list(reader.read(head).itercols())
    spans = [] if kind == "SExtractor" else [(column.start, column.end) for column in reader.header.cols]
    gaps = list({end for _, end in spans} - {start for start, _ in spans})
    if kind == "Ipac":
        gaps.append(0)  # under the first bar

    nulls: dict[str, list[str]] = {}
    for fill in reader.data.fill_values:
        if len(fill) == 3:  # of one column
            null, _, name = fill
            nulls.setdefault(name, []).append(null)
    names = [column.name for column in columns]
    units = [str(column.unit or "") for column in columns]
    descriptions = [{"name": column.name, "description": column.description} for column in columns]
    return _Header(Layout(names, units, BLANKS, skip, spans, gaps), descriptions, nulls)
