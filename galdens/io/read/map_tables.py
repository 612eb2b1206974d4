"""HEALPix maps in tables: full ones, partial ones with an index, lists of pixels, and pixels' centres."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.frames import rotate_vectors
from galdens.io.names import column_index, listing, plain
from galdens.io.read import map_headers
from galdens.io.read.catalogues import PositionTable
from galdens.io.read.map_headers import has_map_length
from galdens.io.read.maps import MapStream, Pixels
from galdens.io.read.roles import Role, mask_columns
from galdens.io.tables.table import Table
from galdens.sphere.pixels import CHUNK, MAX_NSIDE, blocks, grid
from galdens.survey import FRAMES, blanks_as_nan

_INDEX_NAME = re.compile(
    r"""(ring|nest|nested)?
    ( (hp|hpx|healpix|heal|h|i)? pix(el)?s?     # pixel, hpxpixel, ipix
    | hpx? | healpix
    | ip(?=ring|nest)                           # ipring
    )
    (id|idx|index|no|num|number|ring|nest|nested|n|nside|\d)*""",
    re.VERBOSE,
)
_VAGUE_INDEX_NAMES = ("index", "idx", "ind", "id", "cell", "cellid")
_LEAST_CENTRES = 8  # fewer positions may lie near pixels' centres by chance
_OFF_CENTRE = 0.1  # of a pixel's side: what the rounding of a centre's position may come to


def index_columns(names: Sequence[str]) -> list[int]:
    """The columns that are named like pixel numbers."""
    return [number for number, name in enumerate(names) if _INDEX_NAME.fullmatch(plain(name))]


def lists_pixels(table: Table) -> bool:
    """Whether the first column is a list of pixels, and not the values of a mask, which repeat."""
    head = _first_values(table)
    if head.size > 2 and not (head > 1.5).any():
        return False
    return np.unique(head).size > head.size / 2 or not has_map_length(table)


def map_from_table(table: Table, role: Role, positions: Sequence[int] = ()) -> MapStream:
    """A full or partial map, or a list of pixels. Options supply what the header lacks."""
    names = table.names
    if table.card("PIXTYPE") not in ("", "HEALPIX") or table.card("INDXSCHM") not in (
        "",
        "IMPLICIT",
        "EXPLICIT",
    ):
        raise InputError(f"{table.label} is a special kind of map: convert it to plain HEALPix.")
    if role.shared and role.nside and not index_columns(names) and not lists_pixels(table):
        role = replace(role, nside=None)  # it is meant for another file
    index, nside = _index_and_nside(table, role)

    but_index = [n for n in range(len(names)) if n != index]
    keys = (*index_columns(names), *positions)
    candidates = [n for n in but_index if names[n] and n not in keys]
    is_list = role.is_mask and index is not None and not candidates
    column = None if is_list else _value_column(table, candidates or but_index, role)

    first_pixel = 0
    if index is None or not nside:
        nside, first_pixel = _extent(table, role, table.size(column or 0), nside, indexed=index is not None)
    if index is None:
        _refuse_bare_index(table)
        _warn_of_unused_index(table, column)
    ordering = map_headers.ordering_of(table, role, "" if index is None else names[index])
    bad = 0 if is_list else map_headers.bad_value(table)

    def row_by_row() -> Pixels:
        start = first_pixel
        for (values,) in _flattened(table, [column or 0], bad):
            yield start + np.arange(values.size), blanks_as_nan(values)
            start += values.size

    def by_index() -> Pixels:
        columns = [n for n in (index, column) if n is not None]
        return _checked_pixels(_flattened(table, columns, bad), table.label, nside, role)

    if index is None:
        kind = "map"
    elif is_list:
        kind = "list of pixels"
    else:
        kind = "map with an index"
    return MapStream(
        table.label,
        nside,
        map_headers.frame_of(table, role),
        ordering == "nested",
        row_by_row if index is None else by_index,
        f"{kind}, nside {nside}, {ordering.upper()}, column {names[column or 0]!r}",
        sparse=index is not None and (is_list or nside > MAX_NSIDE) and nside.bit_count() == 1,
        column=names[column or 0],
        mask_column=next((name for name in mask_columns(names) if name != names[column or 0]), None),
        mock=map_headers.says_mock(table),
    )


def map_from_centres(catalogue: PositionTable, role: Role) -> MapStream | None:
    """The map, if a table's positions are the centres of pixels and not galaxies."""
    names = catalogue.table.names
    if len(names) < 3:
        return None
    sample = catalogue.sample(catalogue.frame)
    if len(sample) < _LEAST_CENTRES or np.isnan(sample).any():
        return None
    named_like_a_map = role.column or role.likely(names) or index_columns(names)
    for frame in FRAMES if catalogue.frame else [None]:
        vectors = rotate_vectors(sample, catalogue.frame, frame)
        for nside in (2**order for order in range(MAX_NSIDE.bit_length())):
            nearest = grid(nside).vec2pix(vectors)
            if np.linalg.norm(vectors - grid(nside).pix2vec(nearest), axis=1).max() > _OFF_CENTRE / nside:
                continue
            pixels = grid(nside).vec2pix(np.nan_to_num(catalogue.sample(frame, CHUNK), nan=1))
            distinct = np.unique(pixels).size == pixels.size
            adjoining = np.isin(grid(nside).neighbors(nearest), pixels).any(axis=1).mean() > 0.5
            if distinct and (named_like_a_map or adjoining):
                return _from_centres(catalogue, role, nside, frame)
    return None


def _from_centres(catalogue: PositionTable, role: Role, nside: int, frame: str | None) -> MapStream:
    table = catalogue.table
    if role.frame and frame not in (None, role.frame) and not role.shared:
        raise InputError(f"{table.label} lists {frame} pixels, and is not rotated: drop {role.prefix}frame.")
    is_list = role.is_mask and len(table.names) == 2 + len(index_columns(table.names))
    columns = [] if is_list else [_value_column(table, [], role)]

    def read() -> Pixels:
        rows = catalogue.rows(frame, columns, gridded=True)
        numbered = ([grid(nside).vec2pix(vectors), *values] for _, vectors, values in rows)
        return _checked_pixels(numbered, table.label, nside, role)

    return MapStream(
        table.label,
        nside,
        frame or role.frame,
        False,
        read,
        f"table of pixels, nside {nside}",
        column=table.names[columns[0]] if columns else "",
        from_positions=True,
        mock=map_headers.says_mock(table),
    )


def _index_and_nside(table: Table, role: Role) -> tuple[int | None, int]:
    """The column of pixel numbers, if there is one, and the nside: that stated, that in its name, or 0."""
    names = table.names
    nside = map_headers.stated_nside(table, role)
    # A number in an index's name is its nside or its order. Another than the map's is that of a parent.
    in_name = {n: int((re.findall(r"\d+", names[n]) or [nside])[0]) for n in index_columns(names)}
    own = [n for n, number in in_name.items() if not nside or number in (nside, math.log2(nside))]

    scheme = table.card("INDXSCHM")
    may_be_a_list = len(names) == 1 if own else bool(role.nside)
    is_list = role.is_mask and may_be_a_list and lists_pixels(table)
    if len(names) == 1 and not is_list and (has_map_length(table) or not (own or scheme == "EXPLICIT")):
        return None, nside
    if own:
        if not nside and in_name[own[0]].bit_count() == 1:
            nside = in_name[own[0]]
        return own[0], nside
    explicit = scheme == "EXPLICIT" or (not scheme and table.card("OBJECT") == "PARTIAL")
    if explicit or is_list:
        return 0, nside
    return None, nside


def _extent(table: Table, role: Role, size: int, stated: int, *, indexed: bool) -> tuple[int, int]:
    """The nside of a map that its length must confirm, and its first pixel."""
    nside = stated or math.isqrt(size // 12)
    full = size == 12 * nside**2 > 0 and (len(table.names) > 1 or not indexed)
    if full or nside > MAX_NSIDE:  # `MapStream` refuses the latter
        return nside, 0

    first = table.card("FIRSTPIX")
    last = table.card("LASTPIX")
    is_range = first.isdecimal() and last.isdecimal() and size == int(last) - int(first) + 1
    if stated and is_range and int(last) < 12 * nside**2 and table.card("OBJECT") == "PARTIAL":
        return nside, int(first)
    remedy = "give --mask-nside" if role.is_mask else "name that column PIXEL, and add an NSIDE card"
    expected = f"NSIDE = {nside} needs {12 * nside**2:,}" if stated else "a full map has 12·nside²"
    raise InputError(
        f"{table.label} has {size:,} pixels, but {expected}. If it lists pixel numbers, {remedy}; if it "
        "lists galaxies, give --columns."
    )


def _value_column(table: Table, candidates: Sequence[int], role: Role) -> int:
    """The column that is asked for, else the only candidate, else the only one named for the role."""
    if role.column is not None:
        return column_index(role.column, table.names, table.label)
    for choice in (candidates, role.likely(table.names)):
        if len(choice) == 1:
            return choice[0]
    raise InputError(
        f"{table.label} is a map with the columns {listing(table.names)}: {role.how_to_choose('column')}."
    )


def _refuse_bare_index(table: Table) -> None:
    """A table that has lost its values is still as long as a map."""
    if len(table.names) == 1 and index_columns(table.names) and (np.diff(_first_values(table)) == 1).all():
        raise InputError(
            f"{table.label} has only the pixel numbers {table.names[0]!r}: add the map's values."
        )


def _first_values(table: Table) -> NDArray[np.float64]:
    return np.concatenate([np.empty(0), *(table.numbers(block, 0) for _, (block,) in table.first([0]))])


def _warn_of_unused_index(table: Table, value_column: int | None) -> None:
    """A map that is read row by row may have its pixel numbers under a name that tells nothing."""
    for column, name in enumerate(table.names):
        if column == value_column or plain(name) not in _VAGUE_INDEX_NAMES:
            continue
        parts = (ids.ravel() for _, (ids,) in table.blocks([column]))
        if any(ids.dtype.kind in "iuf" and (ids[1:] < ids[:-1]).any() for ids in parts):
            warn(
                f"{table.label} is read in the order of its rows, which is not that of its column {name!r}: "
                "if that numbers the pixels, name it PIXEL."
            )


def _flattened(table: Table, columns: Sequence[int], bad: float) -> Iterator[list[NDArray[np.float64]]]:
    """Blocks of columns as numbers, a pixel each. The last is blank where it is `bad`, if that is not 0."""
    for _, arrays in table.blocks(columns):
        if arrays[0].size != arrays[-1].size:
            raise InputError(f"{table.label} has several values for each pixel: save one map.")
        for part in blocks(arrays[0].size):
            block = [table.numbers(array.ravel()[part], n) for array, n in zip(arrays, columns, strict=True)]
            if bad:
                block[-1][np.isclose(block[-1], bad, rtol=1e-6, atol=0)] = np.nan  # in single precision
            yield block


def _checked_pixels(parts: Iterable[list[NDArray]], label: str, nside: int, role: Role) -> Pixels:
    """Blocks of pixel numbers and, if there are any, their values. Only a bare list may repeat a pixel."""
    seen = _SeenPixels(nside)
    for index, *columns in parts:
        numbered = ~np.isnan(index)
        if not numbered.all():
            warn(f"{np.count_nonzero(~numbered):,} rows of {label} have no pixel number, and were dropped.")
        pixels = _as_pixels(index[numbered], label, nside)
        if not columns:
            yield pixels, np.ones(pixels.size)
            continue

        stored = columns[0][numbered]
        blank = np.isnan(stored)
        if role.blanks_are_unobserved and blank.any():
            warn(
                f"{blank.sum():,} pixels of {label} are listed with no value, and are unobserved (the first "
                f"is {pixels[blank][0]}): if they were observed, fill them in."
            )
        if not seen.are_new(pixels):
            raise InputError(f"{label} lists a pixel more than once: give each one row, or --columns.")
        yield pixels, blanks_as_nan(stored)


def _as_pixels(index: NDArray, label: str, nside: int) -> NDArray[np.int64]:
    valid = (index >= 0) & (index < 12 * nside**2) & (index == np.rint(index))
    if not valid.all():
        raise InputError(
            f"{label} has the pixel number {index[~valid][0]:g}, which nside {nside} does not have: "
            "check NSIDE and the index, which takes no thousands separators."
        )
    return index.astype(np.int64)


class _SeenPixels:
    """A bit for each pixel. A map too fine for that is a mask, whose ranges show any repeat."""

    def __init__(self, nside: int) -> None:
        self._bytes = np.zeros(math.ceil(12 * nside**2 / 8), np.uint8) if nside <= MAX_NSIDE else None

    def are_new(self, pixels: NDArray[np.int64]) -> bool:
        """Mark these pixels, and say whether each comes for the first time."""
        if self._bytes is None:
            return True
        byte, bit = np.divmod(pixels, 8)
        bits = (1 << bit).astype(np.uint8)
        new = not (self._bytes[byte] & bits).any() and np.diff(np.sort(pixels)).all()
        np.bitwise_or.at(self._bytes, byte, bits)
        return bool(new)
