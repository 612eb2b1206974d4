"""Angles as catalogues write them: their column names, their units and their text."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from galdens.errors import InputError
from galdens.io.names import listing, plain

DEGREES = {
    "deg": 1.0,
    "rad": 180 / math.pi,
    "hour": 15.0,
    "arcmin": 1 / 60,
    "arcsec": 1 / 3600,
    "mas": 1 / 3.6e6,
}
_UNITS = {
    "deg": "deg|degs|degrees?|d|dms|ddmmss",
    "hour": "h|hrs?|hours?|hourangle|hms|hhmmss",
    "rad": "rads?|radians?",
    "arcmin": "arcmin",
    "arcsec": "arcsec",
    "mas": "mas",
    "": "|none|null|sexagesimal|sex",
}
# The names of each frame's longitude and latitude, the most trusted first.
_NAMES = {
    "equatorial": (
        "ra raj2000 raicrs ra2000 rightascension alphaj2000 targetra ramean",
        "dec de decl dej2000 decj2000 deicrs decicrs de2000 dec2000 declination deltaj2000 targetdec decmean",
    ),
    "galactic": (
        "glon gallon gallong glong galacticlongitude gall lgal lii l",
        "glat gallat galacticlatitude galb bgal bii b",
    ),
    "ecliptic": ("elon ecllon elong eclipticlongitude", "elat ecllat eclipticlatitude"),
}
_BRACKETED = re.compile(r"(.+?)\s*(?:[(\[{](.*)[)\]}]|/\s*(\w+))\s*")
_SUFFIXED = re.compile(r"(.+?)(deg|degrees?|rad|radians?|hms|dms|hours?|hrs?)?")
_NULLS = {"", "nan", "null", "none", "na", "nd", "n", "inf", "masked", "missing", "unknown"}
SPREADSHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"
_TYPOGRAPHY = str.maketrans(",．−–－＋\xa0", "..---+ ")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?")
_SEXAGESIMAL = re.compile(
    r"""([+-]?) \s* (\d+ (?: \.\d* (?=\s*[hd°º]$) )?) \s* ([:hd°º\ufffd ]) \s*  # decimals come last
    (?: ([0-5]?\d (?: \.\d* (?=\s*[m'′’]?$) )?)
        (?: \s* [:m'′’\ufffd ] \s* (?: ([0-5]?\d(?:\.\d*)? | 60(?:\.0*)?) \s* [s"″”'\ufffd]? )? )? )?""",
    re.VERBOSE,
)


class Angle(NamedTuple):
    """A parsed value. `unit` is "deg" or "hour" if the text says so, "sexagesimal" for a:b:c, or empty."""

    value: float
    unit: str = ""


def parse_angle(text: str) -> Angle | None:
    """The angle in a field, with NaN for the many spellings of a null, or None if it is no angle."""
    if re.match(SPREADSHEET_ERROR, text):
        return Angle(math.nan)
    text = text.strip().lower().translate(_TYPOGRAPHY)
    text = text.removeprefix("=").removeprefix("'")  # how spreadsheets protect text
    text = text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text.removesuffix("'")
    if _NUMBER.fullmatch(text):
        return Angle(float(text.replace("d", "e")))
    if match := _SEXAGESIMAL.fullmatch(text):
        sign, whole, mark, minutes, seconds = match.groups()
        value = float(whole) + float(minutes or 0) / 60 + float(seconds or 0) / 3600
        unit = "hour" if mark == "h" else "sexagesimal" if mark in ": " else "deg"
        return Angle(-value if sign == "-" else value, unit)
    return Angle(math.nan) if plain(text) in _NULLS else None


def unit_named(text: str) -> str | None:
    """A key of `DEGREES`; empty if the text names no unit; None if it is not understood."""
    text = re.sub(r"\.s+", "", re.sub("[°º]", "deg", text))  # as in hh:mm:ss.ss
    spelling = re.sub("j2000|icrs|fk5|decimal|^in", "", plain(text))
    return next((unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, spelling)), None)


def split_name(name: str) -> tuple[str, str]:
    """The quantity and the unit in a column name such as "RA (deg)", "ra_rad" or "coord.ra"."""
    unit = ""
    if match := _BRACKETED.fullmatch(name):
        name, unit = match[1], match[2] or match[3] or ""
    match = _SUFFIXED.fullmatch(
        plain(re.sub(r"(?i)^\w{2,}\.(?!deg|rad)(?=[a-z])|^\w\.(?=\w\w)", "", name.strip()))
    )
    return (match[1], unit or match[2] or "") if match else ("", unit)


def frame_of(longitude: str, latitude: str) -> str | None:
    """The frame that two column names imply."""
    for frame, (longitudes, latitudes) in _NAMES.items():
        if split_name(longitude)[0] in longitudes.split() and split_name(latitude)[0] in latitudes.split():
            return frame
    return None


def position_frames(names: Sequence[str]) -> list[str]:
    """The frames for which there is a pair of columns."""
    quantities = {split_name(name)[0] for name in names}
    return [frame for frame, axes in _NAMES.items() if all(quantities & set(axis.split()) for axis in axes)]


def position_columns(names: Sequence[str], frame: str, label: str, *, strict: bool = True) -> tuple[int, int]:
    """The longitude and the latitude column of one of `position_frames`. If `strict`, a tie is refused."""
    best = []
    for axis in _NAMES[frame]:
        ranks = {
            index: (axis.split().index(quantity), unit_named(unit) != "deg", not names[index].startswith("_"))
            for index, (quantity, unit) in enumerate(map(split_name, names))
            if quantity in axis.split()
        }
        first = [index for index, rank in ranks.items() if rank == min(ranks.values())]
        if strict and len(first) > 1:
            raise InputError(
                f"{label} has the columns {listing([names[index] for index in first])}: "
                "give them distinct names, and choose the position with --columns LON LAT."
            )
        best.append(first[0])
    return best[0], best[1]
