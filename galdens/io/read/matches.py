"""A column's test for equality, as a column of numbers, which a cut can take as it does any other."""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.io.tables.table import Table, as_number, texts

Value = str | Real | bool


class Match(NamedTuple):
    """1 in the rows where a column has one of these values, and 0 in the others."""

    column: int
    values: Sequence[Value]


Extra = int | Match  # what a catalogue may read beside its positions


def as_numbers(table: Table, block: NDArray, extra: Extra) -> NDArray[np.float64]:
    """A block of a column as numbers, or as the outcome of its `Match`."""
    if not isinstance(extra, Match):
        return table.numbers(block, extra)
    words = {str(value).strip() for value in extra.values}
    numbers = [number for number in map(as_number, words) if number is not None]
    if block.dtype.kind in "biuf":
        wanted = np.array(numbers, block.dtype if block.dtype.kind == "f" else float)  # 0.7 in its precision
        return np.isin(block.ravel(), wanted).astype(float)
    cells, places = np.unique(list(texts(block)), return_inverse=True)
    matching = [cell.strip() in words or as_number(cell) in numbers for cell in cells.tolist()]
    return np.array(matching, float)[places]
