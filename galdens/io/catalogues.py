"""The positions of a catalogue's galaxies, as blocks of unit vectors."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from galdens.errors import DataWarning, InputError
from galdens.frames import rotate_vectors, to_vectors
from galdens.io import angles
from galdens.io.maps import COUNTS
from galdens.io.names import column_index, listing, plain
from galdens.io.tables import Table

UNITS = ("deg", "rad", "hour")


def find_positions(names: Sequence[str], columns: Sequence[str] | None) -> Sequence[int]:
    """Some position columns among these names, or none. It tells a header, or a catalogue, from the rest."""
    if columns is not None:
        spellings = [plain(name) for name in names]
        return (
            [spellings.index(plain(name)) for name in columns]
            if {*map(plain, columns)} <= {*spellings}
            else []
        )
    frames = angles.position_frames(names)
    return angles.position_columns(names, frames[0], "", strict=False) if frames else []


class Catalogue:
    """A table's position columns: those named by `columns`, else those in `frame`, else the first pair."""

    def __init__(
        self, table: Table, frame: str | None, columns: Sequence[str] | None, unit: str | None
    ) -> None:
        self.table, self.unplaced = table, 0
        if columns is not None:
            self.columns = tuple(column_index(name, table.names, table.label) for name in columns)
            self.frame = angles.frame_of(*self.names)
            if self.columns[0] == self.columns[1] or angles.frame_of(*self.names[::-1]):
                raise InputError(f"--columns is {listing(columns)}: give the longitude, then the latitude.")
        elif frames := angles.position_frames(table.names):
            self.frame = frame if frame in frames else frames[0]
            self.columns = angles.position_columns(table.names, self.frame or "", table.label)
        else:
            raise InputError(
                f"{table.label} is no HEALPix map, and has no position such as ra, dec or glon, glat "
                f"among its columns {listing(table.names)}: name the two with --columns LON LAT."
            )
        undated = self.frame == "equatorial" and not re.search("(?i)2000|icrs", self.names[0])
        if re.search("(?i)1950|FK4", " ".join([*self.names, table.equinox if undated else ""])):
            raise InputError(f"{table.label} has B1950 (FK4) positions: convert them to J2000 or ICRS.")
        self.chosen_unit = unit
        self.units = self._units(unit)
        self._seen: list[set[str]] = [set(), set()]

    @property
    def names(self) -> list[str]:
        """The names of the longitude and the latitude."""
        return [self.table.names[column] for column in self.columns]

    @property
    def description(self) -> str:
        """What was understood, once the rows are read."""
        parts = [
            f"{name!r} ({', '.join(sorted(seen))})" for name, seen in zip(self.names, self._seen, strict=True)
        ]
        return (
            f"catalogue, {self.table.kind}, positions {' and '.join(parts)}, {self.frame or 'unknown'} frame"
        )

    def directions(self, frame: str | None) -> Iterator[NDArray[np.float64]]:
        """The galaxies that have a position, in `frame`. `unplaced` counts the others."""
        low, high, placed, first_unplaced = np.full(2, np.inf), np.full(2, -np.inf), 0, 0
        for numbers, degrees in self._blocks():
            known = ~np.isnan(degrees).any(axis=0)
            if not known.all():
                first_unplaced = first_unplaced or int(numbers[~known][0])
                self.unplaced += int((~known).sum())
                numbers, degrees = numbers[known], degrees[:, known]
            if numbers.size:
                self._check_range(numbers, degrees)
                low, high = np.minimum(low, degrees.min(axis=1)), np.maximum(high, degrees.max(axis=1))
                placed += numbers.size
                yield rotate_vectors(to_vectors(*degrees), self.frame or frame, frame)
        if not placed:
            raise InputError(
                f"{self.table.label} has no galaxies: no row has a position in {listing(self.names)}."
            )
        self._check_unit(low, high)
        if self.unplaced:
            _warn(
                f"{self.unplaced:,} of the {placed + self.unplaced:,} rows of {self.table.label} "
                f"have no position and were dropped (the first is {self.table.row_word} {first_unplaced})."
            )
        self._check_other_columns()

    def _units(self, chosen: str | None) -> list[str]:
        """The unit of each column's plain numbers; empty where nothing says."""
        wanted = [chosen, "deg" if chosen == "hour" else chosen]
        units = []
        for column, name, option in zip(self.columns, self.names, wanted, strict=True):
            text = self.table.units[column].strip() or angles.split_name(name)[1]
            unit = angles.unit_named(text)
            if unit is None and not option:
                raise InputError(
                    f"{self.table.label} gives {name!r} the unknown unit {text!r}: state it with --unit."
                )
            units.append(option or unit or "")
            if unit and option and unit != option:
                _warn(f"{self.table.label} gives {name!r} in {unit}; it is read in {option}, as --unit asks.")
        return [unit or ("rad" if "rad" in units else "") for unit in units]

    def _blocks(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
        """Row numbers, and (longitude, latitude) in degrees, with NaN where there is none."""
        # astropy can store which values are missing in a column beside them.
        flags = [
            self.table.names.index(f"{name}.mask")
            for name in self.names
            if f"{name}.mask" in self.table.names
        ]
        for numbers, arrays in self.table.blocks([*self.columns, *flags]):
            (longitude, bad_longitude), (latitude, bad_latitude) = (
                self._degrees(arrays[a], a) for a in (0, 1)
            )
            degrees = np.stack([longitude, latitude])
            for flag in arrays[2:]:
                degrees[:, np.isin(np.char.lower(flag.astype(str)), ["true", "t", "1", "1.0"])] = np.nan
            # A word beside a null, such as "Total", is a row with no position. Otherwise it is a fault.
            for axis, bad in enumerate(
                [bad_longitude & (bad_latitude | ~np.isnan(latitude)), bad_latitude & ~np.isnan(longitude)]
            ):
                if bad.any():
                    text = str(arrays[axis][bad][0])[:40]
                    raise InputError(
                        f"{self._where(numbers[bad][0])} has {text!r} as {self.names[axis]!r}, "
                        "which is no angle: correct it, or leave it empty."
                    )
            yield numbers, degrees

    def _degrees(self, values: NDArray, axis: int) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """One column in degrees, and which of its fields are not angles."""
        unit, bad = self.units[axis] or "deg", np.zeros(len(values), bool)
        if values.dtype.kind not in "iufOSU":
            raise InputError(f"{self.names[axis]!r} of {self.table.label} holds no angles: see --columns.")
        with suppress(ValueError, TypeError):
            degrees = values.astype(float) * angles.DEGREES[unit]
            self._seen[axis].add(unit)
            return np.where(np.isinf(degrees), np.nan, degrees), bad
        degrees = np.full(len(values), np.nan)
        for row, value in enumerate(values.tolist()):
            angle = angles.parse_angle(value.decode("latin-1") if isinstance(value, bytes) else str(value))
            if angle is None:
                bad[row] = True
            elif not math.isnan(angle.value):
                own = self._sexagesimal_unit(axis) if angle.unit == "sexagesimal" else angle.unit or unit
                degrees[row] = angle.value * angles.DEGREES[own]
                self._seen[axis].add(f"sexagesimal {own}" if angle.unit else own)
        return degrees, bad

    def _sexagesimal_unit(self, axis: int) -> str:
        if self.units[axis] in ("deg", "hour"):
            return self.units[axis]
        if axis == 0 and self.frame is None:
            raise InputError(
                f"{self.names[0]!r} of {self.table.label} is sexagesimal, in hours or in degrees: "
                "give --unit hour or --unit deg."
            )
        return "hour" if axis == 0 and self.frame == "equatorial" else "deg"

    def _check_range(self, numbers: NDArray[np.int64], degrees: NDArray[np.float64]) -> None:
        causes = (
            (1, "latitude", 90, "the columns may be swapped (see --columns)"),
            (0, "longitude", 360, "the unit may be wrong (see --unit)"),
        )
        for axis, word, limit, cause in causes:
            beyond = np.abs(degrees[axis]) > limit * (1 + 1e-5)
            if beyond.any():
                raise InputError(
                    f"{self._where(numbers[beyond][0])} has the {word} {degrees[axis][beyond][0]:g}°, beyond "
                    f"±{limit}°: {cause}, or it stands for a missing value, which should be left empty."
                )

    def _check_unit(self, low: NDArray[np.float64], high: NDArray[np.float64]) -> None:
        """Refuse to guess degrees where the values suggest something else."""
        if self.chosen_unit:
            return
        ask = f"the positions of {self.table.label} have no unit, and"
        plain_numbers = not any(self.units) and self._seen == [{"deg"}, {"deg"}]
        if plain_numbers and (np.maximum(-low, high) <= [2 * np.pi + 1e-3, np.pi / 2 + 1e-3]).all():
            raise InputError(f"{ask} they all fit radians: give --unit rad or --unit deg.")
        width, height = high - low
        unsure = self._seen[0] == {"deg"} and not self.units[0] and self.frame in ("equatorial", None)
        if unsure and low[0] >= 0 and high[0] <= 24 and (width > 22 or height > 3 * width):
            raise InputError(
                f"{ask} {self.names[0]!r} stays under 24, as hours do: give --unit hour or --unit deg."
            )

    def _check_other_columns(self) -> None:
        table = self.table
        for name in table.names:
            if COUNTS.names.fullmatch(plain(name)):
                _warn(
                    f"{table.label} has a column {name!r}, which is not used: each row counts as one galaxy. "
                    "If its rows are pixels, save it as a HEALPix map."
                )
        if [plain(name) for name in self.names] != ["l", "b"] or "equatorial" not in angles.position_frames(
            table.names
        ):
            return
        with suppress(InputError):  # L and B may be a luminosity and a magnitude
            other = Catalogue(table, "equatorial", None, None)
            own, expected = (to_vectors(*next(catalogue._blocks())[1]) for catalogue in (self, other))
            cosine = (own * rotate_vectors(expected, "equatorial", "galactic")).sum(axis=1)
            if (cosine < math.cos(math.radians(1))).mean() > 0.5:
                _warn(
                    f"{listing(self.names)} of {table.label} were read as Galactic coordinates, "
                    f"but disagree with {listing(other.names)}: choose the position with --columns."
                )

    def _where(self, number: int) -> str:
        return f"{self.table.row_word} {number} of {self.table.label}"


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
