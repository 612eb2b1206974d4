"""HEALPix maps, from a table or an array, as a stream of pixels and their values."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, warn
from galdens.frames import rotate_vectors
from galdens.io.names import column_index, frame_named, listing, plain
from galdens.io.pixels import MAX_NSIDE
from galdens.io.read.catalogues import Catalogue
from galdens.io.tables.table import Table
from galdens.sphere.masks import mean_over_pixels
from galdens.sphere.pixels import CHUNK, blocks, grid, looks_nested
from galdens.survey import FRAMES, blanks_as_nan, nside_of

Pixels = Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]
ORDERINGS = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}
_INDEX = r"(ring|nest|nested)?((hp|hpx|healpix|heal|h|i)?pix(el)?s?|hpx?|healpix|ip(?=ring|nest))"
_INDEX += r"(id|idx|index|no|num|number|ring|nest|nested|n|nside|\d)*"


@dataclass(frozen=True)
class Role:
    """What an input is for, the column names that leave no doubt, and what the user's options say of it."""

    noun: str
    prefix: str
    names: str
    frame: str | None = None
    ordering: str | None = None
    column: str | None = None
    hdu: int | str | None = None
    nside: int | None = None
    columns: Sequence[str] | None = None
    unit: str | None = None

    def likely(self, names: Sequence[str]) -> list[int]:
        """The columns that are named for this role."""
        return [number for number, name in enumerate(names) if re.fullmatch(self.names, plain(name))]

    def choose(self, option: str) -> str:
        """How to choose a column or an extension."""
        if self.noun in ("randoms", "template"):
            return "save it alone"
        return f"choose one with {self.prefix}{option}"


COUNTS = Role("counts", "--", r"(gal|galaxy|number)?counts?(map)?|n(um)?gal(s|axies)?|galaxies")
MASK = Role("mask", "--mask-", r"mask|completeness|frac(good|det|area)|coverage|footprint")
RANDOMS = Role("randoms", "--randoms-", r"n?(um)?ran(d|doms?)?|counts?")


@dataclass(frozen=True)
class MapStream:
    """A map as blocks of pixels and their values. Blank values are NaN."""

    label: str
    nside: int
    frame: str | None
    nested: bool
    read: Callable[[], Pixels]
    description: str
    sparse: bool = False  # a footprint, to be held as ranges of pixels
    mask_column: str | None = None  # another column of the file, which looks like a mask

    def __post_init__(self) -> None:
        if not 1 <= self.nside <= (most := 2**24 if self.sparse else MAX_NSIDE):
            raise InputError(
                f"{self.label} claims nside {self.nside}, and galdens reads 1 to {most}, whatever the "
                "--nside: check its header, or save it at a lower resolution."
            )
        if self.nested and self.nside & (self.nside - 1):
            raise InputError(
                f"{self.label} has nside {self.nside}, which cannot be NESTED: check the ordering."
            )

    def blocks(self) -> Pixels:
        """The blocks, with RING pixels."""
        for pixels, values in self.read():
            yield grid(self.nside).nest2ring(pixels) if self.nested else pixels, values

    def averaged(self, nside: int, frame: str | None) -> NDArray[np.float64]:
        """The mean of the defined values over each RING pixel of a survey; NaN where there are none."""
        return mean_over_pixels(self.blocks(), self.nside, self.frame, nside, frame)


def index_columns(names: Sequence[str]) -> list[int]:
    """The columns that are named like pixel numbers."""
    return [number for number, name in enumerate(names) if re.fullmatch(_INDEX, plain(name))]


def has_map_length(table: Table) -> bool:
    """Whether a table's first column has 12·nside² values, for the nside in its header if there is one."""
    size = table.size(0) if table.names else 0
    nside = int(card) if (card := table.card("NSIDE")[1]).isdecimal() else math.isqrt(size // 12)
    return size == 12 * nside**2 > 0


def map_from_table(table: Table, role: Role, positions: Sequence[int] = ()) -> MapStream:
    """A full or partial map, or a list of pixels. Options supply what the header lacks."""
    label, names, scheme = table.label, table.names, table.card("INDXSCHM")[1]
    if table.card("PIXTYPE")[1] not in ("", "HEALPIX") or scheme not in ("", "IMPLICIT", "EXPLICIT"):
        raise InputError(f"{label} is a special kind of map: convert it to plain HEALPix.")
    index, nside = _index(table, role, _stated_nside(table, role))
    rest, keys = [n for n in range(len(names)) if n != index], (*index_columns(names), *positions)
    others = [n for n in rest if names[n] and n not in keys]
    listed = role.noun == "mask" and index is not None and not others
    chosen, first = None if listed else _value_column(table, others or rest, role), 0
    if index is None or not nside:
        nside, first = _extent(table, role, table.size(chosen or 0), nside, indexed=index is not None)
    if index is None:
        _warn_of_unused_index(table, chosen)
    ordering = _ordering(table, role, "" if index is None else names[index])
    bad = float(card) if re.fullmatch(r"[-+.\dE]+", card := table.card("BAD_DATA")[1]) else 0

    def full() -> Pixels:
        start = first
        for (values,) in _flattened(table, [chosen or 0], bad):
            yield start + np.arange(values.size), blanks_as_nan(values)
            start += values.size

    def indexed() -> Pixels:
        columns = [n for n in (index, chosen) if n is not None]
        return _listed(_flattened(table, columns, 0 if listed else bad), label, nside, role)

    kind = "list of pixels" if listed else f"map{' with an index' * (index is not None)}"
    description = f"{kind}, nside {nside}, {ordering.upper()}, column {names[chosen or 0]!r}"
    sparse = index is not None and (listed or nside > MAX_NSIDE) and nside.bit_count() == 1
    read, masks = full if index is None else indexed, [names[n] for n in MASK.likely(names) if n != chosen]
    frame, nested = frame_of(table, role), ordering == "nested"
    return MapStream(label, nside, frame, nested, read, description, sparse, *masks[:1])


def map_from_centres(catalogue: Catalogue, role: Role) -> MapStream | None:
    """The map, if a table's positions are the centres of pixels and not galaxies."""
    names = catalogue.table.names
    if len(names) < 3 or len(sample := catalogue.sample(catalogue.frame)) < 8 or np.isnan(sample).any():
        return None
    named = role.column or role.likely(names) or index_columns(names)
    for frame in FRAMES if catalogue.frame else [None]:
        for nside in (2**order for order in range(14)):
            vectors = rotate_vectors(sample, catalogue.frame, frame)
            near = grid(nside).vec2pix(vectors)
            if np.linalg.norm(vectors - grid(nside).pix2vec(near), axis=1).max() > 0.1 / nside:
                continue
            pixels = grid(nside).vec2pix(np.nan_to_num(catalogue.sample(frame, CHUNK), nan=1))
            adjoining = np.isin(grid(nside).neighbors(near), pixels).any(axis=1).mean() > 0.5
            if np.unique(pixels).size == pixels.size and (named or adjoining):
                return _centred(catalogue, role, nside, frame)
    return None


def _centred(catalogue: Catalogue, role: Role, nside: int, frame: str | None) -> MapStream:
    table = catalogue.table
    if role.frame and frame not in (None, role.frame):
        raise InputError(f"{table.label} lists {frame} pixels, and is not rotated: drop {role.prefix}frame.")
    listed = role.noun == "mask" and len(table.names) == 2 + len(index_columns(table.names))
    chosen = [] if listed else [_value_column(table, [], role)]

    def stream() -> Pixels:
        rows = catalogue.rows(frame, chosen, gridded=True)
        columns = ([grid(nside).vec2pix(vectors), *values] for _, vectors, values in rows)
        return _listed(columns, table.label, nside, role)

    return MapStream(
        table.label, nside, frame or role.frame, False, stream, f"table of pixels, nside {nside}"
    )


def map_from_array(array: ArrayLike, label: str, role: Role) -> MapStream:
    """A full-sky map from an array. It is taken as RING, healpy's default, unless it looks NESTED."""
    blanks_as_nan(array[:1] if isinstance(array, np.ndarray) and array.ndim else array, label)
    values: NDArray = np.ma.asarray(array)
    nside = nside_of(values, label)
    if role.ordering is None and looks_nested(values, nside):
        raise InputError(f"{label} looks NESTED: give {role.prefix}ordering nested (or ring).")

    def stream() -> Pixels:
        return ((pixels, blanks_as_nan(values[pixels], label)) for pixels in blocks(values.size))

    description = f"array, nside {nside}, taken as {(role.ordering or 'ring').upper()}"
    return MapStream(label, nside, role.frame, role.ordering == "nested", stream, description)


def frame_of(table: Table, role: Role) -> str | None:
    """The frame in a map's header, which an option may supply but not contradict."""
    stated = frame_named(card := table.card("COORDSYS")[1])
    if stated and role.frame not in (None, stated) and role.noun != "template":
        raise InputError(
            f"{table.label} is {stated} (COORDSYS = {card}), not {role.frame}: {role.prefix}frame describes "
            "a map and does not rotate it. Drop the option, or correct the header."
        )
    if not stated and not role.frame and card not in ("", "UNKNOWN", "NONE"):
        raise InputError(f"{table.label} has the unknown COORDSYS {card!r}: give {role.prefix}frame.")
    return stated or role.frame


def _index(table: Table, role: Role, nside: int) -> tuple[int | None, int]:
    """The column of pixel numbers, if there is one, and the nside: that given, or else that in its name."""
    names, scheme = table.names, table.card("INDXSCHM")[1]
    # A number in an index's name is its nside or its order. Another than the map's is that of a parent.
    numbers = {n: int((re.findall(r"\d+", names[n]) or [nside])[0]) for n in index_columns(names)}
    own = [n for n, number in numbers.items() if not nside or number in (nside, math.log2(nside))]
    explicit = scheme == "EXPLICIT" or (not scheme and table.card("OBJECT")[1] == "PARTIAL")
    may_list = len(names) == 1 if own else role.nside
    listed = role.noun == "mask" and may_list and _holds_pixel_numbers(table)
    if len(names) == 1 and not listed and (has_map_length(table) or not (own or scheme == "EXPLICIT")):
        return None, nside
    if own:
        return own[0], nside or (numbers[own[0]] if numbers[own[0]].bit_count() == 1 else 0)
    return 0 if explicit or listed else None, nside


def _holds_pixel_numbers(table: Table) -> bool:
    """Whether the first column is a list of pixels, and not the values of a mask, which repeat."""
    head = np.concatenate([np.empty(0), *(table.numbers(block, 0) for _, (block,) in table.first([0]))])
    if head.size > 2 and not (head > 1.5).any():
        return False
    return np.unique(head).size > head.size / 2 or not has_map_length(table)


def _warn_of_unused_index(table: Table, chosen: int | None) -> None:
    """A map that is read row by row may have its pixel numbers under a name that tells nothing."""
    for column, name in enumerate(table.names):
        vague = plain(name) in ("index", "idx", "ind", "id", "cell", "cellid") and column != chosen
        columns = (ids.ravel() for _, (ids,) in table.blocks([column]))
        if vague and any(ids.dtype.kind in "iuf" and (ids[1:] < ids[:-1]).any() for ids in columns):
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
                block[-1][np.isclose(block[-1], bad, rtol=1e-6, atol=0)] = np.nan
            yield block


def _listed(columns: Iterable[list[NDArray]], label: str, nside: int, role: Role) -> Pixels:
    """Blocks of pixel numbers and their values, checked. Only a list with no values may repeat a pixel."""
    seen = np.zeros(-(-12 * nside**2 // 8) if nside <= MAX_NSIDE else 0, np.uint8)  # a bit for each pixel
    for index, *stored in columns:
        values = blanks_as_nan(stored[0]) if stored else np.ones(index.size)
        if (lost := np.isnan(index)).any():
            warn(f"{lost.sum():,} rows of {label} have no pixel number, and were dropped.")
            index, values = index[~lost], values[~lost]
        if not (valid := (index >= 0) & (index < 12 * nside**2) & (index == np.rint(index))).all():
            raise InputError(
                f"{label} has the pixel number {index[~valid][0]:g}, which nside {nside} does not have: "
                "check NSIDE and the index, which takes no thousands separators."
            )
        pixels = index.astype(np.int64)
        if stored and role.noun in ("mask", "randoms") and (blank := np.isnan(stored[0][~lost])).any():
            warn(
                f"{blank.sum():,} pixels of {label} are listed with no value, and are unobserved (the first "
                f"is {pixels[blank][0]}): if they were observed, fill them in."
            )
        if stored and seen.size:
            bits = (1 << (pixels & 7)).astype(np.uint8)
            if (seen[pixels >> 3] & bits).any() or not np.diff(np.sort(pixels)).all():
                raise InputError(f"{label} lists a pixel more than once: give each one row, or --columns.")
            np.bitwise_or.at(seen, pixels >> 3, bits)
        yield pixels, values


def _ordering(table: Table, role: Role, index: str) -> str:
    cards = {key: table.card(key)[1] for key in ("ORDERING", "ORDER", "SCHEME")}
    stated = {f"{key} = {card}": ORDERINGS.get(card) for key, card in cards.items()}
    for key in ("HPXNEST", "NEST", "NESTED"):
        if (card := table.card(key)[1]) in ("TRUE", "T", "1", "FALSE", "F", "0"):
            stated[f"{key} = {card}"] = "nested" if card in ("TRUE", "T", "1") else "ring"
    if match := re.search("NEST|RING", index.upper()):
        stated[f"the column {index!r}"] = ORDERINGS[match[0]]
    known = {text: ordering for text, ordering in stated.items() if ordering}
    if role.ordering and not (known and role.noun == "template"):
        known[f"{role.prefix}ordering {role.ordering}"] = role.ordering
    if not known:
        raise InputError(f"{table.label} has no known ORDERING: give {role.prefix}ordering ring or nested.")
    if len(set(known.values())) > 1:
        raise InputError(f"{' contradicts '.join(known)} for {table.label}: drop or correct the wrong one.")
    return next(iter(known.values()))


def _stated_nside(table: Table, role: Role) -> int:
    """The nside of the header or of the option; 0 if there is none."""
    (key, stated), order = table.card("NSIDE", "HPXNSIDE"), table.card("ORDER")[1]
    stated = stated.removesuffix(".0") or (str(2 ** min(int(order), 64)) if order.isdecimal() else "")
    if stated and (not stated.isdecimal() or not int(stated) or role.nside not in (None, int(stated))):
        raise InputError(f"{table.label} has {key} = {stated}: correct it, or drop {role.prefix}nside.")
    return int(stated or role.nside or 0)


def _extent(table: Table, role: Role, size: int, stated: int, *, indexed: bool) -> tuple[int, int]:
    """The nside of a map that its length must confirm, and its first pixel."""
    nside, first, last = stated or math.isqrt(size // 12), table.card("FIRSTPIX")[1], table.card("LASTPIX")[1]
    if (size == 12 * nside**2 > 0 and (len(table.names) > 1 or not indexed)) or nside > MAX_NSIDE:
        return nside, 0
    in_range = first.isdecimal() and last.isdecimal() and size == int(last) - int(first) + 1
    if stated and in_range and int(last) < 12 * nside**2 and table.card("OBJECT")[1] == "PARTIAL":
        return nside, int(first)
    option = "give --mask-nside" if role.noun == "mask" else "name that column PIXEL, and add an NSIDE card"
    expected = f"NSIDE = {nside} needs {12 * nside**2:,}" if stated else "a full map has 12·nside²"
    raise InputError(
        f"{table.label} has {size:,} pixels, but {expected}. If it lists pixel numbers, {option}; if it "
        "lists galaxies, give --columns."
    )


def _value_column(table: Table, others: Sequence[int], role: Role) -> int:
    if role.column is not None:
        return column_index(role.column, table.names, table.label)
    for choice in (others, role.likely(table.names)):
        if len(choice) == 1:
            return choice[0]
    raise InputError(
        f"{table.label} is a map with the columns {listing(table.names)}: {role.choose('column')}."
    )
