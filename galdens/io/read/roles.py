"""What a file is read as, and what the user's options say of it."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from galdens.errors import InputError, check_choice
from galdens.io.names import frame_named, plain
from galdens.survey import FRAMES

ORDERINGS = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}


@dataclass(frozen=True)
class Role:
    """The part that a file plays, such as the counts or a mask."""

    noun: str  # for messages
    prefix: str  # of the flags that describe the file, as in --mask-frame
    names: str  # a regular expression for the plain names of the columns that leave no doubt
    frame: str | None = None
    ordering: str | None = None
    column: str | None = None
    hdu: int | str | None = None
    nside: int | None = None
    columns: Sequence[str] | None = None
    unit: str | None = None
    shared: bool = False  # the options describe several files, and yield to what each says of itself
    # How the parts differ:
    _: KW_ONLY
    is_mask: bool = False  # a bare list of pixels will do, and a list of shapes is a likely mistake
    is_catalogue_first: bool = False  # a table is a catalogue, unless it has the length of a map
    borrows_positions: bool = False  # `columns` and `unit` are the galaxies', and apply only if they fit
    blanks_are_unobserved: bool = False
    chosen_by: str = ""  # the remedy for several columns, if there is no option to choose one
    by_name: bool = False  # `names` chooses among a file's tables too

    def likely(self, names: Sequence[str]) -> list[int]:
        """The columns that are named for this role."""
        return [number for number, name in enumerate(names) if re.fullmatch(self.names, plain(name))]

    def how_to_choose(self, option: str) -> str:
        """The remedy for a file with several of what `option` chooses, which is "column" or "hdu"."""
        if self.chosen_by and (option == "column" or self.by_name):
            return self.chosen_by
        return f"choose one with {self.prefix}{option}"


COUNTS = Role(
    "counts", "--", r"(gal|galaxy|number)?counts?(map)?|n(um)?gal(s|axies)?|galaxies", is_catalogue_first=True
)
MASK = Role(
    "mask",
    "--mask-",
    r"mask|completeness|frac(good|det|area)|coverage|footprint",
    is_mask=True,
    blanks_are_unobserved=True,
)
RANDOMS = Role(
    "randoms",
    "--randoms-",
    r"n?(um)?ran(d|doms?)?|counts?",
    borrows_positions=True,
    blanks_are_unobserved=True,
    chosen_by="name the one to read RANDOMS",
)
TEMPLATE = Role(
    "template",
    "--template-",
    "",  # its own name
    shared=True,
    chosen_by="give the template the name of the one to read",
    by_name=True,
)


def mask_columns(names: Sequence[str]) -> list[str]:
    """The columns that are named like a mask of another column, as TMASK is. astropy's NAME.mask is none."""
    pattern = f"{MASK.names}|.*mask(?!ed).*"
    return [name for name in names if re.fullmatch(pattern, plain(name)) and not name.endswith(".mask")]


def checked_frame(frame: Any, name: str = "frame") -> str | None:
    """The frame that an option names, in any spelling."""
    if frame is None:
        return None
    return frame_named(str(frame)) or check_choice(name, frame, FRAMES)


def checked_ordering(ordering: Any, name: str = "ordering") -> str | None:
    """The ordering that an option names, in any spelling."""
    if ordering is None:
        return None
    return ORDERINGS.get(str(ordering).upper()) or check_choice(name, ordering, ("ring", "nested"))


def refuse_options(reason: str, prefix: str = "--", **options: object) -> None:
    """Refuse the options that are set, since one that would do nothing is a misunderstanding."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{prefix}{name.replace('_', '-')} does not apply, as {reason}: drop it.")
