"""HEALPix maps, from FITS, .npy or an array, as a stream of RING pixels and their values."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError
from galdens.io.files import corrupt, open_bytes
from galdens.io.fits_tables import FitsTable
from galdens.io.limits import MAX_NSIDE, check_fits_in_memory
from galdens.io.names import column_index, frame_named, listing, plain
from galdens.io.pixels import blocks, grid
from galdens.survey import blanks_as_nan, nside_of

ORDERINGS = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}
_INDEX_NAME = re.compile(r"(hp|hpx|healpix|heal|h|i)?pix(el)?s?(id|index|num|number)?|hpx|healpix(id|index)?")


class Role(NamedTuple):
    """What a map is for: the prefix of its options, and the column names that leave no doubt."""

    prefix: str
    names: re.Pattern[str]


COUNTS = Role("--", re.compile(r"(gal|galaxy|number)?counts?(map)?|n(um)?gal(s|axies)?|galaxies"))
MASK = Role("--mask-", re.compile(r"mask|completeness|frac(good|det|area)|coverage|footprint"))


@dataclass(frozen=True)
class SkyMap:
    """A map that is read once, as blocks of (RING pixels, values). Blank values are NaN."""

    label: str
    nside: int
    frame: str | None
    blocks: Iterable[tuple[NDArray[np.int64], NDArray[np.float64]]]
    description: str
    mask_column: str | None = None  # another column of the file, which looks like a mask


def is_map(table: FitsTable) -> bool:
    """Whether a table's header speaks of HEALPix."""
    return any(table.card(key) for key in ("PIXTYPE", "ORDERING", "NSIDE"))


def has_map_length(table: FitsTable) -> bool:
    """Whether a table's first column has 12·nside² values."""
    size = table.length(0) if table.names else 0
    return size > 0 and size == 12 * math.isqrt(size // 12) ** 2


def map_from_fits(
    table: FitsTable, role: Role, frame: str | None, ordering: str | None, column: str | None
) -> SkyMap:
    """A full-sky or partial map. The options supply what the header lacks, and may not contradict it."""
    label, scheme = str(table.path), table.card("INDXSCHM")
    if (
        table.card("PIXTYPE") not in ("", "HEALPIX")
        or table.card("ORDERING") in ("NUNIQ", "RANGE")
        or scheme not in ("", "IMPLICIT", "EXPLICIT")
    ):
        raise InputError(
            f"{label} is a HealSparse, MOC or other special map: convert it to plain HEALPix FITS."
        )
    names = table.names
    indices = [number for number, name in enumerate(names) if _INDEX_NAME.fullmatch(plain(name))]
    explicit = scheme == "EXPLICIT" or (not scheme and table.card("OBJECT") == "PARTIAL")
    index = (indices or [0])[0] if (indices or explicit) and len(names) > 1 else None
    if explicit and index is None:
        raise InputError(f"{label} is a partial map with one column: it needs a pixel index and the values.")
    chosen = _value_column(table, index, role, column)
    size = table.length(chosen)
    nside, first = _extent(table, size, indexed=index is not None)
    if index is not None and table.length(index) != size:
        raise InputError(f"{label} has several values for each pixel: save one map.")
    ordering = _ordering(table, role, ordering)
    _check_nested(label, nside, ordering)

    def stream() -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
        start, seen = first, np.zeros(0 if index is None else -(-12 * nside**2 // 8), np.uint8)
        for stored, *pixel_column in table.blocks([chosen] if index is None else [chosen, index]):
            for part in blocks(stored.size):
                values = blanks_as_nan(stored[part], f"the column {names[chosen]!r} of {label}")
                if isinstance(bad := table.header.get("BAD_DATA"), int | float) and bad != 0:
                    values[np.isclose(values, bad, rtol=1e-6, atol=0)] = np.nan
                pixels = (
                    _new_pixels(label, pixel_column[0][part], nside, seen) if pixel_column else start + part
                )
                yield (grid(nside).nest2ring(pixels) if ordering == "nested" else pixels), values
            start += stored.size

    kind = "full-sky" if size == 12 * nside**2 else "partial"
    description = f"{kind} map, nside {nside}, {ordering.upper()}, column {names[chosen]!r}"
    masks = [name for name in names if name != names[chosen] and MASK.names.fullmatch(plain(name))]
    return SkyMap(label, nside, _frame(table, role, frame), stream(), description, *masks[:1])


def map_from_array(
    array: ArrayLike, label: str, role: Role, frame: str | None, ordering: str | None
) -> SkyMap:
    """A full-sky map from an array. It is taken as RING, healpy's default, unless it looks NESTED."""
    blanks_as_nan(array[:1] if isinstance(array, np.ndarray) and array.ndim else array, label)
    values: NDArray = np.ma.asarray(array)
    nside = _check_nside(label, nside_of(values, label))
    if ordering is None and _looks_nested(values, nside):
        raise InputError(
            f"{label} states no ordering and looks NESTED: give {role.prefix}ordering nested (or ring)."
        )
    _check_nested(label, nside, ordering)
    stream = (
        (
            grid(nside).nest2ring(pixels) if ordering == "nested" else pixels,
            blanks_as_nan(values[pixels], label),
        )
        for pixels in blocks(values.size)
    )
    return SkyMap(
        label, nside, frame, stream, f"array, nside {nside}, taken as {(ordering or 'ring').upper()}"
    )


def load_npy(path: Path) -> NDArray:
    """The array of a .npy file. Its header is checked first, and nothing is ever unpickled."""
    with open_bytes(path) as stream:
        version = np.lib.format.read_magic(stream)
        read_header = (
            np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(stream)
        if dtype.kind not in "biuf":
            raise InputError(f"{path} holds objects, text or records: save one HEALPix map as plain numbers.")
        _check_nside(str(path), math.isqrt(math.prod(shape) // 12) or 1)
        start, size = stream.tell(), math.prod(shape) * dtype.itemsize
        if stream.seek(0, 2) < start + size:
            raise corrupt(path, f"its header claims {size:,} bytes of data")
        check_fits_in_memory(
            size, f"{path}", "save it as FITS, which is read in blocks, and give a lower --nside"
        )
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def _value_column(table: FitsTable, index: int | None, role: Role, column: str | None) -> int:
    names = table.names
    if column is not None:
        return column_index(column, names, str(table.path))
    candidates = [number for number in range(len(names)) if number != index]
    likely = [number for number in candidates if role.names.fullmatch(plain(names[number]))]
    for choice in (candidates, likely):
        if len(choice) == 1:
            return choice[0]
    raise InputError(f"{table.path} has the columns {listing(names)}: choose one with {role.prefix}column.")


def _extent(table: FitsTable, size: int, *, indexed: bool) -> tuple[int, int]:
    """The map's nside, and its first pixel."""
    label, stated = str(table.path), table.card("NSIDE").removesuffix(".0")
    if not stated and table.card("ORDER").isdecimal():
        stated = str(2 ** min(int(table.card("ORDER")), 64))
    if stated and not stated.isdecimal():
        raise corrupt(table.path, f"NSIDE is {stated!r}")
    nside = _check_nside(label, int(stated) if stated else math.isqrt(size // 12) or 1)
    if size == 12 * nside**2 or (indexed and stated):
        return nside, 0
    first, last = table.card("FIRSTPIX"), table.card("LASTPIX")
    in_range = first.isdecimal() and last.isdecimal() and size == int(last) - int(first) + 1
    if stated and in_range and int(last) < 12 * nside**2 and table.card("OBJECT") == "PARTIAL":
        return nside, int(first)
    if indexed:
        raise InputError(f"{label} is a partial map with no NSIDE card: add one to its header.")
    expected = f"NSIDE = {nside} needs {12 * nside**2:,}" if stated else "a map has 12·nside²"
    raise InputError(f"{label} has {size:,} pixels, but {expected}: write the map again.")


def _check_nside(label: str, nside: int) -> int:
    if not 1 <= nside <= MAX_NSIDE:
        raise InputError(
            f"{label} claims nside {nside}, and galdens reads 1 to {MAX_NSIDE}, whatever the --nside: "
            "check its header, or save it at a lower resolution."
        )
    return nside


def _check_nested(label: str, nside: int, ordering: str | None) -> None:
    if ordering == "nested" and nside & (nside - 1):
        raise InputError(
            f"{label} cannot be NESTED, as its nside {nside} is no power of two: check the ordering."
        )


def _ordering(table: FitsTable, role: Role, given: str | None) -> str:
    card = table.card("ORDERING")
    ordering = ORDERINGS.get(card, given)
    if ordering is None:
        fault = f"has the unknown ORDERING {card!r}" if card else "has no ORDERING card"
        raise InputError(f"{table.path} {fault}: give {role.prefix}ordering ring or nested.")
    if given not in (None, ordering):
        raise InputError(
            f"{table.path} has ORDERING = {card}: drop {role.prefix}ordering, or correct the header."
        )
    return ordering


def _frame(table: FitsTable, role: Role, given: str | None) -> str | None:
    card = table.card("COORDSYS")
    stated = frame_named(card)
    if stated and given not in (None, stated):
        raise InputError(
            f"{table.path} is {stated} (COORDSYS = {card}), not {given}: {role.prefix}frame describes a map "
            "and does not rotate it. Drop the option, or correct the header."
        )
    if not stated and not given and card not in ("", "UNKNOWN", "NONE"):
        raise InputError(
            f"{table.path} has the unknown COORDSYS {card!r}: give its frame with {role.prefix}frame."
        )
    return stated or given


def _new_pixels(label: str, index: NDArray, nside: int, seen: NDArray[np.uint8]) -> NDArray[np.int64]:
    """A block of an explicit index, checked. `seen` has a bit for each pixel."""
    if index.dtype.kind not in "iuf" or not np.all((index >= 0) & (index < 12 * nside**2) & (index % 1 == 0)):
        raise InputError(
            f"{label} has pixel numbers that nside {nside} does not have: check NSIDE and the index."
        )
    pixels = index.astype(np.int64)
    bits = (1 << (pixels & 7)).astype(np.uint8)
    if (seen[pixels >> 3] & bits).any() or not np.diff(np.sort(pixels)).all():
        raise InputError(f"{label} lists a pixel more than once: give each pixel one row.")
    np.bitwise_or.at(seen, pixels >> 3, bits)
    return pixels


def _looks_nested(values: NDArray, nside: int) -> bool:
    """Whether neighbouring pixels are clearly more alike when the array is read as NESTED."""
    if nside < 4 or nside & (nside - 1):
        return False
    pixels = np.arange(0, values.size, (values.size // 2**16) | 1)
    around = grid(nside).neighbors(pixels)[:, [0, 2]].T
    pairs = np.stack([np.tile(pixels, 2), around.ravel()])
    ends = np.nan_to_num(blanks_as_nan(values[np.stack([pairs, grid(nside).ring2nest(pairs)])]), nan=-1)
    ranks = np.searchsorted(np.sort(ends, axis=None), ends)
    as_ring, as_nested = np.abs(ranks[:, 0] - ranks[:, 1])
    gain = as_ring - as_nested
    return bool(
        gain.mean() > 6 * gain.std() / math.sqrt(gain.size) and as_nested.mean() < 0.99 * as_ring.mean()
    )
