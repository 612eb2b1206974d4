"""Redshift distributions, which a likelihood code needs beside the bandpowers. See `docs/results.md`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from galdens.errors import InputError, warn
from galdens.io.names import column_index, listing
from galdens.io.redshifts import names
from galdens.io.redshifts.columns import Column, read_columns
from galdens.io.redshifts.grid import Grid, find_grid
from galdens.io.tables import is_table

# A distribution from clustering redshifts, or with its background subtracted, scatters about 0 in its tails.
# Up to this share of its area may be negative, or lie below z = 0.
_NOISY_SHARE = 0.05
_HIGH_END = 0.1  # of the peak: a histogram that ends lower loses next to nothing with its last half bin
_COUNTED_ROWS = 8  # a column that counts so many rows is an index, under any name
_EVEN = 0.1  # bins whose widths differ by less than this share are taken as even, and rounded in print


@dataclass(frozen=True, eq=False)
class Distribution:
    """One tracer's `dndz` at rising `z`, both (rows,), and where they come from."""

    z: NDArray[np.float64]
    dndz: NDArray[np.float64]
    origin: str

    @property
    def mean(self) -> float:
        """The mean redshift."""
        return float(np.average(self.z, weights=self.dndz * np.gradient(self.z)))

    def share_between(self, low: float, high: float) -> float:
        """The share of the galaxies at redshifts from `low` to `high`."""
        below = cumulative_trapezoid(self.dndz, self.z, initial=0)
        below /= below[-1]
        return float(np.interp(high, self.z, below) - np.interp(low, self.z, below))


def read_redshifts(
    source: Any, tracers: int, *, columns: Sequence[str] | None = None, hdu: int | str | None = None
) -> list[Distribution]:
    """Each tracer's distribution, from a table in any format.

    `columns` names each tracer's column, and `hdu` the table of a FITS or HDF5 file. They are needed only
    where the file leaves a choice.
    """
    table = _without_index(read_columns(source, hdu))
    grid = find_grid(table)
    others = [column for column in table if column not in grid.columns]
    if columns:
        if len(columns) != tracers:
            raise InputError(
                f"--redshifts-column is {listing(columns)}: give {tracers}, one for each tracer."
            )
        known, label = [column.name for column in others], table[0].table.label
        chosen = [others[column_index(name, known, label)] for name in columns]
    else:
        chosen = _distributions_among(others, tracers, table[0].table.label)
    return [_distribution(grid, column) for column in chosen]


def as_distributions(redshifts: Any, tracers: int) -> list[Distribution]:
    """What `Bands.write_sacc` is given: one table for all the tracers, or a table or a pair for each."""
    if is_table(redshifts):
        return read_redshifts(redshifts, tracers)
    items = list(redshifts) if np.iterable(redshifts) else []
    if len(items) != tracers:
        raise InputError(
            f"redshifts must be a table, or a list with a pair for each tracer: give {tracers} of them, "
            "as in [(z, dndz)]."
        )
    return [_as_distribution(item, f"redshifts[{i}]") for i, item in enumerate(items)]


def _as_distribution(item: Any, label: str) -> Distribution:
    if isinstance(item, Distribution):
        return item
    if is_table(item):
        return read_redshifts(item, 1)[0]
    try:
        z, dndz = np.array(item, dtype=float)
        good = len(z) >= 2 and z.ndim == 1 and np.isfinite([z, dndz]).all() and (np.diff(z) > 0).all()
    except (TypeError, ValueError):
        good = False
    if not good:
        raise InputError(f"{label} is no redshift distribution: give rising z, and as many finite dN/dz.")
    return _without_noise(Distribution(z, dndz, label))


def _without_index(columns: list[Column]) -> list[Column]:
    """The columns but for those that number the rows, as pandas and databases add them."""

    def is_index(column: Column) -> bool:
        values = column.values
        if names.is_index(column.name):
            return bool((values % 1 == 0).all() and (np.diff(values) > 0).all())
        if values[0] not in (0, 1) or not (np.diff(values) == 1).all():
            return False
        # A few rows may count 0, 1, 2 by chance, as z or as dN/dz.
        return len(values) >= _COUNTED_ROWS or (column is columns[0] and not names.place_in_bin(column.name))

    kept = [column for column in columns if not is_index(column)]
    if len(kept) < 2:
        index = next(column for column in columns if column not in kept)
        raise InputError(f"{index.label} is an index, which leaves no z and dN/dz: give both, by name.")
    return kept


def _distributions_among(columns: list[Column], tracers: int, label: str) -> list[Column]:
    """The columns of dN/dz, if there is one for each tracer and no doubt about them."""
    found: list[Column] = []
    for column in columns:
        if names.is_auxiliary(column.name) or (found and _is_derived(column, found[-1])):
            continue
        if not any(names.is_interval_of(column.name, other.name) for other in columns):
            found.append(column)
    listed = listing([column.name for column in found])
    choose = "name each tracer's column with --redshifts-column"

    if any(names.is_volume(column.name) for column in columns):
        everything = listing([column.name for column in columns])
        raise InputError(
            f"{label} has {everything}, and a number per comoving volume is no dN/dz: {choose}, "
            "which must hold galaxies per bin or per unit of z."
        )
    if len(found) < tracers:
        amount = {0: "no distribution", 1: f"one distribution, {listed},"}.get(len(found))
        amount = amount or f"{len(found)} distributions, {listed},"
        left_out = listing([column.name for column in columns if column not in found])
        remedy = f"give a column of dN/dz for each. If one is among {left_out}, {choose}"
        if not left_out:
            remedy = "give a column of dN/dz for each, beside z or its edges"
        raise InputError(f"{label} has {amount} for {_tracers(tracers)}: {remedy}.")
    if len(found) > tracers:
        raise InputError(f"{label} has the distributions {listed}, for {_tracers(tracers)}: {choose}.")
    for column in found:
        if tracers > 1 and _may_be_the_whole(column, found):
            raise InputError(
                f"{label} has {listed}, and {column.name!r} may hold all the galaxies: {choose}."
            )
    return _in_order(found)


def _tracers(count: int) -> str:
    return "one tracer" if count == 1 else f"{count} tracers"


def _may_be_the_whole(column: Column, distributions: list[Column]) -> bool:
    """Whether one of several distributions is named as a whole sample's would be, or is the others' sum."""
    others = [each for each in distributions if each is not column]
    if len(others) > 1 and np.allclose(column.values, sum(each.values for each in others), 1e-3, 0):
        return True
    titles = {each.name for each in others}
    first_of_a_series = column.name in titles or (
        f"{column.name}2" in titles and f"{column.name}1" not in titles
    )
    return names.is_total(column.name) or (names.is_the_distribution(column.name) and not first_of_a_series)


def _is_derived(column: Column, before: Column) -> bool:
    """Whether a column is, up to a factor, the Poisson error or the running sum of the one before it."""
    if len(np.unique(before.values)) < 5:  # a top hat is its own square root
        return False
    with np.errstate(all="ignore"):
        shape = column.values / column.values.max()
        for derived in (np.sqrt(np.abs(before.values)), np.cumsum(before.values)):
            if np.allclose(shape, derived / derived.max(), rtol=0, atol=0.002):
                return True
    return False


def _in_order(columns: list[Column]) -> list[Column]:
    """Numbered bins by their numbers: an HDF5 group lists bin1, bin10, bin2. Others keep the file's order."""
    number = r"\d+(?:\.\d+)?"
    patterns = {re.sub(number, "#", column.name) for column in columns}
    if len(patterns) > 1 or not re.search("(?i)bin|tomo|shell|z", patterns.pop()):
        return columns
    return sorted(columns, key=lambda column: [float(each) for each in re.findall(number, column.name)])


def _distribution(grid: Grid, column: Column) -> Distribution:
    """A column as dN/dz at rising z. Its normalisation does not matter to a likelihood code."""
    dndz = column.values
    if not np.isfinite(dndz).all():
        raise column.refuse_row(int(np.argmin(np.isfinite(dndz))), "give a number, or 0 for an empty bin")
    if _negative_share(dndz) > _NOISY_SHARE:
        raise column.refuse_row(int(np.argmin(dndz)), "a distribution cannot be so negative. Correct it")
    _refuse_thousands(column)

    widths = np.abs(np.gradient(grid.z)) if grid.widths is None else grid.widths
    if np.ptp(widths) > _EVEN * widths.mean():
        if names.is_counts(column.name):
            dndz = dndz / widths
        elif grid.widths is not None and not names.is_density(column.name):
            raise InputError(
                f"{column.label} may be per bin or per unit of z, and its bins differ in width: "
                "start its name with counts or with dndz."
            )
    order = np.argsort(grid.z)
    distribution = _without_noise(Distribution(grid.z[order], dndz[order], column.label))
    return distribution if grid.widths is None else _with_empty_ends(distribution)


def _refuse_thousands(column: Column) -> None:
    """Counts written as 987 and 1,374 are read as 987 and 1.374: whole numbers, then a sudden fall."""
    values = column.values
    whole = values % 1 == 0
    thousands = 1000 * values[~whole]
    if (
        values.max() >= 1000
        or (thousands < 1000).any()
        or not np.allclose(thousands, thousands.round(), 0, 1e-6)
    ):
        return
    neighbour = np.maximum(np.append(values[1:] * whole[1:], 0), np.append(0, values[:-1] * whole[:-1]))
    sudden = ~whole & (neighbour >= 100) & (neighbour > 10 * values)
    if sudden.any():
        raise column.refuse_row(
            int(np.argmax(sudden)), "if that separates thousands, write it without a mark"
        )


def _with_empty_ends(given: Distribution) -> Distribution:
    """A histogram with an empty bin beyond any end at which it is still high.

    A theory code takes dN/dz as 0 beyond the last centre, and so would lose half of that bin. Of a
    tomographic bin that is tabulated in ten steps, it would lose a tenth, and its C_ℓ would be 11% high.
    """
    z, dndz = given.z, given.dndz
    high = _HIGH_END * dndz.max()
    if dndz[-1] > high:
        z = np.append(z, 2 * z[-1] - z[-2])
        dndz = np.append(dndz, 0)
    if dndz[0] > high and 2 * z[0] >= z[1]:
        z = np.append(2 * z[0] - z[1], z)
        dndz = np.append(0, dndz)
    return Distribution(z, dndz, given.origin)


def _negative_share(dndz: NDArray) -> float:
    """The sum of the negative values over that of all values, in size."""
    return float(-dndz[dndz < 0].sum() / (np.abs(dndz).sum() or 1))


def _without_noise(given: Distribution) -> Distribution:
    """The distribution with no negative value, and no row below z = 0, where no theory is defined."""
    z, dndz, origin = given.z, given.dndz, given.origin
    if _negative_share(dndz) > _NOISY_SHARE or not (dndz > 0).any():
        raise InputError(f"{origin} is no redshift distribution, as it is 0 or negative: give dN/dz ≥ 0.")
    if np.abs(dndz[z < 0]).sum() > _NOISY_SHARE * dndz.sum() or np.count_nonzero(z >= 0) < 2:
        raise InputError(f"{origin} has galaxies at negative redshifts, down to {z[0]:g}: give z ≥ 0.")
    kept = Distribution(z[z >= 0], np.maximum(dndz[z >= 0], 0), origin)
    if dndz.min() < 0:
        warn(
            f"{origin} has negative values, down to {dndz.min():g}, which are set to 0. "
            f"That moves its mean redshift from {given.mean:.4f} to {kept.mean:.4f}."
        )
    elif dndz[z < 0].any():
        warn(f"{origin} has a few galaxies at negative redshifts, which are left out.")
    return kept
