"""The redshifts of an n(z) table: which columns hold them, and the centre and width of each bin."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.names import plain
from galdens.io.redshifts import names
from galdens.io.tables.columns import Column

_SPEED_OF_LIGHT = 299_792.458  # km/s
_HIGHEST_Z = 30  # no table of galaxies runs further, and none in km/s ends sooner
_COUNTED_ROWS = 8  # a column that counts so many rows is an index, under any name
_OTHER_AXIS = "(log|ln|scale|mag).*|a|r|l|ell"  # names of a first column that is no z
_ROUNDING = 0.15  # of a bin's width: how far printed edges and centres may be from where they belong
_BESIDE = 1 + 3 * _ROUNDING  # bins: the most by which two redshifts of one bin differ


@dataclass(frozen=True)
class Grid:
    """The redshift `z` of each row, (rows,), and the `columns` that gave it.

    `widths`, (rows,), are those of the bins, and None if the table gives no edges.
    """

    z: NDArray[np.float64]
    widths: NDArray[np.float64] | None
    columns: list[Column]


def find_grid(columns: Sequence[Column], *, has_spare_columns: bool) -> Grid:
    """The redshifts by their names. If no name tells, they are in the first column.

    Only a table with more columns than z and one for each tracer may have an index, or edges with no name.
    """
    indices = [column for column in columns if has_spare_columns and counts_rows(column, columns[0])]
    columns = [column for column in columns if column not in indices] or columns
    places = {"centre": columns[0]}
    if has_spare_columns or not _starts_with_redshifts(columns):
        places = _by_name(columns) or places
    places = _with_unnamed_edges(places, columns, has_spare_columns)
    values = {place: _redshifts(column) for place, column in places.items()}
    used = [*places.values(), *indices]

    if "low" in values and "high" in values:
        low, high = values["low"], values["high"]
        if (high <= low).any():
            raise places["high"].refuse_row(int(np.argmax(high <= low)), "give an edge above the lower one")
    elif "centre" in values:
        return Grid(values["centre"], None, used)
    else:
        low, high = _both_edges(values)
    return Grid(values.get("centre", (low + high) / 2), high - low, used)


def _starts_with_redshifts(columns: Sequence[Column]) -> bool:
    """Whether the first column is z, even if a tracer is named like a redshift, as "low_z" or "specz" is."""
    first = columns[0]
    if place := names.place_in_bin(first.name):
        return place == "centre" and _is_monotonic(first.values)
    has_a_rival = any(names.is_just_z(each.name) and _is_nearly_monotonic(each.values) for each in columns)
    is_distribution = names.is_density(first.name) or names.is_counts(first.name)
    rises_as_z = bool((np.diff(first.values) > 0).all()) and first.values[-1] <= _HIGHEST_Z
    return rises_as_z and not has_a_rival and not is_distribution


def counts_rows(column: Column, first: Column | None = None) -> bool:
    """Whether a column numbers the rows, as pandas and databases do, most often in the `first`."""
    values = column.values
    if names.is_index(column.name):
        return bool((values % 1 == 0).all() and (np.diff(values) > 0).all())
    if values[0] not in (0, 1) or not (np.diff(values) == 1).all():
        return False
    # A few rows may count 0, 1, 2 by chance, as z or as dN/dz.
    return len(values) >= _COUNTED_ROWS or (column is first and not names.place_in_bin(column.name))


def _by_name(columns: Sequence[Column]) -> dict[str, Column]:
    """The first column that is named like a redshift, and any such that moves in step with it.

    So "low_z" and "high_z" beside a column of z are two tracers.
    """
    named = [(place, column) for column in columns if (place := names.place_in_bin(column.name))]
    if not named:
        return {}
    leader = next((column for _, column in named if _is_nearly_monotonic(column.values)), named[0][1])
    places: dict[str, Column] = {}
    for place, column in named:
        if column is not leader and not _is_in_step(column.values, leader.values):
            continue
        if place == "edge":
            raise InputError(f"{column.label} does not say which edge it holds: name it z_low or z_high.")
        if places.setdefault(place, column) is not column:
            raise InputError(
                f"{column.table.label} has redshifts in both {places[place].name!r} and {column.name!r}: "
                "keep one, with a column of dN/dz for each tracer."
            )
    return places


def _is_in_step(one: NDArray, other: NDArray) -> bool:
    """Whether, in most rows, one column takes the other's steps, or is an edge of the same bin."""
    steps = np.diff(other)
    same_steps = np.abs(np.diff(one) - steps) <= _ROUNDING * np.abs(steps)
    same_bins = (np.diff(one) * steps > 0) & (np.abs(one - other)[:-1] <= _BESIDE * np.nanmax(np.abs(steps)))
    return _is_nearly_monotonic(one) and bool(np.mean(same_steps | same_bins) >= 0.5)


def _with_unnamed_edges(
    places: dict[str, Column], columns: Sequence[Column], spare: bool
) -> dict[str, Column]:
    """`spare` columns that run beside the redshifts, within a bin, are edges or centres under any name."""
    known = next(iter(places.values()))
    if len(known.values) < 3 or not _is_monotonic(known.values):
        return places
    width = np.abs(np.gradient(known.values))
    beside = [
        column
        for column in columns
        if column not in places.values()
        and _is_monotonic(column.values)
        and (np.abs(column.values - known.values) <= _BESIDE * width).all()
    ]
    if not beside:
        return places
    ordered = sorted([*places.values(), *beside], key=lambda column: column.values.mean())
    if spare and len(ordered) <= 3 and _are_edges(ordered[0].values, ordered[-1].values):
        return dict(zip(("low", "high", "centre"), [ordered[0], ordered[-1], *ordered[1:-1]], strict=False))
    warn(
        f"{beside[0].label} looks like a second column of redshifts, and is not read as one: if it is, name "
        "the columns z_low, z_mid or z_high in a header."
    )
    return places


def _are_edges(low: NDArray, high: NDArray) -> bool:
    """Whether each bin starts where the one before it ends."""
    low, high = np.sort(low), np.sort(high)
    return bool((np.abs(low[1:] - high[:-1]) <= _ROUNDING * np.diff(low)).all())


def _both_edges(values: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
    """The edges of touching bins, from one of each. The outermost is as wide as its neighbour."""
    (given,) = values.values()
    rank = np.argsort(np.argsort(given))
    steps = np.diff(np.sort(given))
    if "low" in values:
        return given, given + np.append(steps, steps[-1])[rank]
    return given - np.insert(steps, 0, steps[0])[rank], given


def _redshifts(column: Column) -> NDArray[np.float64]:
    """A column as z, which must rise or fall from row to row."""
    values = column.values
    if not np.isfinite(values).all():
        raise column.refuse_row(int(np.argmin(np.isfinite(values))), "give a redshift")
    if not _is_monotonic(values):
        steps = np.diff(values)
        wrong = steps >= 0 if np.median(steps) < 0 else steps <= 0
        remedy = "give a table of dN/dz, not a catalogue, with a row for each redshift, in rising order"
        raise column.refuse_row(int(np.argmax(wrong)) + 1, remedy)

    is_other = "+" in column.name or re.fullmatch(_OTHER_AXIS, plain(column.name)) or counts_rows(column)
    if is_other and not names.place_in_bin(column.name):
        warn(f"{column.label} is read as z, but looks like something else: if it is, give z itself.")
    unit = plain(column.table.units.get(column.name, ""))
    if unit not in ("", "z", "1", "none", "redshift", "dimensionless", "kms", "kms1", "kmsec"):
        raise InputError(f"{column.label} is in {column.table.units[column.name]}: give z, or cz in km/s.")
    if names.is_velocity(column.name) or unit.startswith("km"):
        if not _HIGHEST_Z < values.max() < _HIGHEST_Z * _SPEED_OF_LIGHT:
            raise InputError(
                f"{column.label} runs to {values.max():g}: give cz in km/s, or z under that name."
            )
        return values / _SPEED_OF_LIGHT
    if values.max() > _HIGHEST_Z:
        raise InputError(
            f"{column.label} runs to {values.max():g}, which is no redshift: if it is in km/s, name it cz."
        )
    return values


def _is_monotonic(values: NDArray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_nearly_monotonic(values: NDArray) -> bool:
    """As a column of redshifts is when a few of its rows are wrong."""
    return bool(abs(np.nansum(np.sign(np.diff(values)))) > 0.7 * (len(values) - 1))
