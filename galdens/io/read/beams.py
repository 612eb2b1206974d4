"""A beam's transfer function B_ℓ, from a table in any format."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.names import plain
from galdens.io.tables import open_table
from galdens.io.tables.table import Table

# The columns' names, as `plain` spells them. healpy and Planck call a scalar beam's column TEMPERATURE or T,
# and the table reader numbers the columns of a file with no header.
_MULTIPOLE = r"ell|l|ℓ|multipole"
_BEAM = r"beam|b|bl|bell|bℓ|transfer|temperature|t"
_UNNAMED = r"col\d+"
_REMEDY = "give one column of B_ℓ, or the columns ell and beam, for ℓ = 0, 1, 2, ..."


def read_beam(path: str | os.PathLike[str]) -> NDArray[np.float64]:
    """B_ℓ from ℓ = 0. A table with no header has the one column B_ℓ, or the two columns ℓ and B_ℓ."""

    def only_table(found: Mapping[Any, Table]) -> Table:
        if len(found) != 1:
            raise InputError(f"the beam {path} holds {len(found)} tables: {_REMEDY}")
        return next(iter(found.values()))

    table = open_table(path, "the beam", lambda names: _named(names, f"{_BEAM}|{_UNNAMED}"), only_table)
    if table.array is not None:
        return np.asarray(table.array)
    wanted = _named(table.names, _UNNAMED)
    if not wanted and len(_named(table.names, _BEAM)) == 1:
        wanted = _named(table.names, _MULTIPOLE) + _named(table.names, _BEAM)
    if len(wanted) not in (1, 2):
        raise InputError(f"the beam {path} has other columns than expected: {_REMEDY}")

    blocks = [
        [table.numbers(values, column) for column, values in zip(wanted, arrays, strict=True)]
        for _, arrays in table.blocks(wanted)
    ]
    if not blocks:
        raise InputError(f"the beam {path} has no rows: {_REMEDY}")
    columns = np.hstack(blocks)
    if len(columns) == 2 and not np.array_equal(columns[0], np.arange(columns.shape[1])):
        raise InputError(f"the beam {path} has other multipoles than expected: {_REMEDY}")
    if np.array_equal(columns[-1], np.arange(columns.shape[1])):
        raise InputError(f"the beam {path} has the multipoles in the place of B_ℓ: {_REMEDY}")
    return columns[-1]


def _named(names: Sequence[str], pattern: str) -> list[int]:
    return [index for index, name in enumerate(names) if re.fullmatch(pattern, plain(name))]
