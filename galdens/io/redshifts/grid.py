"""The redshifts of an n(z) table: which columns hold them, and the centre and width of each bin."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.names import listing, plain
from galdens.io.redshifts import names
from galdens.io.redshifts.columns import Column

_SPEED_OF_LIGHT = 299_792.458  # km/s
_HIGHEST_Z = 30  # no table of galaxies runs further, and none in km/s ends sooner
_ROUNDING = 0.15  # of a bin's width: how far printed edges and centres may be from where they belong


@dataclass(frozen=True)
class Grid:
    """The redshift `z` of each row, (rows,), and the `columns` that gave it.

    `widths`, (rows,), are those of the bins, and None if the table gives no edges.
    """

    z: NDArray[np.float64]
    widths: NDArray[np.float64] | None
    columns: list[Column]


def find_grid(columns: Sequence[Column]) -> Grid:
    """The redshifts by their names. If no name tells, they are in the first column."""
    places = _by_name(columns) or {"centre": _first_column(columns)}
    places = _with_unnamed_edges(places, columns)
    values = {place: _redshifts(column) for place, column in places.items()}
    used = list(places.values())

    if "low" in values and "high" in values:
        low, high = values["low"], values["high"]
        if (high <= low).any():
            raise places["high"].refuse_row(int(np.argmax(high <= low)), "give an edge above the lower one")
    elif "centre" in values:
        return Grid(values["centre"], None, used)
    else:
        low, high = _both_edges(values)
    return Grid(values.get("centre", (low + high) / 2), high - low, used)


def _by_name(columns: Sequence[Column]) -> dict[str, Column]:
    places: dict[str, Column] = {}
    for column in columns:
        place = names.place_in_bin(column.name)
        if place is None:
            continue
        if place == "edge":
            raise InputError(f"{column.label} does not say which edge it holds: name it z_low or z_high.")
        if place in places and not _is_monotonic(column.values):
            continue  # a tracer whose name is like "z_low"
        if place in places and _is_monotonic(places[place].values):
            raise InputError(
                f"{column.table.label} has redshifts in both {places[place].name!r} and {column.name!r}: "
                "keep one, with a column of dN/dz for each tracer."
            )
        places[place] = column
    # "low_z" and "high_z" beside a column of z are two tracers.
    monotonic = {place: column for place, column in places.items() if _is_monotonic(column.values)}
    damaged = {place: column for place, column in places.items() if _is_nearly_monotonic(column.values)}
    return monotonic | damaged or places


def _first_column(columns: Sequence[Column]) -> Column:
    first = columns[0]
    if names.is_the_distribution(first.name) or names.is_auxiliary(first.name) or _is_other_axis(first.name):
        found = listing([column.name for column in columns])
        raise InputError(f"{first.table.label} has no column of redshifts among {found}: name it z.")
    return first


def _is_other_axis(name: str) -> bool:
    """Whether the first column is a function of z or another quantity, such as log z, 1 + z or ℓ."""
    return "+" in name or bool(re.fullmatch("(log|ln|scale|mag).*|a|r|l|ell", plain(name)))


def _with_unnamed_edges(places: dict[str, Column], columns: Sequence[Column]) -> dict[str, Column]:
    """Columns that run beside the redshifts, within a bin of them, are edges or centres under any name."""
    known = next(iter(places.values()))
    if len(known.values) < 3 or not _is_monotonic(known.values):
        return places
    width = np.abs(np.gradient(known.values))
    beside = [
        column
        for column in columns
        if column not in places.values()
        and _is_monotonic(column.values)
        and (np.abs(column.values - known.values) <= (1 + 3 * _ROUNDING) * width).all()
    ]
    if not beside:
        return places
    ordered = sorted([*places.values(), *beside], key=lambda column: column.values.mean())
    if len(ordered) <= 3 and _are_edges(ordered[0].values, ordered[-1].values):
        return dict(zip(("low", "high", "centre"), [ordered[0], ordered[-1], *ordered[1:-1]], strict=False))
    raise InputError(
        f"{beside[0].label} looks like a second column of redshifts: name the columns z_low, z_mid or "
        "z_high in a header, or remove it."
    )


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
