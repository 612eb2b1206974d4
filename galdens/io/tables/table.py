"""Tables of any format, seen alike: column names, units, header cards, and blocks of rows."""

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

Block = tuple[NDArray[np.int64], list[NDArray]]
Read = Callable[[Sequence[int]], Iterator[Block]]
_TRUTH = {"true": "1", "t": "1", "false": "0", "f": "0"}


@dataclass(frozen=True)
class Table:
    """A table that is read a block at a time.

    `read(columns)` yields the number of each row, as the user would count it, and those columns, as numbers
    or as text. `cards` are in upper case. `systems` has whatever the file says of a column's coordinates.
    `sizes`, where a header tells, is the number of values in each column.
    """

    label: str
    kind: str
    names: list[str]
    read: Read
    units: Mapping[str, str] = field(default_factory=dict)
    cards: Mapping[str, str] = field(default_factory=dict)
    systems: Mapping[str, str] = field(default_factory=dict)
    sizes: Sequence[int] = ()
    row_word: str = "row"
    array: Any = None  # in place of columns, if the source is a bare array

    def where(self, number: int) -> str:
        """A row, as messages name it."""
        return f"{self.row_word} {number} of {self.label}"

    def first(self, columns: Sequence[int], rows: int = 200) -> Iterator[Block]:
        """The blocks of the first rows."""
        for numbers, arrays in self.blocks(columns):
            yield numbers[:rows], [array[:rows] for array in arrays]
            if (rows := rows - len(numbers)) <= 0:
                return

    def card(self, *keys: str) -> tuple[str, str]:
        """The first of these keywords that has a value, and that value; else the first, and nothing."""
        return next(((key, self.cards[key]) for key in keys if self.cards.get(key)), (keys[0], ""))

    def size(self, column: int) -> int:
        """The number of values in a column, which may have several in a row."""
        if self.sizes:
            return self.sizes[column]
        with quietly():  # the reading that follows gives the warnings
            return sum(block.size for _, (block,) in self.read([column]))

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """As `read`, but blank where astropy marks missing values in a column beside them."""
        masks = {at: f"{self.names[column]}.mask" for at, column in enumerate(columns)}
        flags = {at: self.names.index(name) for at, name in masks.items() if name in self.names}
        for rows, arrays in self.read([*columns, *flags.values()]):
            for (at, flag), values in zip(flags.items(), arrays[len(columns) :], strict=True):
                arrays[at] = filled(np.ma.array(arrays[at], mask=self.numbers(values, flag) == 1))
            yield rows, arrays[: len(columns)]

    def numbers(self, values: NDArray, column: int) -> NDArray[np.float64]:
        """A block of a column, flattened, with NaN for the many spellings of a null."""
        if values.dtype.kind in "biufOSU":
            with suppress(ValueError, TypeError):
                return values.astype(float).ravel()
        numbers = np.empty(values.size)
        for row, text in enumerate(texts(values)):
            if (number := parse_angle(_TRUTH.get(text.strip().lower(), text))) is None or number.unit:
                raise InputError(
                    f"{self.label} has {text[:40]!r} in its column {self.names[column]!r}, which is no "
                    "number: correct it, or choose another column."
                )
            numbers[row] = number.value
        return numbers

    def described(self, meta: Mapping[Any, Any], datatype: Sequence[Mapping[str, Any]] = ()) -> "Table":
        """This table with the cards, units and frames of a header in the form that astropy writes."""
        meta = dict(meta)
        units, systems = (
            {column["name"]: str(column[key]) for column in datatype if column.get(key)}
            for key in ("unit", "description")
        )
        for name, mixin in meta.pop("__serialized_columns__", {}).items():
            if "frame" in mixin:  # a SkyCoord
                equinox = f"equinox {mixin['equinox'].jyear:.2f}" if "equinox" in mixin else ""
                systems |= {
                    own: f"{mixin['frame']} {equinox}" for own in self.names if own.startswith(f"{name}.")
                }
        if isinstance(keywords := meta.pop("keywords", None), Mapping):  # from an IPAC table
            meta |= {
                key: item["value"] if isinstance(item, Mapping) else item for key, item in keywords.items()
            }
        cards = {**self.cards, **as_cards(meta)}
        return replace(self, units={**self.units, **units}, cards=cards, systems={**self.systems, **systems})

    def with_yaml(self, lines: Sequence[str]) -> "Table":
        """This table with the header that astropy adds to ECSV, FITS, HDF5 and Parquet files, if any."""
        if not lines:
            return self
        from astropy.table.meta import get_header_from_yaml

        with quietly():
            header = get_header_from_yaml(lines)
        return self.described(header.get("meta") or {}, header.get("datatype", ()))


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
    stated = ((text(key), text(value)) for key, value in meta.items() if value is not None)
    return {key.upper(): value.strip("'\" ").upper() for key, value in stated}


def text(value: object) -> str:
    """A value as text, without the b'' of bytes."""
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def texts(values: NDArray) -> Iterator[str]:
    """Each value as text."""
    return map(text, values.ravel().tolist())


def filled(values: Any) -> NDArray:
    """A plain array, with NaN or empty text where this one is masked."""
    blank: Any = "" if values.dtype.kind in "OSU" else np.nan
    return np.where(values.mask, blank, np.asarray(values)) if np.ma.is_masked(values) else np.asarray(values)


def numbered(read: Callable[[Sequence[int]], Iterable[list[NDArray]]]) -> Read:
    """A reader of blocks of columns, with their rows counted from 1."""

    def blocks(chosen: Sequence[int]) -> Iterator[Block]:
        first = 1
        for columns in read(chosen):
            yield first + np.arange(len(columns[0])), columns
            first += len(columns[0])

    return blocks
