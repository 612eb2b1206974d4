"""A small table of numbers, such as an n(z) or a beam, held whole as named columns."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.files import existing_file, open_text
from galdens.io.tables import Choose, open_table
from galdens.io.tables.angles import SPREADSHEET_ERROR, parse_angle
from galdens.io.tables.layout import Positions, unnamed_columns
from galdens.io.tables.table import Table, from_columns, mark_of

_CELL = re.compile(r'[^\s,;"]+')


@dataclass(frozen=True, eq=False)
class Column:
    """A column of `table`: its `values`, (rows,), and the number of each row as messages give it."""

    table: Table
    name: str
    values: NDArray[np.float64]
    rows: NDArray[np.int64]

    @property
    def label(self) -> str:
        """The column, as messages name it."""
        return f"the column {self.name!r} of {self.table.label}"

    def refuse_row(self, index: int, problem: str) -> InputError:
        """The error for one of its values."""
        place = self.table.where(self.rows[index])
        return InputError(f"{place} has {self.values[index]:g} in the column {self.name!r}: {problem}.")

    def keeping(self, rows: Any) -> "Column":
        """The column with only these rows."""
        return replace(self, values=self.values[rows], rows=self.rows[rows])


def read_columns(source: Any, label: str, axis: Positions, choose: Choose, least: int) -> list[Column]:
    """The columns of a file or of a table in memory, if `least` of them have two numbers or more.

    Columns of text, and empty ones, are left out. In text, the header is the line with a name that `axis`
    knows, or else any line of words that fits the rows. Without one, the columns are col1, col2, and so on.
    """
    errors = []
    for keys in (axis, _any_header, partial(_no_header, least)):
        try:
            table = _with_columns(open_table(source, label, keys, choose))
            cells = _cells(table)
        except InputError as error:
            errors.append(error)
            continue
        columns = _columns(table, *cells)
        if len(columns) >= least and len(columns[0].values) >= 2:
            return _without_empty_rows(columns)
    if errors:
        raise errors[0]
    return []


def read_bare_rows(source: Any) -> list[Column]:
    """The columns of a text file whose lines, below any words, all hold as many numbers. Otherwise none.

    This reads what is typed by hand, with no steady delimiter or with remarks among its rows.
    """
    if not isinstance(source, str | os.PathLike):
        return []
    with suppress(InputError, ValueError), open_text(existing_file(source)) as text:
        words, rows = _words_and_rows(text)
        numbers = np.transpose(list(rows.values()))  # which fails on rows of several lengths
        if len(rows) >= 2:
            names = words if len(words) == len(numbers) else unnamed_columns(len(numbers))
            table = from_columns(str(source), "text", list(zip(names, numbers, strict=True)))
            return _columns(replace(table, row_word="line"), np.array(list(rows)), dict(enumerate(numbers)))
    return []


def _words_and_rows(lines: Iterable[str]) -> tuple[list[str], dict[int, list[float]]]:
    """The last line above the rows, and each row by its line. Beside a semicolon, a comma is decimal."""
    words: list[str] = []
    rows: dict[int, list[float]] = {}
    for number, line in enumerate(lines, 1):
        content = re.sub(f"(?!{SPREADSHEET_ERROR})#.*", "", line)
        may_have_thousands = "." in content and re.search(r",\d{3}\b", content)
        if ";" in content and not may_have_thousands:
            content = content.replace(",", ".")
        cells = _CELL.findall(content)
        if not rows and not any(re.match(r"[-+.]*\d|#", cell) for cell in cells):
            words = _CELL.findall(line.lstrip("# ")) or words
        elif re.search(r"\w", content):
            rows[number] = [float(cell) for cell in cells]
    return words, rows


def _columns(table: Table, rows: NDArray[np.int64], cells: dict[int, list[Any]]) -> list[Column]:
    columns = [Column(table, table.names[i], _numbers(table, i, cells[i], rows), rows) for i in cells]
    return [column for column in columns if not np.isnan(column.values).all()]


def _any_header(names: Sequence[str]) -> list[int]:
    words = [name for name in names if name]
    if len(words) >= 2 and all(map(_is_word, words)) and names[0] != "col1":
        return [0, 1]
    return []


def _is_word(text: str) -> bool:
    """Whether a field is a name. "N" is one, though the table reader also takes it for a blank."""
    angle = parse_angle(text)
    return any(letter.isalpha() for letter in text) and (angle is None or np.isnan(angle.value))


def _no_header(least: int, names: Sequence[str]) -> list[int]:
    return list(range(least)) if list(names[:1]) == ["col1"] else []


def _with_columns(table: Table) -> Table:
    """A bare array becomes a table, whose rows run along its longer axis."""
    if table.array is None:
        return table
    array = np.asarray(table.array)
    if array.ndim not in (1, 2):
        raise InputError(f"{table.label} has shape {array.shape}: give a table, or an array of its columns.")
    array = np.atleast_2d(array)
    columns = array if array.shape[0] < array.shape[1] else array.T
    return from_columns(table.label, "array", [(f"col{n}", each) for n, each in enumerate(columns, 1)])


def _cells(table: Table) -> tuple[NDArray[np.int64], dict[int, list[Any]]]:
    """The number of each row, and the cells of each column by its position."""
    # Only the first column may lack a name, as pandas's index does. Others come from stray delimiters.
    wanted = [index for index, name in enumerate(table.names) if name or index == 0]
    cells: dict[int, list[Any]] = {i: [] for i in wanted if not table.names[i].endswith(".mask")}
    rows: list[int] = []
    for numbers, arrays in table.blocks(list(cells)):
        rows.extend(numbers)
        for column, values in zip(cells.values(), arrays, strict=True):
            column.extend(values)
    return np.array(rows, np.int64), cells


def _numbers(table: Table, index: int, cells: Sequence[Any], rows: NDArray) -> NDArray[np.float64]:
    """A column's cells as numbers. A column of labels becomes NaN, and text among numbers is refused."""
    with suppress(InputError, ValueError):  # the cells one by one will show the cause
        if np.size(cells[:1]) == 1 and len(values := table.numbers(np.array(cells, object), index)) == len(
            cells
        ):
            return values
    values = np.full(len(cells), np.nan)
    texts = []
    for row, cell in enumerate(cells):
        if np.size(cell) != 1:
            raise InputError(
                f"the column {table.names[index]!r} of {table.label} has several values in a row: "
                "give each its own column."
            )
        try:
            values[row] = table.numbers(np.asarray(cell, object), index)[0]
        except InputError:
            if mark_of(str(cell))[1]:
                raise
            texts.append(row)
    if texts and not np.isnan(values).all():
        raise InputError(
            f"{table.where(rows[texts[0]])} has {str(cells[texts[0]])[:40]!r} in the column "
            f"{table.names[index]!r}, which is no number: correct it, or remove the {table.row_word}."
        )
    return values


def _without_empty_rows(columns: list[Column]) -> list[Column]:
    """A remark below the table is harmless. A row that is missing inside it is not."""
    empty = np.all([np.isnan(column.values) for column in columns], axis=0)
    first, last = np.flatnonzero(~empty)[[0, -1]]
    if empty[first:last].any():
        place = columns[0].table.where(columns[0].rows[first + np.argmax(empty[first:last])])
        warn(f"{place} holds no numbers, and is skipped: if values are missing there, fill them in.")
    return [column.keeping(~empty) for column in columns]
