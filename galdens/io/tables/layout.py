"""How plain text is laid out: its header, delimiter and units."""

import csv
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from galdens.errors import InputError, warn
from galdens.io.tables.angles import SPREADSHEET_ERROR, parse_angle, unit_named

Positions = Callable[[Sequence[str]], Sequence[int]]  # the key columns among some names, or none
ECSV = "# %ECSV"
BLANKS = " "  # as a delimiter: any run of blanks and tabs
COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(#|%|//|\\(?!N))")  # but neither #N/A nor \N
RULE = re.compile(r"(?=.*(---|===))[-=+|:\s,;]+$")

_DELIMITERS = ("\t", ";", ",", "|", BLANKS)
_PROSE = re.compile(r"\s(and|are|is|of|in|the|with|for)\s")
_BEFORE_NAMES = re.compile(r"(?i)^ *[#%/]+ *((columns|fields) *:)?")  # in a header that is a comment
_SPACED_UNIT = re.compile(r"\s+([(\[][^\s)\]]*[)\]])")  # ra (deg)
_TITLE_LINES = 100  # the header is sought above this many lines with content
_TRIAL_ROWS = 50  # on which a header is tried
_UNIT_LINES = 6  # at most, between the header and the rows
_ANY_LENGTH = 2**30  # of a line


@dataclass(frozen=True)
class Layout:
    """The rows follow the first `skip` lines. In aligned ones, `spans` are the columns between `gaps`."""

    names: list[str]
    units: list[str]
    delimiter: str
    skip: int
    spans: Sequence[tuple[int, int]] = ()
    gaps: Sequence[int] = ()

    @classmethod
    def without_units(cls, names: list[str], delimiter: str, skip: int) -> "Layout":
        """A delimited layout whose units are not yet known."""
        return cls(names, [""] * len(names), delimiter, skip)

    def split(self, line: str) -> list[str]:
        """The fields of one line; none, if it is out of line with aligned columns."""
        if not self.spans:
            return _split(line, self.delimiter)
        if any(line[gap : gap + 1].strip(" |:\n") for gap in self.gaps if gap >= 0):
            return []
        return [line[start:end].strip() for start, end in self.spans]

    def fits(self, fields: Sequence[str]) -> bool:
        """Whether a row has a field for each column, give or take delimiters at the end of a line."""
        surplus = [*fields[len(self.names) :], *self.names[len(fields) :]]
        return not any(field.strip() for field in surplus)


class _Merit(NamedTuple):
    """How well a line serves as the header. The higher is the better."""

    fit: int  # 0 if few of the rows below fit it, 1 if about half do, 2 if most do
    uncommented: bool


def find_layout(path: Path, lines: Sequence[str], positions: Positions) -> Layout:
    """The layout of the first lines. `positions(names)` gives the key columns, or none for no header."""
    content = [number for number, line in enumerate(lines) if _has_content(line)]
    if not content:
        raise InputError(f"{path} has no rows: export the catalogue again.")
    layout = _best_header(path, lines, content, positions)
    if layout is None:
        return _without_header(lines, content, positions)

    header = lines[layout.skip - 1]
    columns = positions(layout.names)
    layout = _with_units(layout, lines, columns)
    rows = [lines[number] for number in content if number >= layout.skip]
    layout = _with_row_numbers(layout, rows[:_TRIAL_ROWS], columns)
    if layout.delimiter == BLANKS and not all(layout.fits(layout.split(row)) for row in rows):
        return _aligned(layout, header, rows, columns)
    return layout


def has_angles(row: Sequence[str], columns: Sequence[int]) -> bool:
    """Whether these fields of a row are angles, and not nulls."""
    fields = [_field(row, column) for column in columns]
    return bool(fields) and all(re.search(r"\d", field) and parse_angle(field) for field in fields)


def has_any_angle(row: Sequence[str]) -> bool:
    """Whether any field of a row is an angle, or a plain number."""
    return any(has_angles(row, [column]) for column in range(len(row)))


def unnamed_columns(number: int) -> list[str]:
    """The names that the columns of a table with no header get."""
    return [f"col{index + 1}" for index in range(number)]


def _best_header(
    path: Path, lines: Sequence[str], content: Sequence[int], positions: Positions
) -> Layout | None:
    """Titles and comments may mention ra and dec too. The header is the line that the rows fit."""
    first = content[0] if lines[0].startswith(ECSV) else 0
    last = content[:_TITLE_LINES][-1]
    candidates: list[tuple[_Merit, Layout]] = []
    for number in range(first, last + 1):
        line = lines[number]
        found = [layout for layout in _as_header(line, number) if positions(layout.names)]
        fitting = (layout for merit, layout in candidates if merit.fit)
        is_row = (has_angles(layout.split(line), positions(layout.names)) for layout in fitting)
        if not found and _has_content(line) and any(is_row):
            break
        candidates += [(_merit(layout, lines, content, positions), layout) for layout in found]
    if not candidates:
        return None

    top = max(merit for merit, _ in candidates)
    rivals = [layout for merit, layout in candidates if merit == top]
    best = max(rivals, key=lambda layout: layout.skip)
    if top == _Merit(fit=2, uncommented=False):
        for rival in rivals:
            if rival.skip != best.skip and positions(rival.names) != positions(best.names):
                raise InputError(
                    f"lines {rival.skip} and {best.skip} of {path} could each be its header: remove one."
                )
    return best


def _merit(layout: Layout, lines: Sequence[str], content: Sequence[int], positions: Positions) -> _Merit:
    start = bisect_left(content, layout.skip)
    columns = positions(layout.names)
    rows = [layout.split(lines[number]) for number in content[start : start + _TRIAL_ROWS]]
    good = [row for row in rows if layout.fits(row) and all(parse_angle(_field(row, n)) for n in columns)]
    return _Merit(round(2 * len(good) / max(len(rows), 1)), layout.skip - 1 in content)


def _as_header(line: str, number: int) -> Iterator[Layout]:
    """Every way to read one line as the header."""
    bare = _BEFORE_NAMES.sub("", line)
    for delimiter in _DELIMITERS:
        if delimiter == BLANKS:
            if _PROSE.search(re.sub(r"\(.*?\)", "", bare)):
                continue
            fields = _split(_SPACED_UNIT.sub(r"\1", bare), delimiter)
        elif delimiter in bare:
            fields = _split(bare, delimiter)
        else:
            continue
        names = [field.strip(" \t'\ufeff\xa0") for field in fields]
        yield Layout.without_units(names, delimiter, number + 1)
        if COMMENT.match(line):  # such a header is typed by hand, and may not share the rows' delimiter
            for other in _DELIMITERS:
                yield Layout.without_units([name for name in names if name], other, number + 1)


def _with_units(layout: Layout, lines: Sequence[str], columns: Sequence[int]) -> Layout:
    """Take in the rows of units or of types that lie between the header and the data."""
    width = len(layout.names)
    for number, line in enumerate(lines[layout.skip : layout.skip + _UNIT_LINES], layout.skip):
        row = layout.split(re.sub(r"^ *[#%]+ *", "", line) if COMMENT.match(line) else line)
        under_keys = [_field(row, column) for column in columns]
        if has_any_angle(row):
            if _has_content(line):
                break
        elif layout.fits(row) and any(unit_named(field) for field in under_keys):
            layout = replace(layout, units=(row + layout.units)[:width], skip=number + 1)
        elif _has_content(line):
            stated = {unit for unit in map(unit_named, row) if unit}
            if len(stated) == 1 and not layout.fits(row):  # blanks hide which columns have no unit
                layout = replace(layout, units=[stated.pop()] * width)
            elif stated or all(parse_angle(field) for field in under_keys):  # the latter is a row of nulls
                break
            layout = replace(layout, skip=number + 1)
    return layout


def _with_row_numbers(layout: Layout, lines: Sequence[str], columns: Sequence[int]) -> Layout:
    """R and pandas number their rows in a first column that has no name."""
    rows = [layout.split(line) for line in lines]
    if len(rows) < 3 or not all(len(row) == len(layout.names) + 1 and row[-1].strip() for row in rows):
        return layout
    firsts = [row[0].strip() for row in rows]
    counted = any(firsts == [str(start + n) for n in range(len(rows))] for start in (0, 1))
    if counted and (lines[0].startswith('"') or 0 in columns):
        return replace(layout, names=["row", *layout.names], units=["", *layout.units])
    return layout


def _aligned(layout: Layout, header: str, lines: Sequence[str], columns: Sequence[int]) -> Layout:
    """Columns by their place on the line, if they line up. A name may then hold blanks, or be absent."""
    header = re.sub("[#%]", " ", header)
    filled = {index for line in [header, *lines] for index, letter in enumerate(line) if letter != " "}
    gaps = [index - 1 for index in sorted(filled) if index - 1 not in filled] + [_ANY_LENGTH]
    aligned = replace(layout, spans=[(start + 1, end) for start, end in pairwise(gaps)], gaps=gaps)

    names = aligned.split(header)
    named = [index for index, name in enumerate(names) if name]
    if [names[index] for index in named] != layout.names or any("\t" in line for line in lines):
        return layout
    for column in columns:
        with_both_sides = names[max(named[column] - 1, 0) : named[column] + 2]
        if not all(with_both_sides):
            return layout  # a piece with no name, beside the position, may be part of it
    units = dict(zip(named, layout.units, strict=True))
    return replace(aligned, names=names, units=[units.get(index, "") for index in range(len(names))])


def _without_header(lines: Sequence[str], content: Sequence[int], positions: Positions) -> Layout:
    """Columns named col1, col2, … if the user chose among those; else the likeliest names, to report."""
    for place, number in enumerate(content[:_TITLE_LINES]):
        below = [lines[each] for each in content[place : place + _TRIAL_ROWS]]
        for delimiter in _DELIMITERS:
            row = _split(lines[number], delimiter)
            names = unnamed_columns(len(row))
            if has_angles(row, positions(names)) and (len(row) > 1 or _is_one_column(below)):
                if len(row) == 1 and number > content[0]:
                    warn(f"line {content[0] + 1} is no number, and is skipped: {lines[content[0]][:40]!r}.")
                return Layout.without_units(names, delimiter, number)
    row = max((_split(lines[content[0]], delimiter) for delimiter in _DELIMITERS), key=len)
    return Layout.without_units(unnamed_columns(len(row)) if has_any_angle(row) else row, BLANKS, len(lines))


def _is_one_column(lines: Sequence[str]) -> bool:
    """Whether lines hold one number each. "0 1" passes for one angle, and "0,1" for one number."""
    is_comma_separated = any(re.search(r"[.,]\d*,|,\d*\.", line) for line in lines)
    return len(lines[0].split()) == 1 and not is_comma_separated


def _has_content(line: str) -> bool:
    return bool(line.strip(" \t,;|\x1a")) and not COMMENT.match(line) and not RULE.match(line)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        line = " ".join(line.split())
    return next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True), [])


def _field(row: Sequence[str], column: int) -> str:
    """A field or, beyond the row's end, a word that is neither an angle nor a null."""
    return row[column] if column < len(row) else "absent"
