"""Theory spectra from a table in any format: a column of ℓ, and one for each spectrum."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.names import listing
from galdens.io.tables import open_table
from galdens.io.tables.table import Table

__all__ = ["read_theory"]

_MULTIPOLE = r"(?i)ells?|l|ℓ|col1"  # the table reader numbers the columns of a file with no header
_LONE_SPECTRUM = r"(?i)c_?(l|ell|ℓ)|col2"
_OF_PAIR = r"(?i)cl_(\d+)_(\d+)"
_REMEDY = "give the columns ell and cl or, for several tracers, ell, cl_0_0, cl_0_1 and so on"
_HIGHEST_FIRST = 2  # theory codes start at the quadrupole at the latest


def read_theory(path: str | os.PathLike[str]) -> NDArray | dict[tuple[int, int], NDArray]:
    """What `measure_bands` takes as its `theory`. The rows count ℓ up by one, from 0, 1 or 2."""

    def only_table(found: Mapping[Any, Table]) -> Table:
        if len(found) != 1:
            raise InputError(f"the theory {path} holds {len(found)} tables: {_REMEDY}.")
        return next(iter(found.values()))

    table = open_table(path, "the theory", lambda names: _named(names, _MULTIPOLE), only_table)
    multipoles = _named(table.names, _MULTIPOLE)
    lone = _named(table.names, _LONE_SPECTRUM) if len(table.names) == 2 else []
    spectra = lone or _named(table.names, _OF_PAIR)
    if len(multipoles) != 1 or not spectra or len(spectra) + 1 != len(table.names):
        raise InputError(f"the theory {path} has the columns {listing(table.names)}: {_REMEDY}.")

    wanted = multipoles + spectra
    blocks = [
        [table.numbers(values, column) for column, values in zip(wanted, arrays, strict=True)]
        for _, arrays in table.blocks(wanted)
    ]
    ell, *columns = np.hstack([np.empty((len(wanted), 0)), *blocks])
    if not ell.size:
        raise InputError(f"the theory {path} has no rows: give one for each ℓ.")
    first = ell[0] if ell[0] in range(_HIGHEST_FIRST + 1) else _HIGHEST_FIRST
    wrong = np.flatnonzero(ell != first + np.arange(ell.size))
    if wrong.size:
        raise InputError(
            f"row {wrong[0] + 1} of the theory {path} has ℓ = {ell[wrong[0]]:g}: give a row for each ℓ, "
            "from 0, 1 or 2."
        )
    from_zero = [np.pad(column, (int(ell[0]), 0)) for column in columns]
    if lone:
        return from_zero[0]
    names = [table.names[column].strip().split("_") for column in spectra]
    return {(int(one), int(other)): cl for (_, one, other), cl in zip(names, from_zero, strict=True)}


def _named(names: Sequence[str], pattern: str) -> list[int]:
    return [index for index, name in enumerate(names) if re.fullmatch(pattern, name.strip())]
