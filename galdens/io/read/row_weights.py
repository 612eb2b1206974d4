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
_BOSS_COLUMNS = ("WEIGHT_CP", "WEIGHT_NOZ", "WEIGHT_SYSTOT")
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
        self.whole = True
        self._largest = 0.0
        self._row_of_largest = 0
        self._ordinary_rows = 0
        self._sum_of_logs = 0.0

    @property
    def counts_neighbours(self) -> bool:
        """Whether the values so far could be numbers of galaxies: whole, and some above 1."""
        return self.whole and self._largest > 1

    def take_in(self, rows: NDArray[np.int64], weights: NDArray[np.float64]) -> None:
        """Check the weights of some rows that are used."""
        invalid = np.flatnonzero(~np.isfinite(weights) | (weights < 0))
        if invalid.size:
            raise InputError(
                f"{self.table.where(rows[invalid[0]])} has the weight {weights[invalid[0]]:g} in "
                f"{self.name!r}: correct it, or drop such rows with --where {self.name} 0 inf."
            )
        self.whole = self.whole and bool((weights == np.rint(weights)).all())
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
    """The weight of each row, which is a product of columns, and the number of galaxies that it stands for.

    The two differ in their noise. A weight is the inverse of a probability, and adds the variance of a draw.
    A multiplicity m = 1 + Σ(value - 1) hands the lost galaxies to a neighbour, and so restores their count.
    """

    def __init__(self, table: Table, names: Sequence[str], multiplicity: Sequence[str] = ()) -> None:
        self.table = table
        self.factors = [WeightColumn(table, name) for name in names]
        self.multiples = [WeightColumn(table, name) for name in multiplicity]
        self.columns = [each.index for each in (*self.factors, *self.multiples)]

    @classmethod
    def of_randoms(cls, table: Table, names: Sequence[str]) -> "RowWeights":
        """Those of the galaxies' columns that the randoms have or, failing them, a column WEIGHT."""
        own = [name for name in names if has_column(name, table.names)]
        if not own and has_column("weight", table.names):
            own = ["weight"]
        return cls(table, own)

    @property
    def description(self) -> list[str]:
        """What is used, once the rows are read."""
        parts = []
        if self.factors:
            parts.append("weights " + " × ".join(repr(factor.name) for factor in self.factors))
        for factor in self.factors:
            if factor.counts_neighbours:
                parts.append(
                    f"{factor.name!r} as an inverse probability (for lost neighbours, see --multiplicity)"
                )
        if self.multiples:
            parts.append(f"multiplicity {listing([each.name for each in self.multiples])}")
        return parts

    def of_rows(self, rows: NDArray[np.int64], columns: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
        """The weights and the multiplicities of these rows, from the values of `self.columns`."""
        weights = np.ones(rows.size)
        for factor, values in zip(self.factors, columns, strict=False):
            factor.take_in(rows, values)
            weights *= values

        multiplicities = np.ones(rows.size)
        for multiple, values in zip(self.multiples, columns[len(self.factors) :], strict=True):
            multiple.take_in(rows, values)
            if not multiple.whole:
                row = np.argmax(values % 1 != 0)
                raise InputError(
                    f"{self.table.where(rows[row])} has {values[row]:g} in {multiple.name!r}, which is no "
                    "number of galaxies: give that column as --weights."
                )
            multiplicities += values - 1
            weights[values == 0] = 0  # the galaxy is itself one of the lost
        return weights, multiplicities

    def report(self, *, randoms: bool) -> None:
        """Once the rows are read, tell of weights that are extreme, unused, or of another kind."""
        for each in (*self.factors, *self.multiples):
            each.check_extremes()
        if not self.factors:
            self._warn_of_unused(randoms=randoms)
        if randoms:
            return
        for factor in self.factors:
            if _is_fkp(factor.name):
                warn(
                    f"{factor.name!r} seems an FKP weight, which corrects no selection: give other --weights."
                )
        if self._scatter_by_lost_neighbours():
            warn(
                f"{self.table.label} has BOSS's WEIGHT_CP and WEIGHT_NOZ. If they hand each lost galaxy to a "
                "neighbour, they add no noise, and as --weights they have too much of it subtracted: give "
                "--multiplicity WEIGHT_CP --multiplicity WEIGHT_NOZ, and only the others as --weights."
            )

    def _warn_of_unused(self, *, randoms: bool) -> None:
        unused = [
            name
            for index, name in enumerate(self.table.names)
            if _WEIGHT_NAME.fullmatch(name.strip()) and not _is_fkp(name) and index not in self.columns
        ]
        if unused:
            remedy = "name it WEIGHT, or as --weights does" if randoms else "give it as --weights"
            warn(f"{self.table.label} has the unused weight {listing(unused)}: to apply it, {remedy}.")

    def _scatter_by_lost_neighbours(self) -> bool:
        """Whether the weights of a catalogue like BOSS's include those of its lost neighbours."""
        like_boss = all(has_column(name, self.table.names) for name in _BOSS_COLUMNS)
        return like_boss and any(factor.counts_neighbours for factor in self.factors)


def _is_fkp(name: str) -> bool:
    return "fkp" in name.lower()
