"""The positions of a catalogue's rows, as blocks of unit vectors."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.frames import rotate_vectors, to_vectors
from galdens.io.files import quietly
from galdens.io.names import listing
from galdens.io.read.equinox import check_equinox
from galdens.io.read.matches import Extra, Match, as_numbers
from galdens.io.read.positions import Pair, all_pairs, split_name
from galdens.io.tables.angles import DEGREES, parse_angle, unit_named
from galdens.io.tables.table import SAMPLE_ROWS, Block, Table, texts

Rows = tuple[NDArray[np.int64], NDArray[np.float64], list[NDArray[np.float64]]]

# Each of these has an entry for the longitude, and one for the latitude.
_AXES = ("longitude", "latitude")
_LIMITS = np.array([[360], [90]]) * (1 + 1e-5)  # degrees, with room for rounding
_CAUSES_OF_EXCESS = ("the unit may be wrong", "the columns may be swapped, or it is a colatitude")

_MISSING_ANGLE = re.compile(r"-?99+(\.9+)? | -1e\+\d+ | -1.6375e\+30", re.VERBOSE)  # nines, -1e30 or UNSEEN
_COLATITUDE = re.compile("(?i)theta|co-?_?lat|polar|zenith|[ns]pd")
_RIVAL_DISTANCE = 0.1  # degrees; B1950 and J2000 differ by several times that
# A whole number of degrees is a flag if it has this many rows, plus this share of all the whole numbers.
_LEAST_FLAGGED = 5
_FLAGGED_SHARE = 0.1


class PositionTable:
    """A table and its position. `unplaced` counts the rows without one, once they are read."""

    def __init__(self, table: Table, pair: Pair, unit: str | None) -> None:
        check_equinox(table, pair)
        self.table = table
        self.pair = pair
        self.frame = pair.frame
        self.label = table.label
        self.names = [table.names[column] for column in pair.columns]
        self.unplaced = 0
        self._chosen_unit = unit
        self._units = ["hour", "deg"] if pair.parts else self._units_of_numbers()
        self._units_met: list[set[str]] = [set(), set()]

    @property
    def description(self) -> str:
        """What was understood, once the rows are read."""
        columns = [
            f"{name!r} ({', '.join(sorted(units))})"
            for name, units in zip(self.names, self._units_met, strict=True)
        ]
        return f"catalogue, {self.table.kind}, positions {' and '.join(columns)}"

    def rows(self, frame: str | None, extra: Sequence[Extra], *, gridded: bool = False) -> Iterator[Rows]:
        """Of the rows that have a position: their numbers, their vectors in `frame`, and `extra` columns.

        The positions of a `gridded` table are the centres of pixels, and so may well be whole numbers.
        """
        tally = _PositionTally()
        blocks = self.table.blocks(self._to_read(extra))
        for numbers, degrees, others in self._parsed(blocks, extra):
            placed = ~np.isnan(degrees).any(axis=0)
            if not placed.all():
                tally.add_unplaced(numbers[~placed])
                numbers = numbers[placed]
                degrees = degrees[:, placed]
                others = [values[placed] for values in others]
            if numbers.size:
                tally.add(degrees)
                yield numbers, self._vectors(degrees, frame), others

        self.unplaced = tally.unplaced
        if not tally.placed:
            raise InputError(f"{self.label} has no galaxies: no row has a position in {listing(self.names)}.")
        self._check_unit(tally.low, tally.high)
        if tally.unplaced:
            warn(
                f"{tally.unplaced:,} of the {tally.placed + tally.unplaced:,} rows of {self.label} have no "
                "position (a blank, or a flag such as -99) and were dropped (the first is "
                f"{self.table.row_word} {tally.first_unplaced})."
            )
        flag = None if gridded else tally.likely_flag()
        if flag is not None:
            axis, value = flag
            warn(
                f"{tally.whole_numbers[flag]:,} rows of {self.label} have exactly {value:g} as "
                f"{self.names[axis]!r}: if it stands for a missing position, leave it empty."
            )

    def sample(self, frame: str | None, rows: int = SAMPLE_ROWS) -> NDArray[np.float64]:
        """The vectors (rows, 3) of the first rows, with NaN for those that have no position."""
        parsed = self._parsed(self.table.first([*self.pair.columns, *self.pair.parts], rows), ())
        return self._vectors(np.hstack([np.empty((2, 0)), *(degrees for _, degrees, _ in parsed)]), frame)

    def warn_of_rivals(self) -> bool:
        """Warn, and return True, if another pair of columns puts the galaxies elsewhere."""
        for pair in sorted(set(all_pairs(self.table.names))):
            if pair.columns[0] == self.pair.columns[0]:
                continue
            try:
                with quietly():
                    other = PositionTable(self.table, pair, None)
                    cosine = (self.sample(self.frame) * other.sample(self.frame)).sum(axis=1)
            except InputError:  # such as a pair that is declared B1950
                continue
            if (cosine < math.cos(math.radians(_RIVAL_DISTANCE))).mean() > 0.5:
                warn(
                    f"{listing(self.names)} of {self.label} were read as {self.frame} J2000 positions, "
                    f"but disagree with {listing(other.names)}: choose the position with --columns."
                )
                return True
        return False

    def _vectors(self, degrees: NDArray[np.float64], frame: str | None) -> NDArray[np.float64]:
        return rotate_vectors(to_vectors(*degrees), self.frame or frame, frame)

    def _units_of_numbers(self) -> list[str]:
        """The unit of each column's plain numbers; empty where nothing says."""
        chosen = self._chosen_unit
        units = []
        for name, option in zip(self.names, [chosen, "deg" if chosen == "hour" else chosen], strict=True):
            text = self.table.units.get(name, "").strip() or split_name(name)[1]
            stated = unit_named(text)
            if stated is None and not option:
                raise InputError(f"{self.label} gives {name!r} the unknown unit {text!r}: give --unit.")
            if stated and option and stated != option:
                warn(f"{self.label} gives {name!r} in {stated}; it is read in {option}, as --unit asks.")
            units.append(option or stated or "")
        if "rad" in units:  # then so is a column that does not say
            return [unit or "rad" for unit in units]
        return units

    def _parsed(self, blocks: Iterable[Block], extra: Sequence[Extra]) -> Iterator[Rows]:
        """Row numbers, positions (2, rows) in degrees, with NaN for blanks, and the extra columns."""
        first_extra = 2 + len(self.pair.parts)
        read = self._to_read(extra)
        for numbers, arrays in blocks:
            if self.table.sizes and numbers[:2].tolist() == [1]:  # IDL writes whole columns in one row
                numbers = 1 + np.arange(arrays[0].size)
                arrays = [array.ravel() for array in arrays]
            for column, array in zip(read, arrays, strict=True):
                if array.size != numbers.size:
                    raise self._vector_in(column)
            degrees = self._position(numbers, arrays[:2])
            if self.pair.parts:
                degrees = self._joined(degrees, arrays[2:first_extra])
            self._check_range(numbers, degrees)
            others = zip(arrays[first_extra:], extra, strict=True)
            yield numbers, degrees, [as_numbers(self.table, values, column) for values, column in others]

    def _to_read(self, extra: Sequence[Extra]) -> list[int]:
        columns = [each.column if isinstance(each, Match) else each for each in extra]
        return [*self.pair.columns, *self.pair.parts, *columns]

    def _vector_in(self, column: int) -> InputError:
        remedy = "save the element that you mean as a column of its own"
        if column in self.pair.columns:
            remedy = "name --columns that have one value a row"
        return InputError(
            f"{self.label} has a vector in each row of its column {self.table.names[column]!r}: {remedy}."
        )

    def _position(self, numbers: NDArray[np.int64], arrays: Sequence[NDArray]) -> NDArray[np.float64]:
        """Two columns in degrees (2, rows)."""
        degrees = np.empty((2, numbers.size))
        no_angle = np.empty((2, numbers.size), bool)
        for axis in (0, 1):
            degrees[axis], no_angle[axis] = self._degrees(arrays[axis].ravel(), axis)
        # A word beside a null, such as "Total", is a row with no position. Otherwise it is a fault.
        null = np.isnan(degrees) & ~no_angle
        faults = np.argwhere(no_angle & ~null[::-1])
        if faults.size:
            axis, row = faults[0]
            raise InputError(
                f"{self.table.where(numbers[row])} has {str(arrays[axis][row])[:40]!r} as "
                f"{self.names[axis]!r}, which is no angle: correct it, or leave it empty."
            )
        return degrees

    def _joined(self, degrees: NDArray[np.float64], parts: Sequence[NDArray]) -> NDArray[np.float64]:
        """Add the columns of minutes and seconds to those of hours and degrees, and apply the sign's."""
        fractions = [self.table.numbers(parts[n], self.pair.parts[n]) for n in range(4)]
        minutes, seconds = np.nan_to_num(fractions).reshape(2, 2, -1)
        degrees = np.abs(degrees) + (minutes / 60 + seconds / 3600) * [[DEGREES["hour"]], [1]]
        degrees[1] *= [-1 if re.search("[-−S]", sign) else 1 for sign in texts(parts[4])]
        return degrees

    def _degrees(self, values: NDArray, axis: int) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """One column in degrees, and which of its fields are not angles."""
        if values.dtype.kind not in "iufOSU":
            raise InputError(f"{self.names[axis]!r} of {self.label} holds no angles: see --columns.")
        unit = self._units[axis] or "deg"
        no_angle = np.zeros(len(values), bool)
        with suppress(ValueError, TypeError):  # unless they are all plain numbers
            degrees = values.astype(float) * DEGREES[unit]
            self._units_met[axis].add(unit)
            return np.where(np.isinf(degrees), np.nan, degrees), no_angle

        degrees = np.full(len(values), np.nan)
        for row, text in enumerate(texts(values)):
            angle = parse_angle(text)
            if angle is None:
                no_angle[row] = True
            elif not math.isnan(angle.value):
                own = self._sexagesimal_unit(axis) if angle.unit == "sexagesimal" else angle.unit or unit
                degrees[row] = angle.value * DEGREES[own]
                self._units_met[axis].add(f"sexagesimal {own}" if angle.unit else own)
        return degrees, no_angle

    def _sexagesimal_unit(self, axis: int) -> str:
        if self._units[axis] in ("deg", "hour"):
            return self._units[axis]
        if axis == 0 and self.frame is None:
            raise InputError(f"{self.names[0]!r} of {self.label} is sexagesimal: give --unit hour or deg.")
        return "hour" if axis == 0 and self.frame == "equatorial" else "deg"

    def _check_range(self, numbers: NDArray[np.int64], degrees: NDArray[np.float64]) -> None:
        """Blank the impossible values that are written with nines, and refuse any other."""
        for axis, row in np.argwhere(np.abs(degrees) > _LIMITS)[::-1]:  # a latitude tells more of the cause
            written = degrees[axis, row] / DEGREES[self._units[axis] or "deg"]
            if not _MISSING_ANGLE.fullmatch(f"{written:.6g}"):
                raise InputError(
                    f"{self.table.where(numbers[row])} has the {_AXES[axis]} {degrees[axis, row]:g}°, beyond "
                    f"±{_LIMITS[axis, 0]:.0f}°: {_CAUSES_OF_EXCESS[axis]} (see --columns and --unit), or it "
                    "stands for a missing value, which should be left empty."
                )
            degrees[axis, row] = np.nan

    def _check_unit(self, low: NDArray[np.float64], high: NDArray[np.float64]) -> None:
        """Refuse to guess latitudes in degrees where the ranges (2,) of the values suggest something else."""
        about_latitude = f"{self.names[1]} {self.table.systems.get(self.names[1], '')}"
        if low[1] >= 0 and _COLATITUDE.search(about_latitude):
            raise InputError(
                f"{self.names[1]!r} of {self.label} seems a colatitude: give 90° less it, as 'lat'."
            )
        if self._chosen_unit:
            return
        guessed = [
            not unit and met == {"deg"} for unit, met in zip(self._units, self._units_met, strict=True)
        ]
        no_unit = f"the positions of {self.label} have no unit, and"

        may_be_colatitude = self.frame is None and low[1] >= 0
        limits_in_radians = np.array([2 * np.pi, np.pi if may_be_colatitude else np.pi / 2]) + 1e-3
        if all(guessed) and (np.maximum(-low, high) <= limits_in_radians).all():
            raise InputError(f"{no_unit} they all fit radians: give --unit rad or --unit deg.")

        # In hours, a wide survey spans nearly all of 24, and a field looks 15 times too narrow.
        width, height = high - low
        like_hours = low[0] >= 0 and high[0] <= 24 and (width > 22 or height > 3 * width)
        if guessed[0] and self.frame in ("equatorial", None) and like_hours:
            raise InputError(f"{no_unit} {self.names[0]!r} stays under 24: give --unit hour or --unit deg.")


class _PositionTally:
    """What the positions of a whole catalogue are like."""

    def __init__(self) -> None:
        self.low = np.full(2, np.inf)
        self.high = np.full(2, -np.inf)
        self.placed = 0
        self.unplaced = 0
        self.first_unplaced = 0
        self.negative_longitudes = 0
        self.whole_numbers: Counter[tuple[int, float]] = Counter()  # by the axis and the value

    def add(self, degrees: NDArray[np.float64]) -> None:
        """Take in some positions (2, rows)."""
        self.low = np.minimum(self.low, degrees.min(axis=1))
        self.high = np.maximum(self.high, degrees.max(axis=1))
        self.placed += degrees.shape[1]
        self.negative_longitudes += int(np.count_nonzero(degrees[0] < 0))
        for axis, values in enumerate(degrees):
            self.whole_numbers.update((axis, value) for value in values[values == np.rint(values)].tolist())

    def add_unplaced(self, numbers: NDArray[np.int64]) -> None:
        """Take in the numbers of some rows that have no position."""
        self.first_unplaced = self.first_unplaced or int(numbers[0])
        self.unplaced += numbers.size

    def likely_flag(self) -> tuple[int, float] | None:
        """The axis and the value of a valid angle that seems to stand for a missing one."""
        for key, rows in self.whole_numbers.most_common(1):
            if rows >= _LEAST_FLAGGED + _FLAGGED_SHARE * self.whole_numbers.total():
                return key
        if 0 < self.negative_longitudes == self.whole_numbers[0, -99]:  # hardly as the only one below 0
            return 0, -99
        return None
