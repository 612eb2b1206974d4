"""Which columns hold a position, and in which frame, by their names and by what the file says of them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from galdens.errors import InputError
from galdens.io.names import column_index, has_column, listing, plain
from galdens.io.tables.angles import unit_named
from galdens.io.tables.table import Table

# The usual names of each frame's longitude and latitude, the most trusted first.
_USUAL_NAMES = {
    "equatorial": (
        "ra raj2000 raicrs ra2000 rightascension alphaj2000 targetra ramean",
        "dec de decl dej2000 decj2000 deicrs decicrs de2000 dec2000 declination deltaj2000 targetdec decmean",
    ),
    "galactic": (
        "glon gallon gallong glong galacticlongitude galacticl gall lgal lii l",
        "glat gallat galacticlatitude galacticb galb bgal bii b",
    ),
    "ecliptic": ("elon ecllon elong eclipticlongitude", "elat ecllat eclipticlatitude"),
}

# Any other longitude has one of these stems, and its latitude has the same prefix and suffix.
_LONGITUDE_STEMS = {
    "equatorial": re.compile(r"ra | alpha (?=.*(2000|1950|sky))", re.VERBOSE),  # as in ALPHAWIN_J2000
    "galactic": re.compile(r"glon | (?<=\.) l$ | (?<=coord_) l$", re.VERBOSE),  # as in c.l and coord_l
    "ecliptic": re.compile(r"elon | ecl_?lon", re.VERBOSE),
}
_LATITUDE_STEMS = {
    "equatorial": ("dec", "de", "decl", "delta"),
    "galactic": ("glat", "b"),
    "ecliptic": ("elat", "ecllat", "ecl_lat"),
}
# A prefix or a suffix that makes the column something else than the object's position.
_OTHER_QUANTITY = re.compile(
    r"""pm                              # a proper motion
    | err|sig|var|unc|std|cor           # an error or a correlation
    | off|diff|delta                    # an offset
    | min|max|sec                       # a limit, or a part of a sexagesimal angle
    | flag|tile|plate
    | ^[edmsnuq]$                       # VizieR's e_RA, RAm, n_RA and the like""",
    re.VERBOSE,
)

_UNIT_IN_BRACKETS = re.compile(
    r"(.+?) \s* (?: [(\[{] (.*) [)\]}] | / \s* (\w+) ) \s*", re.VERBOSE
)  # RA (deg)
_UNIT_AS_SUFFIX = re.compile(r"(.+?)(deg|degrees?|rad|radians?|hms|dms|hours?|hrs?)?")  # radeg
_OWNER = re.compile(  # the "coord." of coord.ra, or the "c." of c.ra; but not the "ra." of ra.deg
    r"^\w{2,} \. (?!deg|rad) (?=[a-z]) | ^\w \. (?=\w\w)", re.VERBOSE | re.IGNORECASE
)

# The columns of a position that is spread over several, in the order of `Pair.columns` and `Pair.parts`.
_PARTS = {
    "hours": r"ra(h+|hrs?|hours?)",
    "degrees": r"dec?(d+|deg.*)",
    "minutes": r"ra(m+|min.*)",
    "arcminutes": r"dec?(m+|.*min.*)",
    "seconds": r"ra(s+|sec.*)",
    "arcseconds": r"dec?(s+|.*sec.*)",
    "sign": r"dec?(-|sig?n|sgn)",
}


class Pair(NamedTuple):
    """The columns of a position. `parts` are those of its minutes, its seconds and its sign."""

    frame: str | None
    columns: tuple[int, ...]
    parts: tuple[int, ...] = ()


def split_name(name: str) -> tuple[str, str]:
    """The plain quantity and the unit in a column name such as "RA (deg)", "ra_rad" or "coord.ra"."""
    unit = ""
    bracketed = _UNIT_IN_BRACKETS.fullmatch(name)
    if bracketed:
        name = bracketed[1]
        unit = bracketed[2] or bracketed[3] or ""
    suffixed = _UNIT_AS_SUFFIX.fullmatch(plain(_OWNER.sub("", name.strip())))
    if not suffixed:
        return "", unit
    return suffixed[1], unit or suffixed[2] or ""


def usual_pairs(names: Sequence[str]) -> list[Pair]:
    """In each frame, the pairs with the most trusted of the usual names."""
    split = [split_name(name) for name in names]
    pairs = []
    for frame, (longitude_names, latitude_names) in _USUAL_NAMES.items():
        longitudes = _most_trusted(names, split, longitude_names.split())
        latitudes = _most_trusted(names, split, latitude_names.split())
        pairs += [Pair(frame, (longitude, latitude)) for longitude in longitudes for latitude in latitudes]
    return pairs


def all_pairs(names: Sequence[str]) -> list[Pair]:
    """The usual pairs, and then those that share a prefix or a suffix."""
    return [*usual_pairs(names), *_affixed_pairs(names)]


def find_positions(names: Sequence[str], columns: Sequence[str] | None) -> Sequence[int]:
    """Some position columns among these names, or none. It tells a header, or a catalogue, from the rest."""
    if columns is not None:
        if not all(has_column(name, names) for name in columns):
            return []
        spellings = [plain(name) for name in names]
        return [spellings.index(plain(name)) for name in columns]
    pairs = all_pairs(names)
    return pairs[0].columns if pairs else _spread_position(names)[:2]


def choose_pair(table: Table, frame: str | None, columns: Sequence[str] | None) -> Pair:
    """The columns that are named, else the usual ones in `frame`, else the first, else the only ones."""
    pairs = _likeliest_pairs(table.names, frame) if columns is None else [_named_pair(table, columns)]
    parts = _spread_position(table.names)
    if parts and (not pairs or pairs[0].columns[0] == parts[0]):
        # A declination of -0° needs the column for its sign.
        if len(parts) < len(_PARTS) or not plain(table.names[parts[0]]).startswith("rah"):
            raise InputError(
                f"{table.label} spreads its position over {listing([table.names[n] for n in parts])}: "
                "join them into two columns, or give all of RAh RAm RAs DE- DEd DEm DEs."
            )
        return Pair("equatorial", parts[:2], parts[2:])

    if not pairs:
        raise InputError(
            f"{table.label} is no HEALPix map, and has no position such as ra, dec or glon, glat "
            f"among its columns {listing(table.names)}: name the two with --columns LON LAT."
        )
    if len(pairs) > 1:
        names = [table.names[column] for column in sorted({n for pair in pairs for n in pair.columns})]
        raise InputError(
            f"{table.label} has several positions, {listing(names)}: choose one, by distinct names, "
            "with --columns LON LAT."
        )
    return pairs[0]


def _most_trusted(names: Sequence[str], split: Sequence[tuple[str, str]], usual: Sequence[str]) -> list[int]:
    """The columns with the first of these names; of those, ones in degrees, and then VizieR's own (_RA)."""
    ranks = {}
    for index, (quantity, unit) in enumerate(split):
        if quantity in usual and not names[index].endswith("-"):  # DE- holds a sign
            ranks[index] = (
                usual.index(quantity),
                unit_named(unit) != "deg",
                not names[index].startswith("_"),
            )
    return [index for index, rank in ranks.items() if rank == min(ranks.values())]


def _affixed_pairs(names: Sequence[str]) -> Iterator[Pair]:
    """Pairs such as coord_ra and coord_dec, or RA_gaia and DE_gaia."""
    without_unit = {re.sub(r"\s*[(\[].*", "", name.lower()): index for index, name in enumerate(names)}
    for frame, longitude_stem in _LONGITUDE_STEMS.items():
        for name, longitude in without_unit.items():
            for match in longitude_stem.finditer(name):
                prefix = name[: match.start()]
                suffix = name[match.end() :]
                affixes = plain(prefix + suffix).replace("coord", "c")  # which is no correlation
                if _OTHER_QUANTITY.search(affixes):
                    continue
                for stem in _LATITUDE_STEMS[frame]:
                    if prefix + stem + suffix in without_unit:
                        yield Pair(frame, (longitude, without_unit[prefix + stem + suffix]))


def _likeliest_pairs(names: Sequence[str], frame: str | None) -> list[Pair]:
    """The candidates of the best kind that there is, all in one frame."""
    usual = usual_pairs(names)
    affixed = list(_affixed_pairs(names))
    in_frame = [pair for pair in usual if pair.frame == frame]
    current = [pair for pair in affixed if "1950" not in names[pair.columns[0]]]
    pairs = in_frame or usual or current or affixed
    return [pair for pair in pairs if pair.frame == pairs[0].frame]


def _named_pair(table: Table, columns: Sequence[str]) -> Pair:
    """The user's columns, in the frame that their names imply, or else their description."""
    chosen = tuple(column_index(name, table.names, table.label) for name in columns)
    longitude, latitude = (table.names[index] for index in chosen)
    if chosen[0] == chosen[1] or _frame_by_names(latitude, longitude):
        raise InputError(f"--columns is {listing(columns)}: give the longitude, then the latitude.")
    frame = _frame_by_names(longitude, latitude)
    described = re.search(r"(?i)\bgalactic|ecliptic|equatorial", table.systems.get(longitude, ""))
    if frame is None and described:
        frame = described[0].lower()
    return Pair(frame, chosen)


def _frame_by_names(longitude: str, latitude: str) -> str | None:
    for pair in all_pairs([longitude, latitude]):
        if pair.columns == (0, 1):
            return pair.frame
    if _has_word_starting("ra|alpha", longitude) and _has_word_starting("de", latitude):
        return "equatorial"
    return None


def _has_word_starting(start: str, name: str) -> bool:
    return bool(re.search(rf"(?i)(^|[\W_])({start})", name))


def _spread_position(names: Sequence[str]) -> tuple[int, ...]:
    """The columns of a position that has its hours or degrees, and its minutes, apart."""
    spellings = [re.sub(r"[^a-z-]|j(?=2000)", "", name.lower()) for name in names]
    found = {
        part: [n for n, name in enumerate(spellings) if re.fullmatch(pattern, name)]
        for part, pattern in _PARTS.items()
    }
    if not found["hours"] and found["seconds"]:
        found["hours"] = [n for n, name in enumerate(spellings) if name in ("ra", "rad", "radeg")]
    if not found["hours"] or not found["minutes"] or "ramax" in spellings:  # beside which ramin is a limit
        return ()
    return tuple(columns[0] for columns in found.values() if columns)
