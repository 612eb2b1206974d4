"""A beam's transfer function B_ℓ, from a table in any format."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

from galdens.errors import InputError
from galdens.io.names import listing, plain
from galdens.io.tables.columns import Column, read_columns
from galdens.io.tables.table import Table

# The columns' names, as `plain` spells them. healpy and Planck call a scalar beam's column TEMPERATURE or T,
# and the table reader numbers the columns of a file with no header.
_MULTIPOLE = r"(el)?ls?|ℓ|multipoles?(el)?l?"
_BEAM = r"(int|t)?beam|b|bl|bell|bℓ|transfer|temperature|t"
_UNNAMED = r"col\d+"
_LAST_START = 2  # a table may leave out the monopole and the dipole, which no band holds
_HIGHEST_ELL = 10**6
_REMEDY = "give one column of B_ℓ from ℓ = 0, or the columns ell and beam"


def read_beam(source: Any) -> NDArray[np.float64]:
    """B_ℓ from ℓ = 0. It is in the column that is named like a beam, or else in the one after ℓ."""

    def only_table(found: Mapping[Any, Table]) -> Table:
        if len(found) != 1:
            raise InputError(f"the beam {source} holds {len(found)} tables: {_REMEDY}.")
        return next(iter(found.values()))

    columns = read_columns(source, "the beam", _known_names, only_table, least=1)
    if not columns:
        raise InputError(f"the table of the beam has no rows of numbers: {_REMEDY}.")
    ell = _multipoles(columns)
    beam = _beam([column for column in columns if column is not ell], has_multipoles=ell is not None)
    for column in filter(None, (ell, beam)):
        if not np.isfinite(column.values).all():
            blank = int(np.argmin(np.isfinite(column.values)))
            raise column.refuse_row(blank, "fill that blank in, or remove the row if the table gives ℓ")
    return beam.values if ell is None else _at_every_multipole(ell, beam)


def _known_names(names: Sequence[str]) -> list[int]:
    return [index for index, name in enumerate(names) if re.fullmatch(f"{_MULTIPOLE}|{_BEAM}", plain(name))]


def _named(columns: Sequence[Column], pattern: str) -> list[Column]:
    return [column for column in columns if re.fullmatch(pattern, plain(column.name))]


def _multipoles(columns: Sequence[Column]) -> Column | None:
    """The column of ℓ, if there is one. A first column that rises is an axis, and no beam."""
    if named := _named(columns, _MULTIPOLE):
        return named[0]
    first = columns[0]
    if not (np.diff(first.values[np.isfinite(first.values)]) > 0).all():
        return None
    is_whole = not (first.values % 1 > 0).any()
    if is_whole and (not first.name or _named([first], _UNNAMED)):
        return first
    if len(columns) == 1 and not is_whole:  # a filter may rise
        return None
    raise InputError(
        f"{first.label} rises, and may not be the multipole: if it is, name it ell. If it is an angle, turn "
        "the profile into B_ℓ, as with healpy.beam2bl."
    )


def _beam(columns: Sequence[Column], *, has_multipoles: bool) -> Column:
    if not columns:
        raise InputError(f"the beam has the multipoles in the place of B_ℓ: {_REMEDY}.")
    named = _named(columns, _BEAM)
    if len(named) == 1:
        return named[0]
    if len(columns) == 1 or (has_multipoles and _named(columns[:1], _UNNAMED)):
        return columns[0]
    found = listing([column.name for column in columns])
    raise InputError(f"{columns[0].table.label} has the columns {found}: name the one with B_ℓ beam.")


def _at_every_multipole(ell: Column, beam: Column) -> NDArray[np.float64]:
    """B_ℓ between the rows is interpolated, and below the first it is level."""
    wrong = np.append(False, np.diff(ell.values) <= 0) | (ell.values < 0) | (ell.values > _HIGHEST_ELL)
    if wrong.any():
        raise ell.refuse_row(int(np.argmax(wrong)), "give each multipole once, in rising order")
    if ell.values[0] > _LAST_START:
        raise ell.refuse_row(
            0, f"add rows from ℓ = {_LAST_START}, with 0 where the map has been filtered out"
        )
    every = np.arange(int(ell.values[-1]) + 1)
    return PchipInterpolator(ell.values, beam.values)(np.maximum(every, ell.values[0]))
