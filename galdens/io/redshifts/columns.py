"""The columns of numbers in an n(z) table, as the table reader finds them in a file of any format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.names import listing
from galdens.io.redshifts.names import place_in_bin
from galdens.io.tables import open_table
from galdens.io.tables.angles import parse_angle
from galdens.io.tables.table import Table, from_columns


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


def read_columns(source: Any, hdu: int | str | None) -> list[Column]:
    """The columns of a file or of a table in memory. Columns of text, and empty ones, are left out.

    A text file may have a header that names z, another header, or none, and a comment can look like a
    header. The first of these readings that fits the rows is taken.
    """
    errors = []
    for keys in (_named_redshifts, _any_header, _no_header):
        try:
            table = open_table(source, "the n(z) table", keys, lambda found: _choose(source, found, hdu))
            table = _with_columns(table)
            rows, cells = _cells(table)
        except InputError as error:
            errors.append(error)
            continue
        columns = [Column(table, table.names[i], _numbers(table, i, cells[i], rows), rows) for i in cells]
        columns = [column for column in columns if not np.isnan(column.values).all()]
        if hdu is not None and table.kind not in ("FITS table", "HDF5"):
            raise InputError(
                f"--redshifts-hdu does not apply, as {table.label} is not FITS or HDF5: drop it."
            )
        if len(columns) >= 2 and len(columns[0].values) >= 2:
            return _without_numbered_header(_without_empty_rows(columns))
    if errors:
        raise errors[0]
    raise InputError(f"{table.label} is no n(z): give two rows or more, with z and each tracer's dN/dz.")


def _named_redshifts(names: Sequence[str]) -> list[int]:
    return [index for index, name in enumerate(names) if place_in_bin(name)][:1]


def _any_header(names: Sequence[str]) -> list[int]:
    words = [name for name in names if name]
    if len(words) >= 2 and all(map(_is_word, words)) and names[0] != "col1":
        return [0, 1]
    return []


def _is_word(text: str) -> bool:
    """Whether a field is a name. "N" is one, though the table reader also takes it for a blank."""
    angle = parse_angle(text)
    return any(letter.isalpha() for letter in text) and (angle is None or np.isnan(angle.value))


def _no_header(names: Sequence[str]) -> list[int]:
    return [0, 1] if list(names[:1]) == ["col1"] else []


def _choose(source: Any, found: Mapping[Any, Table], hdu: int | str | None) -> Table:
    """The one table of a FITS or HDF5 file that is an n(z). DES ships lenses and sources together."""
    titles = {key: table.card("EXTNAME") or str(key) for key, table in found.items()}
    if hdu is None:
        chosen = [key for key, table in found.items() if _named_redshifts(table.names)] or list(found)
    else:
        wanted = str(hdu).upper().strip("/")
        chosen = [key for key in found if wanted in (str(key).upper().strip("/"), titles[key].upper())]
    if len(chosen) == 1:
        return found[chosen[0]]
    if not found:
        raise InputError(f"{source} holds no table: give one with z and each tracer's dN/dz.")
    choices = listing([titles[key] for key in chosen or found])
    raise InputError(f"{source} has the tables {choices}: choose one with --redshifts-hdu.")


def _with_columns(table: Table) -> Table:
    """A bare array becomes a table, whose rows run along its longer axis."""
    if table.array is None:
        return table
    array = np.asarray(table.array)
    if array.ndim != 2:
        raise InputError(f"{table.label} has shape {array.shape}: give z and each tracer's dN/dz as columns.")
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
    values = np.full(len(cells), np.nan)
    texts = []
    for row, cell in enumerate(cells):
        if np.size(cell) != 1:
            raise InputError(
                f"the column {table.names[index]!r} of {table.label} has several values in a row: "
                "give a row for each redshift, and a column for each tracer."
            )
        try:
            values[row] = table.numbers(np.asarray(cell), index)[0]
        except InputError:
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


def _without_numbered_header(columns: list[Column]) -> list[Column]:
    """pandas heads unnamed columns 0, 1, ..., which reads as a row with z = 0 and dN/dz = 1."""
    table = columns[0].table
    z = columns[0].values
    if table.row_word != "line" or columns[0].name != "col1" or len(z) < 3:
        return columns
    first, second = np.transpose([column.values[:2] for column in columns])
    if not np.array_equal(first, np.arange(len(columns))):
        return columns
    on_the_grid = np.isclose(z[1] - z[0], z[2] - z[1], rtol=0.05)
    if not on_the_grid:
        return [column.keeping(slice(1, None)) for column in columns]
    if np.allclose(second[1:], first[1:], rtol=0.25):  # the distribution runs on smoothly, as a top hat does
        return columns
    raise InputError(
        f"{table.where(columns[0].rows[0])} may be a row, or a header that numbers the columns: "
        "replace it, or precede it, with a header such as z,dndz."
    )
