"""Angles as catalogues write them: their units and their text."""

import math
import re
from typing import NamedTuple

from galdens.io.names import plain

DEGREES = {"deg": 1, "rad": 180 / math.pi, "hour": 15, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
SPREADSHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"

_SPELLINGS = {  # of the units that have several, and of none
    "deg": "deg|degs|degrees?|d|dms|ddmmss",
    "hour": "h|hrs?|hours?|hourangle|hms|hhmmss",
    "rad": "rads?|radians?",
    "": "|none|null|sexagesimal|sex",
}
_NULLS = {"", "nan", "null", "none", "na", "nd", "n", "inf", "masked", "missing", "unknown"}
_TYPOGRAPHY = str.maketrans(",．−–－＋\xa0", "..---+ ")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?")  # with Fortran's exponent too
# Only the last part may have decimals. U+FFFD is a mark that a wrong encoding has destroyed.
_SEXAGESIMAL = re.compile(
    r"""(?P<sign> [+-]? ) \s*
    (?P<whole> \d+ (?: \.\d* (?=\s*[hd°º]$) )? ) \s*
    (?P<mark> [:hd°º\ufffd ] ) \s*
    (?:
        (?P<minutes> [0-5]?\d (?: \.\d* (?=\s*[m'′’]?$) )? )
        (?:
            \s* [:m'′’\ufffd ] \s*
            (?: (?P<seconds> [0-5]?\d(?:\.\d*)? | 60(?:\.0*)? ) \s* [s"″”'\ufffd]? )?
        )?
    )?""",
    re.VERBOSE,
)
_UNIT_OF_MARK = {"h": "hour", ":": "sexagesimal", " ": "sexagesimal"}  # any other mark is of degrees


class Angle(NamedTuple):
    """A parsed value. `unit` is "deg" or "hour" if the text says so, "sexagesimal" for a:b:c, or empty."""

    value: float
    unit: str = ""


def parse_angle(text: str) -> Angle | None:
    """The angle in a field, with NaN for the many spellings of a null, or None if it is no angle."""
    if re.match(SPREADSHEET_ERROR, text):
        return Angle(math.nan)
    text = _unquoted(text.strip().lower().translate(_TYPOGRAPHY))
    if _NUMBER.fullmatch(text):
        return Angle(float(text.replace("d", "e")))
    parts = _SEXAGESIMAL.fullmatch(text)
    if parts:
        value = (
            float(parts["whole"]) + float(parts["minutes"] or 0) / 60 + float(parts["seconds"] or 0) / 3600
        )
        return Angle(-value if parts["sign"] == "-" else value, _UNIT_OF_MARK.get(parts["mark"], "deg"))
    return Angle(math.nan) if plain(text) in _NULLS else None


def unit_named(text: str) -> str | None:
    """A key of `DEGREES`; empty if the text names no unit; None if it is not understood."""
    text = re.sub("[°º]", "deg", text)
    text = re.sub(r"\.s+", "", text)  # as in hh:mm:ss.ss
    spelling = re.sub("j2000|icrs|fk5|decimal|^in", "", plain(text))
    for unit in (*DEGREES, ""):
        if re.fullmatch(_SPELLINGS.get(unit, unit), spelling):
            return unit
    return None


def _unquoted(text: str) -> str:
    """Spreadsheets protect text as ="12:30" or as '12:30."""
    text = text.removeprefix("=").removeprefix("'")
    if len(text) > 1 and text[0] == text[-1] == '"':
        return text[1:-1]
    return text.removesuffix("'")
