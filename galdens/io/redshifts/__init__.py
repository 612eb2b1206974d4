"""Redshift distributions, which a likelihood code needs beside the bandpowers. See `docs/results.md`."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from galdens.errors import InputError, warn
from galdens.io.names import column_index, listing
from galdens.io.redshifts import names
from galdens.io.redshifts.grid import Grid, counts_rows, find_grid
from galdens.io.tables import is_table
from galdens.io.tables.columns import Column, read_bare_rows, read_columns
from galdens.io.tables.foreign import QP_ENSEMBLE
from galdens.io.tables.table import Table

# A distribution from clustering redshifts, or with its background subtracted, scatters about 0 in its tails.
# Up to this share of its area may be negative, or lie below z = 0.
_NOISY_SHARE = 0.05
_HIGH_END = 0.1  # of the peak: a histogram that ends lower loses next to nothing with its last half bin
_PRINTED = 0.002  # of a column's largest value: what rounding in print may come to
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
    table = _read_table(source, hdu, tracers)
    label = table[0].table.label
    grid = find_grid(table, has_spare_columns=bool(columns) or len(table) > tracers + 1)
    others = [column for column in table if column not in grid.columns]
    if not columns:
        chosen = _distributions_among(others, tracers, label)
    elif len(columns) == tracers:
        known = [column.name for column in others]
        chosen = [others[column_index(name, known, label)] for name in columns]
    else:
        raise InputError(f"--redshifts-column is {listing(columns)}: give {tracers}, one for each tracer.")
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


def _read_table(source: Any, hdu: int | str | None, tracers: int) -> list[Column]:
    """The columns of numbers. Text is taken as bare rows if its layout would lose a row or a tracer."""
    bare = read_bare_rows(source)
    is_plain = len(bare) == tracers + 1
    try:
        table = read_columns(source, "the n(z) table", names.of_redshifts, partial(_choose, source, hdu), 2)
    except InputError:
        if not is_plain:
            raise
        table = []
    loses_rows = bool(table) and len(bare) == len(table) and len(table[0].values) < len(bare[0].values)
    if loses_rows or (is_plain and len(table) < len(bare)):
        table = bare
    if not table:
        what = source if isinstance(source, str | os.PathLike) else "the n(z) table"
        raise InputError(f"{what} is no n(z): give two rows or more, with z and each tracer's dN/dz.")
    if hdu is not None and table[0].table.kind not in ("FITS table", "HDF5"):
        raise InputError(f"--redshifts-hdu does not apply, as {source} is not FITS or HDF5: drop it.")
    return _without_numbered_header(table)


def _choose(source: Any, hdu: int | str | None, found: Mapping[Any, Table]) -> Table:
    """The one table of a FITS or HDF5 file that is an n(z). DES ships lenses and sources together."""
    if any("pdf_name" in table.names for table in found.values()):
        raise InputError(f"{source} is {QP_ENSEMBLE}.")
    titles = {key: table.card("EXTNAME") or str(key) for key, table in found.items()}
    if hdu is None:
        chosen = [key for key, table in found.items() if names.of_redshifts(table.names)] or list(found)
    else:
        wanted = str(hdu).upper().strip("/")
        chosen = [key for key in found if wanted in (str(key).upper().strip("/"), titles[key].upper())]
    if len(chosen) == 1:
        return found[chosen[0]]
    if not found:
        raise InputError(f"{source} holds no table: give one with z and each tracer's dN/dz.")
    choices = listing([titles[key] for key in chosen or found])
    raise InputError(f"{source} has the tables {choices}: choose one with --redshifts-hdu.")


def _without_numbered_header(columns: list[Column]) -> list[Column]:
    """pandas heads unnamed columns 0, 1, ..., which reads as a row with z = 0 and dN/dz = 1."""
    z = columns[0].values
    if columns[0].table.row_word != "line" or columns[0].name != "col1" or len(z) < 3:
        return columns
    first, second = np.transpose([column.values[:2] for column in columns])
    if not np.array_equal(first, np.arange(len(columns))):
        return columns
    if not np.isclose(z[1] - z[0], z[2] - z[1], rtol=0.05):  # it is off the grid
        return [column.keeping(slice(1, None)) for column in columns]
    if not np.allclose(second[1:], first[1:], rtol=0.25):  # the distribution does not run on from it
        warn(
            f"{columns[0].table.where(columns[0].rows[0])} is read as a row, but may be a header that "
            "numbers the columns: if so, replace it with one such as z,dndz."
        )
    return columns


def _distributions_among(columns: list[Column], tracers: int, label: str) -> list[Column]:
    """If there is just one column for each tracer, those. Of more, those that can be nothing else."""
    choose = "name each tracer's column with --redshifts-column"
    everything = listing([column.name for column in columns])
    if len(columns) == tracers:
        return _in_order(_with_warnings(columns))

    if any(names.is_volume(column.name) for column in columns):
        raise InputError(
            f"{label} has {everything}, and a number per comoving volume is no dN/dz: {choose}, "
            "which must hold galaxies per bin or per unit of z."
        )
    found = [
        column
        for column in columns
        if not _what_else(column, columns)
        and not names.may_be_auxiliary(column.name, [other.name for other in columns])
    ]
    if len(found) != tracers:
        has = "one distribution" if len(found) == 1 else f"{len(found)} distributions"
        wanted = "one tracer" if tracers == 1 else f"{tracers} tracers"
        remedy = choose if len(columns) > tracers else "give a column of dN/dz for each"
        raise InputError(
            f"{label} has {has} beside z, among {everything or 'nothing'}, for {wanted}: {remedy}."
        )
    return _in_order(_with_warnings(found))


def _what_else(column: Column, columns: list[Column]) -> str:
    """What a column's name or values show it to be, if that is no distribution."""
    if counts_rows(column):
        return "an index"
    if names.is_volume(column.name):
        return "a comoving volume, or a density in one"
    place = columns.index(column)
    if names.is_error(column.name) or any(_is_derived(column, each) for each in columns[:place]):
        return "an error, or a running sum"
    if names.is_auxiliary(column.name) or (
        names.is_just_z(column.name) and (np.diff(column.values) > 0).all()
    ):
        return "another quantity"
    return ""


def _with_warnings(columns: list[Column]) -> list[Column]:
    """These are the distributions. Say so of any that looks like something else."""
    for column in columns:
        others = [each.values for each in columns if each is not column]
        what = _what_else(column, columns)
        if len(others) > 1 and np.allclose(column.values, sum(others), 1e-3, 0):
            what = "the sum of the others"
        earlier = [each.values for each in columns[: columns.index(column)]]
        if any(
            _is_proportional(column.values, each) and column.values.max() != each.max() for each in earlier
        ):
            what = "an earlier column in other units"
        if what:
            warn(f"{column.label} looks like {what}, but is taken as a tracer's dN/dz: check the table.")
    return columns


def _is_derived(column: Column, before: Column) -> bool:
    """Whether a column is, up to a factor, the Poisson error or the running sum of one before it."""
    if len(np.unique(before.values)) < 5:  # a top hat is its own square root
        return False
    derived = np.sqrt(np.abs(before.values)), np.cumsum(before.values)
    return any(_is_proportional(column.values, each) for each in derived)


def _is_proportional(one: NDArray, other: NDArray) -> bool:
    with np.errstate(all="ignore"):
        return np.allclose(one / one.max(), other / other.max(), rtol=0, atol=_PRINTED)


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
