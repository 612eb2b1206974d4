"""Masks: their values checked, and held in memory that follows the footprint."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.read.coverage import is_moc, read_moc
from galdens.io.read.maps import MapStream, Pixels, Role, frame_of
from galdens.io.read.sources import interpret, open_source
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.masks import FINEST, Coverage, Mask, runs
from galdens.sphere.pixels import grid

_ROUNDING = 1e-6
_SCATTER = 0.25  # an area that is measured with random points may exceed 1 by this much


def read_mask(source: Any, role: Role, nside: int, invert: bool = False) -> Mask:
    """Read a mask for a grid of this nside. Blank and absent pixels are unobserved."""
    held = 1 << (min(max(8 * nside, 256), max(nside, 1024)) - 1).bit_length()
    if is_moc(table := open_source(source, role)):
        mask = _ranged(read_moc(table), held, frame_of(table, role) or "equatorial", "MOC", invert)
    elif not isinstance(sky := interpret(table, role), MapStream):
        raise InputError(
            f"{_title(sky.label)} is a catalogue: if it holds random points, give it as --randoms."
        )
    elif invert and any((values == 0).any() for _, values in sky.read()):  # zeros mark the good pixels
        mask = _load(replace(sky, read=lambda: ((p, 1 - np.minimum(abs(v), 1)) for p, v in sky.read())), held)
    else:
        mask = _load(sky, held, invert=invert)
    if not mask.values.any():
        raise InputError(f"nothing is observed: {table.label} must be above 0 where the survey has data.")
    return replace(mask, description=mask.description + ", inverted" * invert)


def mask_of_randoms(source: MapStream) -> tuple[Mask, NDArray[np.float64]]:
    """A map of the number of randoms as a fractional mask, and the numbers that are above 0."""
    numbers = np.concatenate([values[abs(values) > 1e-12] for _, values in source.read()])
    if numbers.size == 0 or not np.isfinite(most := numbers.max()):
        raise InputError(f"{source.label} counts no randoms: give their catalogue, or their number a pixel.")
    if (least := numbers.min()) < 0:
        raise InputError(f"{source.label} holds {least:g}, which is no number of randoms: make it 0.")
    scaled = replace(source, read=lambda: ((pixels, values / most) for pixels, values in source.read()))
    return replace(_load(scaled), fractional=True), numbers


def _load(source: MapStream, held: int = 1024, *, invert: bool = False) -> Mask:
    """Hold a map as a mask: whole or, if it is sparse, at nside `held` and as ranges."""
    if source.sparse:
        return _load_sparse(source, min(held, source.nside), invert)
    size, remedy = 12 * source.nside**2, "save it at a lower resolution, near the --nside of the run"
    check_fits_in_memory(size, _title(source.label), remedy)
    mask = np.zeros(size, bool)
    for pixels, values in _checked(source.blocks(), source.label, invert):
        if mask.dtype == bool and (values % 1).any():
            check_fits_in_memory(9 * size, _title(source.label), remedy)
            mask = mask.astype(float)
        mask[pixels] = values
    mask = mask if not invert else ~mask if mask.dtype == bool else 1 - mask
    return Mask(mask, source.frame, None, mask.dtype != bool, source.description)


def _load_sparse(source: MapStream, held: int, invert: bool) -> Mask:
    total, ranges, fractional, listed = np.zeros(12 * held**2), [np.empty((0, 2), np.int64)], False, 0
    for pixels, values in _checked(source.read(), source.label, invert):
        pixels = pixels if source.nested else grid(source.nside).ring2nest(pixels)
        np.add.at(total, pixels // (source.nside // held) ** 2, values * (held / source.nside) ** 2)
        ranges.append(runs(pixels := np.sort(pixels[values == 1 if invert else values > 0]), source.nside))
        fractional, listed = fractional or bool(((values > 0) & (values < 1)).any()), listed + pixels.size
    coverage = Coverage.union(np.concatenate(ranges))
    mask = _ranged(coverage, held, source.frame, source.description, invert)
    if not fractional:
        return mask
    if listed > np.diff(coverage.edges)[::2].sum() // (FINEST // source.nside) ** 2:
        raise InputError(f"{source.label} lists a pixel more than once: give each one row.")
    total = total[grid(held).ring2nest(np.arange(total.size))]
    return replace(mask, values=1 - total if invert else total, fractional=True)


def _ranged(coverage: Coverage, held: int, frame: str | None, description: str, invert: bool) -> Mask:
    coverage = coverage.complement() if invert else coverage
    values = coverage.share(held)[grid(held).ring2nest(np.arange(12 * held**2))]
    return Mask(values, frame, coverage, False, description)


def _title(label: str) -> str:
    """A mask's name in a message. That of one in memory tells its role already."""
    return label if label.startswith("the ") else f"the mask {label}"


def _checked(blocks: Pixels, label: str, flags: bool) -> Pixels:
    """The blocks, with values from 0 to 1. With `flags`, any larger value counts as 1."""
    highest = 0.0
    for pixels, values in blocks:
        values[np.isnan(values) | (np.abs(values) < 1e-12)] = 0
        values = np.minimum(abs(values), 1) if flags else values
        if (outside := values[(values < -_ROUNDING) | (values > 1 + _SCATTER)]).size:
            kinds = "If it holds bit flags, with 0 for good, give --invert-mask; if it counts random points, "
            kinds += "give it as --randoms; otherwise scale"
            raise InputError(
                f"{_title(label)} holds the value {outside[0]:g}. {'Scale' if outside[0] % 1 else kinds} it "
                "to lie between 0 (masked) and 1 (observed)."
            )
        highest = values.max(initial=highest)
        values[values < 0], values[values > 1 - _ROUNDING] = 0, 1
        yield pixels, values
    if highest > 1.1:
        warn(f"{_title(label)} reaches {highest:.2f}, and is cut off at 1: if that is no noise, scale it.")
