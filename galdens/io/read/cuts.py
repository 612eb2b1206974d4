"""Cuts on a catalogue's rows, and its division into tomographic bins."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.catalogue import checked_redshift_edges
from galdens.errors import InputError, warn
from galdens.io.files import quietly
from galdens.io.names import column_index, has_column, listing, plain
from galdens.io.read.catalogues import PositionTable
from galdens.io.read.flags import SURE_FLAG, ValueTally, may_be_flags
from galdens.io.read.matches import Extra, Match, Value, as_numbers
from galdens.io.tables.table import as_number, texts

# Plain names such as z, cz, zphot, photoz, redshift and dnfzmean; not a magnitude or a flag such as zwarn.
_REDSHIFT = re.compile(
    r"c?z|.*redshift|(phot|photo|spec)z|(dnf|bpz)?z(phot|photo|spec|sp|ph|b|best|mean|median|mc|cmb|helio|obs)+"
)
_LEAST_SPIKE = 5  # rows: fewer with one value may be chance
_SPIKE_AT_ZERO = 3  # 0 is a flag if it is this many times as common as the next redshift
_LARGEST_REDSHIFT = 10
_LEAST_VELOCITY = 50  # a column that lies mostly above it is no redshift, and no magnitude in the z band


@dataclass(frozen=True)
class Cut:
    """A column, and the rising edges of the bins low ≤ value < high. Rows in no bin are left out."""

    column: str
    edges: NDArray[np.float64]
    tomographic: bool = False  # each bin is a survey of its own
    equal_to: tuple[Value, ...] = ()  # if given, the edges apply to the `Match` with these values

    @property
    def bins(self) -> int:
        """The number of bins."""
        return self.edges.size - 1

    @property
    def is_redshift(self) -> bool:
        """Whether the column holds redshifts, for which 0, -1 and 99 may mean that there is none."""
        return self.tomographic or (not self.equal_to and bool(_REDSHIFT.fullmatch(plain(self.column))))

    def label(self, number: int = 0) -> str:
        """A bin, as text."""
        if self.equal_to:
            return f"{self.column} = {' or '.join(map(str, self.equal_to))}"
        return f"{self.edges[number]:g} ≤ {self.column} < {self.edges[number + 1]:g}"


def cuts_from(where: Any) -> list[Cut]:
    """The cuts that the keyword `where` gives."""
    if not isinstance(where, Mapping | None):
        raise InputError("give where as a dict from columns to their limits, such as {'MAG': (17, 21)}.")
    cuts = []
    for column, limits in (where or {}).items():
        if values := _values_to_equal(limits):
            cuts.append(Cut(str(column), np.array([1.0, 2.0]), equal_to=values))
            continue
        ends = list(limits) if isinstance(limits, tuple | list | np.ndarray) and np.ndim(limits) else []
        if len(ends) == 2:
            ends = [-math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]]
        if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
            raise InputError(
                f"--where gives {column!r} the limits {limits!r}: give two rising numbers, to keep "
                f"low ≤ value < high, or one value, as in --where {column} = 0 (where={{{column!r}: 0}})."
            )
        cuts.append(Cut(str(column), np.array(ends, float)))
    return cuts


def _values_to_equal(given: Any) -> tuple[Value, ...]:
    """One value, a set of them, or a list of words. Two numbers in a row are limits, and give none."""
    if isinstance(given, set | frozenset):
        values = sorted(given, key=str)
    elif isinstance(given, list | tuple) and all(
        isinstance(each, str) and as_number(each) is None for each in given
    ):
        values = list(given)
    else:
        values = [given]
    return tuple(values) if all(isinstance(each, str | Real | np.bool_) for each in values) else ()


def shells_from(column: Any, edges: Any) -> Cut:
    """The cut into tomographic bins."""
    return Cut(str(column), checked_redshift_edges(edges), tomographic=True)


class ColumnCut:
    """A cut on one catalogue. Making it reads the column once, to learn its precision and its flags."""

    def __init__(self, cut: Cut, catalogue: PositionTable) -> None:
        self.cut = cut
        self.label = catalogue.label
        self.index = column_index(cut.column, catalogue.table.names, catalogue.label)
        self.name = catalogue.table.names[self.index]
        self.extra: Extra = Match(self.index, cut.equal_to) if cut.equal_to else self.index
        self._table = catalogue.table
        self.rows_missing = 0  # that would otherwise have been kept

        self._tally = ValueTally()
        self._single_precision = True
        self._least_positive = math.inf
        self._rows_at_least_positive = 0
        self._rows_like_velocities = 0
        with quietly():  # the reading that follows gives the warnings
            for _, arrays in catalogue.table.blocks([*catalogue.pair.columns, self.index]):
                self._look_at(as_numbers(catalogue.table, arrays[-1], self.extra))

        self.flags = [value for value in self._tally.suspects if self._is_flag(value)]
        self._edges = cut.edges
        if self._single_precision and not self._tally.whole:
            # In single precision 0.7 is 0.699999988, which belongs above the edge 0.7 and not below it.
            with np.errstate(over="ignore"):
                self._edges = cut.edges.astype("f4").astype(float)

    @property
    def extremes(self) -> list[float]:
        """The lowest and the highest value that is not missing; neither, if all are."""
        values = [value for value in self._tally.suspects if value not in self.flags]
        if self._tally.number:
            values += [self._tally.low, self._tally.high]
        return [min(values), max(values)] if values else []

    def describe_range(self) -> str:
        """What the column holds, for a message."""
        if self.cut.equal_to:
            found = {cell.strip() for _, (block,) in self._table.first([self.index]) for cell in texts(block)}
            return f"{self.name!r} of {self.label} starts with the values {listing(sorted(found), 6)}"
        if not self.extremes:
            return f"{self.name!r} of {self.label} has no values"
        return f"{self.name!r} of {self.label} runs from {self.extremes[0]:g} to {self.extremes[1]:g}"

    def missing(self, values: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which values are blanks or flags."""
        return ~np.isfinite(values) | np.isin(values, self.flags)

    def bin_of(self, values: NDArray[np.float64]) -> NDArray[np.int64]:
        """The bin of each value, or -1."""
        number = np.searchsorted(self._edges, values, "right") - 1
        return np.where(number < self.cut.bins, number, -1)

    def check_unit(self) -> None:
        """Refuse edges in z for a column of velocities."""
        finite = self.cut.edges[np.isfinite(self.cut.edges)]
        edges_in_z = (np.abs(finite) < _LARGEST_REDSHIFT).all() and (finite % 1).any()
        if self.cut.is_redshift and edges_in_z and self._rows_like_velocities > self._tally.number / 2:
            raise InputError(
                f"{self.describe_range()}, as cz in km/s would, and the edges look like z: give them in the "
                "column's own unit (cz = 299792 z)."
            )

    def warn_of_missing(self) -> None:
        """Count the rows that were left out for want of a value."""
        if not self.rows_missing:
            return
        what = "no redshift" if self.cut.is_redshift else "no value"
        kinds = "missing"
        if self.flags:
            kinds += f", or exactly {' or '.join(f'{flag:g}' for flag in self.flags[:4])}, as a flag"
        warn(
            f"{self.rows_missing:,} rows of {self.label} have {what} in {self.name!r} (it is {kinds}), and "
            "were left out: if they are commoner in some regions, correct for that with --weights or "
            "--randoms."
        )

    def _look_at(self, values: NDArray[np.float64]) -> None:
        self._tally.add(values)
        values = values[np.isfinite(values)]
        with np.errstate(over="ignore"):
            self._single_precision &= bool((values.astype("f4") == values).all())
        self._rows_like_velocities += int(np.count_nonzero(~may_be_flags(values[values > _LEAST_VELOCITY])))

        least = values[values > 0].min(initial=math.inf)
        if least < self._least_positive:
            self._least_positive = least
            self._rows_at_least_positive = 0
        self._rows_at_least_positive += int(np.count_nonzero(values == self._least_positive))

    def _is_flag(self, value: float) -> bool:
        """Whether 0, or one of the customary flags, stands for a missing value in this column."""
        tally = self._tally
        rows = tally.suspects[value]
        if value == 0:
            bin_numbers = tally.whole and tally.high < _LEAST_VELOCITY
            spike = rows >= _LEAST_SPIKE + _SPIKE_AT_ZERO * self._rows_at_least_positive
            return self.cut.is_redshift and spike and not bin_numbers

        if not self.cut.is_redshift:
            # Any other quantity may well be -1 or -9, and finite limits say which values are wanted.
            low, high = self.cut.edges
            through_open_end = math.isinf(low if value < tally.low else high) and low <= value < high
            if not through_open_end or abs(value) < SURE_FLAG:
                return False
        stands_out = rows >= _LEAST_SPIKE or tally.distance(value) > 0
        return stands_out and rows > tally.near(value)


class RowFilter:
    """All the cuts on one catalogue."""

    def __init__(self, cuts: Sequence[ColumnCut]) -> None:
        self.cuts = cuts
        self.columns = [each.extra for each in cuts]
        self.bins = max((each.cut.bins for each in cuts), default=1)
        self.left_out = 0

    def bin_of(self, columns: Sequence[NDArray], observed: NDArray[np.bool_]) -> NDArray[np.int64]:
        """The tomographic bin of each row, or -1 if it fails a cut. `observed` rows are on observed sky."""
        bins = np.zeros(observed.size, np.int64)
        failed = np.zeros(observed.size, bool)
        gaps = []
        for each, values in zip(self.cuts, columns, strict=True):
            own = each.bin_of(values)
            gaps.append(each.missing(values))
            failed |= (own < 0) & ~gaps[-1]
            if each.cut.tomographic:
                bins = own

        for each, missing in zip(self.cuts, gaps, strict=True):
            each.rows_missing += int(np.count_nonzero(missing & observed & ~failed))
            bins[missing] = -1
        bins[failed] = -1
        self.left_out += int(np.count_nonzero(bins < 0))
        return bins


def filter_of_galaxies(catalogue: PositionTable, cuts: Sequence[Cut]) -> RowFilter:
    """The cuts on a catalogue of galaxies, which must have all their columns."""
    column_cuts = [ColumnCut(cut, catalogue) for cut in cuts]
    for each in column_cuts:
        each.check_unit()
    return RowFilter(column_cuts)


def filters_of_randoms(catalogues: Sequence[PositionTable], cuts: Sequence[Cut]) -> list[RowFilter]:
    """The cuts on each catalogue of randoms. A cut that cannot be made is left out, with a warning."""
    kept: list[list[ColumnCut]] = [[] for _ in catalogues]
    for cut in cuts:
        column_cuts = {}
        for number, catalogue in enumerate(catalogues):
            if has_column(cut.column, catalogue.table.names):
                column_cuts[number] = ColumnCut(cut, catalogue)
            else:
                columns = listing(catalogue.table.names)
                warn_of_uncut_randoms(cut, f"{catalogue.label} has no column of that name, only {columns}")

        if column_cuts and _is_placeholder(cut, list(column_cuts.values())):
            warn_of_uncut_randoms(cut, "their column is a placeholder, with one value or none")
            continue
        for number, column_cut in column_cuts.items():
            column_cut.check_unit()
            kept[number].append(column_cut)
    return [RowFilter(column_cuts) for column_cuts in kept]


def warn_of_uncut_randoms(cut: Cut, cause: str) -> None:
    """Warn that the galaxies have a selection which the randoms lack."""
    warn(
        f"the randoms are not cut on {cut.column!r} as the galaxies are, since {cause}. That is right only "
        f"if the footprint is the same at every {cut.column}: otherwise give the randoms that column."
    )


def _is_placeholder(cut: Cut, column_cuts: Sequence[ColumnCut]) -> bool:
    """Whether the randoms all have one value, or none. A value that passes a plain cut does no harm."""
    values = np.unique([value for each in column_cuts for value in each.extremes])
    if values.size == 1 and not cut.tomographic:
        return bool(column_cuts[0].bin_of(values)[0] < 0)
    return values.size <= 1
