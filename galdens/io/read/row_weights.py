"""The weight of each row of a catalogue: which columns give it, and whether their values make sense."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.names import column_index, has_column, listing
from galdens.io.read.flags import may_be_flags
from galdens.io.tables.table import Table

_WEIGHT_NAME = re.compile(r"(?i).*weight.*|w|wt|wg?ht|wgt|w_?(sys|comp|tot|cp|noz|star).*")
# A weight this many times the typical one is named, and refused if it is a customary flag. Inverse
# probabilities from 128 runs of fibre assignment stay below it.
_OUTLIER_RATIO = 200
_FLAG_RATIO = 20  # from here on a customary flag, such as 99, is named


class WeightColumn:
    """One column of weights, and its extremes so far."""

    def __init__(self, table: Table, name: str) -> None:
        self.table = table
        self.index = column_index(name, table.names, table.label)
        self.name = table.names[self.index]
        self._largest = 0.0
        self._row_of_largest = 0
        self._ordinary_rows = 0
        self._sum_of_logs = 0.0

    def take_in(self, rows: NDArray[np.int64], weights: NDArray[np.float64]) -> None:
        """Check the weights of some rows that are used."""
        invalid = np.flatnonzero(~np.isfinite(weights) | (weights < 0))
        if invalid.size:
            raise InputError(
                f"{self.table.where(rows[invalid[0]])} has the weight {weights[invalid[0]]:g} in "
                f"{self.name!r}: correct it, or drop such rows with --where {self.name} 0 inf."
            )
        if weights.max(initial=0) > self._largest:
            self._largest = weights.max()
            self._row_of_largest = rows[weights.argmax()]
        ordinary = weights[~may_be_flags(weights) & (weights > 0)]
        self._ordinary_rows += ordinary.size
        self._sum_of_logs += np.log(ordinary).sum()

    def check_extremes(self) -> None:
        """Refuse a flag such as 9999, and warn of any other weight that would swamp its pixel."""
        if not self._ordinary_rows:
            return
        typical = math.exp(self._sum_of_logs / self._ordinary_rows)
        ratio = self._largest / typical
        flag = bool(may_be_flags(np.array(self._largest)))
        if flag and ratio > _OUTLIER_RATIO:
            raise InputError(
                f"{self.table.where(self._row_of_largest)} has the weight {self._largest:g} in "
                f"{self.name!r}, which seems a flag beside a typical {typical:.3g}: correct it, or drop "
                f"such rows with --where {self.name} 0 {self._largest:g}."
            )
        if ratio > (_FLAG_RATIO if flag else _OUTLIER_RATIO):
            warn(
                f"{self.table.where(self._row_of_largest)} has the weight {self._largest:g} in "
                f"{self.name!r}, beside a typical {typical:.3g}, and swamps its pixel: if that is a fault, "
                "drop such rows with --where."
            )


class RowWeights:
    """The product of some columns of a table. With no columns, every weight is 1."""

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        self.table = table
        self.factors = [WeightColumn(table, name) for name in names]
        self.columns = [factor.index for factor in self.factors]
        self.names = [factor.name for factor in self.factors]

    @classmethod
    def of_randoms(cls, table: Table, names: Sequence[str]) -> "RowWeights":
        """Those of the galaxies' columns that the randoms have or, failing them, a column WEIGHT."""
        own = [name for name in names if has_column(name, table.names)]
        if not own and has_column("weight", table.names):
            own = ["weight"]
        return cls(table, own)

    def product(self, rows: NDArray[np.int64], columns: Sequence[NDArray]) -> NDArray[np.float64]:
        """The weights of these rows, from the values of `self.columns`."""
        weights = np.ones(rows.size)
        for factor, values in zip(self.factors, columns, strict=True):
            factor.take_in(rows, values)
            weights *= values
        return weights

    def report(self, *, randoms: bool) -> None:
        """Once the rows are read, tell of weights that are extreme, unused, or correct no selection."""
        for factor in self.factors:
            factor.check_extremes()
            if _is_fkp(factor.name) and not randoms:
                warn(
                    f"{factor.name!r} seems an FKP weight, which corrects no selection: give other --weights."
                )
        unused = [
            name for name in self.table.names if _WEIGHT_NAME.fullmatch(name.strip()) and not _is_fkp(name)
        ]
        if unused and not self.factors:
            remedy = "name it WEIGHT, or as --weights does" if randoms else "give it as --weights"
            warn(f"{self.table.label} has the unused weight {listing(unused)}: to apply it, {remedy}.")


def _is_fkp(name: str) -> bool:
    return "fkp" in name.lower()
