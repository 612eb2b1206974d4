"""The many spellings of column and frame names."""

import re
from collections.abc import Sequence

from galdens.errors import InputError

_FRAMES = {
    "galactic": ("g", "gal", "galactic"),
    "equatorial": ("c", "q", "cel", "celestial", "eq", "equ", "equatorial", "icrs", "fk5", "j2000"),
    "ecliptic": ("e", "ecl", "ecliptic"),
}


def plain(name: str) -> str:
    """A name in lower case, without blanks or punctuation."""
    return re.sub(r"[\W_]", "", name).lower()


def frame_named(name: str) -> str | None:
    """The frame that a COORDSYS card or an option means. "E" is ecliptic, as in HEALPix."""
    return next((frame for frame, spellings in _FRAMES.items() if plain(name) in spellings), None)


def listing(names: Sequence[str], most: int = 12) -> str:
    """Names for a one-line message."""
    shown = ", ".join(repr(name[:30]) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def has_column(wanted: str, names: Sequence[str]) -> bool:
    """Whether a column has this name, but for case and punctuation."""
    return any(plain(name) == plain(str(wanted)) for name in names)


def column_index(wanted: str, names: Sequence[str], label: str) -> int:
    """The position of a column that the user names, exactly or but for case and punctuation."""
    for spelling in (str.strip, plain):
        found = [index for index, name in enumerate(names) if spelling(name) == spelling(str(wanted))]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{label} has several columns named {wanted!r}: rename all but one.")
    raise InputError(f"{label} has no column {wanted!r}: choose from {listing(names, 40)}.")
