"""Masks: their values checked, and held in memory that follows the footprint."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.names import has_column
from galdens.io.read.coverage import is_moc, read_moc
from galdens.io.read.map_headers import frame_of
from galdens.io.read.maps import MapStream, Pixels
from galdens.io.read.roles import Role
from galdens.io.read.sources import interpret, keep_usual_frames, open_source
from galdens.io.tables.table import Table
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.coverage import Coverage, runs
from galdens.sphere.masks import AMPLE_HELD, Mask, nside_to_hold
from galdens.sphere.pixels import grid
from galdens.sphere.ringing import DEEPEST_RINGING, remove_ringing

_ROUNDING = 1e-6  # of single precision: a value this near to 0 or 1 is that
_NEGLIGIBLE = 1e-12  # what is left of a zero after a rotation or a smoothing
# An area that is measured with random points may exceed 1.
_USUAL_SCATTER = 1.1  # more gets a warning
_LARGEST_SCATTER = 1.25  # more is refused


@dataclass(frozen=True)
class MaskSource:
    """A mask that is not yet opened. `for_all` names the role's options that were given for every mask."""

    source: Any
    role: Role
    inverted: bool = False
    for_all: Collection[str] = ()


def each_mask(masks: Any) -> list[Any]:
    """The masks of a list, or else the one mask, which may be a list of numbers."""
    if masks is None:
        return []
    is_list = isinstance(masks, list | tuple) and len(masks) > 0
    if is_list and not any(isinstance(mask, Number | np.bool_ | None) for mask in masks):
        return list(masks)
    return [masks]


def read_masks(sources: Sequence[MaskSource], nside: int) -> tuple[Mask, ...]:
    """Read masks for a grid of this nside. An option that is for all applies to the files that need it."""
    roles: Sequence[Role] = [replace(each.role, shared=_shares_options(each)) for each in sources]
    tables = [open_source(each.source, role) for each, role in zip(sources, roles, strict=True)]
    if any("frame" in each.for_all for each in sources):
        roles = keep_usual_frames(tables, roles)
    if any("column" in each.for_all for each in sources):
        roles = _with_column_where_found(tables, roles)
    return tuple(
        _from_table(table, role, nside, each.inverted)
        for each, table, role in zip(sources, tables, roles, strict=True)
    )


def read_mask(source: Any, role: Role, nside: int, invert: bool = False) -> Mask:
    """Read one mask for a grid of this nside. Blank and absent pixels are unobserved."""
    return _from_table(open_source(source, role), role, nside, invert)


def mask_of_randoms(source: MapStream) -> tuple[Mask, NDArray[np.float64]]:
    """A map of the number of randoms as a fractional mask, and the numbers that are above 0."""
    numbers = np.concatenate([values[np.abs(values) > _NEGLIGIBLE] for _, values in source.read()])
    if numbers.size == 0 or not np.isfinite(numbers.max()):
        raise InputError(f"{source.label} counts no randoms: give their catalogue, or their number a pixel.")
    if numbers.min() < 0:
        raise InputError(f"{source.label} holds {numbers.min():g}, which is no number of randoms: make it 0.")
    most = numbers.max()
    mask = _load(source.transformed(lambda values: values / most), AMPLE_HELD)
    return replace(mask, fractional=True), numbers


def _shares_options(mask: MaskSource) -> bool:
    return any(getattr(mask.role, option, None) is not None for option in mask.for_all)


def _with_column_where_found(tables: Sequence[Table], roles: Sequence[Role]) -> Sequence[Role]:
    """The roles, less the column in those whose table lacks it. If all do, it stays and is refused."""
    column = roles[0].column
    found = [column is not None and has_column(column, table.names) for table in tables]
    if not any(found):
        return roles
    return [role if has else replace(role, column=None) for role, has in zip(roles, found, strict=True)]


def _from_table(table: Table, role: Role, nside: int, invert: bool) -> Mask:
    held = nside_to_hold(nside)
    if is_moc(table):
        mask = _from_ranges(read_moc(table), held, frame_of(table, role) or "equatorial", "MOC", invert)
    else:
        mask = _from_map(table, role, held, invert)
    if not mask.values.any():
        raise InputError(f"nothing is observed: {table.label} must be above 0 where the survey has data.")
    if invert:
        return replace(mask, description=f"{mask.description}, inverted")
    return mask


def _from_map(table: Table, role: Role, held: int, invert: bool) -> Mask:
    stream = interpret(table, role)
    if not isinstance(stream, MapStream):
        raise InputError(
            f"{_title(stream.label)} is a catalogue: if it holds random points, give it as --randoms."
        )
    if invert and any((values == 0).any() for _, values in stream.read()):  # zeros mark the good pixels
        return _load(stream.transformed(lambda values: 1 - np.minimum(np.abs(values), 1)), held)
    return _load(stream, held, invert=invert)


def _load(source: MapStream, held: int, *, invert: bool = False) -> Mask:
    """Hold a map as a mask: whole or, if it is sparse, at nside `held` and as ranges."""
    if source.sparse:
        return _load_sparse(source, min(held, source.nside), invert)
    size = 12 * source.nside**2
    remedy = "save it at a lower resolution, near the --nside of the run"
    check_fits_in_memory(size, _title(source.label), remedy)
    mask = np.zeros(size, bool)  # until a fraction turns up
    for pixels, values in _checked(source.blocks(), source.label, invert):
        values[(values < 0) & (values > -_ROUNDING)] = 0
        if mask.dtype == bool and (values % 1).any():
            check_fits_in_memory(9 * size, _title(source.label), remedy)
            mask = mask.astype(float)
        mask[pixels] = values
    fractional = mask.dtype != bool
    if fractional:
        remove_ringing(mask, _title(source.label))
    if invert:
        mask = 1 - mask if fractional else ~mask
    return Mask(mask, source.frame, None, fractional, source.description)


def _load_sparse(source: MapStream, held: int, invert: bool) -> Mask:
    means = np.zeros(12 * held**2)  # NESTED
    ranges = [np.empty((0, 2), np.int64)]
    fractional = False
    listed = 0
    for pixels, values in _checked(source.read(), source.label, invert):
        values[values < 0] = 0
        if not source.nested:
            pixels = grid(source.nside).ring2nest(pixels)
        np.add.at(means, pixels // (source.nside // held) ** 2, values * (held / source.nside) ** 2)
        marked = np.sort(pixels[values == 1 if invert else values > 0])
        ranges.append(runs(marked, source.nside))
        listed += marked.size
        fractional |= bool(((values > 0) & (values < 1)).any())

    coverage = Coverage.union(np.concatenate(ranges))
    mask = _from_ranges(coverage, held, source.frame, source.description, invert)
    if not fractional:
        return mask
    if listed > coverage.count(source.nside):
        raise InputError(f"{source.label} lists a pixel more than once: give each one row.")
    means = _as_ring(means, held)
    return replace(mask, values=1 - means if invert else means, fractional=True)


def _from_ranges(coverage: Coverage, held: int, frame: str | None, description: str, invert: bool) -> Mask:
    if invert:
        coverage = coverage.complement()
    return Mask(_as_ring(coverage.share(held), held), frame, coverage, False, description)


def _as_ring(nested: NDArray, nside: int) -> NDArray:
    return nested[grid(nside).ring2nest(np.arange(nested.size))]


def _title(label: str) -> str:
    """A mask's name in a message. That of one in memory tells its role already."""
    return label if label.startswith("the ") else f"the mask {label}"


def _checked(blocks: Pixels, label: str, bit_flags: bool) -> Pixels:
    """The blocks, from 0 to 1 but for any ringing below 0. With `bit_flags`, a larger value counts as 1."""
    highest = 0.0
    for pixels, values in blocks:
        values[np.isnan(values) | (np.abs(values) < _NEGLIGIBLE)] = 0
        if bit_flags:
            values = np.minimum(np.abs(values), 1)
        outside = values[(values < -DEEPEST_RINGING) | (values > _LARGEST_SCATTER)]
        if outside.size:
            raise _no_completeness(label, outside[0])
        highest = values.max(initial=highest)
        values[values > 1 - _ROUNDING] = 1
        yield pixels, values
    if highest > _USUAL_SCATTER:
        warn(f"{_title(label)} reaches {highest:.2f}, and is cut off at 1: if that is no noise, scale it.")


def _no_completeness(label: str, value: float) -> InputError:
    remedy = "Scale"
    if value % 1 == 0:
        remedy = (
            "If it holds bit flags, with 0 for good, give --invert-mask; if it counts random points, give it "
            "as --randoms; otherwise scale"
        )
    return InputError(
        f"{_title(label)} holds the value {value:g}. {remedy} it to lie between 0 (masked) and 1 (observed)."
    )
