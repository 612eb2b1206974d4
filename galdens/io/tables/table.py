"""Tables of any format, seen alike: column names, units, header cards, and blocks of rows."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.files import quietly, reading
from galdens.io.tables.angles import parse_angle
from galdens.sphere.pixels import CHUNK

Block = tuple[NDArray[np.int64], list[NDArray]]  # the number of each row, and some columns
Read = Callable[[Sequence[int]], Iterator[Block]]
SAMPLE_ROWS = 200  # enough to tell what kind of values a column holds
_TRUTH = {"true": "1", "t": "1", "false": "0", "f": "0"}
_NUMBER_WITH_MARK = re.compile(r"[+-]?\d*(?P<mark>[.,])\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """A table that is read a block at a time.

    `read(columns)` yields the number of each row, as the user would count it, and those columns, as numbers
    or as text.
    """

    label: str
    kind: str
    names: list[str]
    read: Read
    units: Mapping[str, str] = field(default_factory=dict)
    cards: Mapping[str, str] = field(default_factory=dict)  # keys and values in upper case
    systems: Mapping[str, str] = field(default_factory=dict)  # what the file says of a column's coordinates
    sizes: Sequence[int] = ()  # the number of values in each column, where a header tells
    doubtful_marks: Mapping[int, str] = field(default_factory=dict)  # by column: they may separate thousands
    row_word: str = "row"
    array: Any = None  # in place of columns, if the source is a bare array

    def where(self, number: int) -> str:
        """A row, as messages name it."""
        return f"{self.row_word} {number} of {self.label}"

    def card(self, *keys: str) -> str:
        """The value of the first of these keywords that has one, or empty text."""
        return next((self.cards[key] for key in keys if self.cards.get(key)), "")

    def size(self, column: int) -> int:
        """The number of values in a column, which may have several in a row."""
        if self.sizes:
            return self.sizes[column]
        with quietly():  # the reading that follows gives the warnings
            return sum(block.size for _, (block,) in self.read([column]))

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """As `read`, but a column may repeat, and is blank where astropy's column NAME.mask marks it."""
        masks = {}
        for column in columns:
            name = f"{self.names[column]}.mask"
            if name in self.names:
                masks[column] = self.names.index(name)
        distinct = list(dict.fromkeys([*columns, *masks.values()]))
        for rows, arrays in self.read(distinct):
            values = dict(zip(distinct, arrays, strict=True))
            for column, mask in masks.items():
                values[column] = filled(
                    np.ma.array(values[column], mask=self.numbers(values[mask], mask) == 1)
                )
            yield rows, [values[column] for column in columns]

    def first(self, columns: Sequence[int], rows: int = SAMPLE_ROWS) -> Iterator[Block]:
        """The blocks of the first rows."""
        for numbers, arrays in self.blocks(columns):
            yield numbers[:rows], [array[:rows] for array in arrays]
            rows -= len(numbers)
            if rows <= 0:
                return

    def numbers(self, values: NDArray, column: int) -> NDArray[np.float64]:
        """A block of a column, flattened, with NaN for the many spellings of a null."""
        if values.dtype.kind == "O":
            self._refuse_thousands(values, column)
        if values.dtype.kind in "biufOSU":
            with suppress(ValueError, TypeError):
                return values.astype(float).ravel()
        numbers = np.empty(values.size)
        for row, cell in enumerate(texts(values)):
            number = as_number(cell)
            if number is None:
                raise InputError(
                    f"{self.label} has {cell[:40]!r} in its column {self.names[column]!r}, which is no "
                    "number: correct it, or choose another column."
                )
            numbers[row] = number
        return numbers

    def _refuse_thousands(self, values: NDArray, column: int) -> None:
        """Refuse a cell such as 1,234, unless others beside it show that its mark is decimal."""
        for mark in self.doubtful_marks.get(column, ""):
            marked = [cell for cell in texts(values) if mark in cell and mark_of(cell)[0]]
            if marked and all(mark_of(cell)[1] for cell in marked):
                raise InputError(
                    f"{self._place_of(marked[0], column)} has {marked[0].strip()!r} in its column "
                    f"{self.names[column]!r}, and another decimal mark elsewhere: remove the thousands "
                    "separators, or use only one mark."
                )

    def _place_of(self, cell: str, column: int) -> str:
        """The first row with this text, for a message. Finding it takes another reading."""
        with quietly():
            for rows, (values,) in self.read([column]):
                for row, each in zip(rows, texts(values), strict=False):
                    if each == cell:
                        return self.where(row)
        return self.label

    def described(self, meta: Mapping[Any, Any], datatype: Sequence[Mapping[str, Any]] = ()) -> "Table":
        """This table with the cards, units and frames of a header in the form that astropy writes."""
        meta = dict(meta)
        systems = _of_each_column(datatype, "description")
        for name, mixin in meta.pop("__serialized_columns__", {}).items():
            if "frame" in mixin:  # a SkyCoord, whose columns are NAME.ra and the like
                equinox = f"equinox {mixin['equinox'].jyear:.2f}" if "equinox" in mixin else ""
                own_columns = [own for own in self.names if own.startswith(f"{name}.")]
                systems |= dict.fromkeys(own_columns, f"{mixin['frame']} {equinox}")
        keywords = meta.pop("keywords", None)
        if isinstance(keywords, Mapping):  # from an IPAC table
            for key, item in keywords.items():
                meta[key] = item["value"] if isinstance(item, Mapping) else item
        return replace(
            self,
            units={**self.units, **_of_each_column(datatype, "unit")},
            cards={**self.cards, **as_cards(meta)},
            systems={**self.systems, **systems},
        )

    def with_yaml(self, lines: Sequence[str]) -> "Table":
        """This table with the header that astropy adds to ECSV, FITS, HDF5 and Parquet files, if any."""
        if not lines:
            return self
        from astropy.table.meta import get_header_from_yaml

        with quietly():
            header = get_header_from_yaml(lines)
        return self.described(header.get("meta") or {}, header.get("datatype", ()))


def as_number(cell: str) -> float | None:
    """The number in a cell of text, with NaN for a null, or None if it holds something else."""
    number = parse_angle(_TRUTH.get(cell.strip().lower(), cell))
    return None if number is None or number.unit else number.value


def mark_of(cell: str) -> tuple[str, bool]:
    """The point or the comma of a number, if it has one, and whether that could separate thousands."""
    number = _NUMBER_WITH_MARK.fullmatch(cell.strip())
    if number is None:
        return "", False
    return number["mark"], bool(_THOUSANDS.fullmatch(number[0]))


def from_columns(label: str, kind: str, columns: Sequence[tuple[str, Any]]) -> Table:
    """A table from named arrays of one length, or anything that is sliced like them."""
    arrays = [array for _, array in columns]

    def batches(chosen: Sequence[int]) -> Iterator[list[NDArray]]:
        with reading(label):
            for start in range(0, len(arrays[chosen[0]]), CHUNK):
                yield [filled(arrays[column][start : start + CHUNK]) for column in chosen]

    return Table(label, kind, [str(name) for name, _ in columns], numbered(batches))


def as_cards(meta: Mapping[Any, Any]) -> dict[str, str]:
    """Keywords and their values as upper-case text."""
    stated = {key: value for key, value in meta.items() if value is not None}
    return {text(key).upper(): text(value).strip("'\" ").upper() for key, value in stated.items()}


def text(value: object) -> str:
    """A value as text, without the b'' of bytes."""
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def texts(values: NDArray) -> Iterator[str]:
    """Each value as text."""
    return map(text, values.ravel().tolist())


def filled(values: Any) -> NDArray:
    """A plain array, with NaN or empty text where this one is masked."""
    if not np.ma.is_masked(values):
        return np.asarray(values)
    blank: Any = "" if values.dtype.kind in "OSU" else np.nan
    return np.where(values.mask, blank, np.asarray(values))


def numbered(read: Callable[[Sequence[int]], Iterable[list[NDArray]]]) -> Read:
    """A reader of blocks of columns, with their rows counted from 1."""

    def blocks(chosen: Sequence[int]) -> Iterator[Block]:
        first = 1
        for columns in read(chosen):
            yield first + np.arange(len(columns[0])), columns
            first += len(columns[0])

    return blocks


def _of_each_column(datatype: Sequence[Mapping[str, Any]], key: str) -> dict[str, str]:
    return {column["name"]: str(column[key]) for column in datatype if column.get(key)}
