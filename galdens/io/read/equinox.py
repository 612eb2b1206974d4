"""Whether a catalogue's positions are J2000, by whatever the file says of them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from galdens.errors import InputError, warn
from galdens.io.names import plain
from galdens.io.read.positions import Pair
from galdens.io.tables.table import Table, texts

_MENTIONS = r"""
      (?:equinox|^epoch) \W* [BJ]? \d{4} [.\d]*             # EQUINOX 1950.0
    | (?<![a-z]) [BJ] (?:18|19|20)\d\d (?![\d+-]) [.\d]*    # B1950, but not the name J1950+12
    | fk4 | gappt | ^(?:tete|cirs|precessed)                # frames that are not fixed at J2000
"""
_MENTION = re.compile(_MENTIONS, re.VERBOSE | re.IGNORECASE)
_MENTION_IN_NAME = re.compile(f"{_MENTIONS} | 1950 | 2000", re.VERBOSE | re.IGNORECASE)
_J2000 = re.compile(r"2000[.0]*$")
_BEFORE_1980 = re.compile(r"18\d\d|19[0-7]\d")


class _Statement(NamedTuple):
    """Something that a file says, which may mention an equinox."""

    text: str
    binding: bool  # another equinox is refused, and not only named
    strict: bool = False  # another equinox counts even if J2000 is mentioned too
    mention: re.Pattern[str] = _MENTION


def check_equinox(table: Table, pair: Pair) -> None:
    """Refuse positions that are not J2000. The statement nearest to the column decides."""
    if pair.frame == "galactic":
        return
    name = table.names[pair.columns[0]]
    for statement in _statements(table, name):
        mentions = statement.mention.findall(statement.text)
        others = [mention for mention in mentions if not _J2000.search(mention)]
        says_j2000 = len(others) < len(mentions) or "icrs" in statement.text.lower()
        strict = statement.strict or statement.text.lower().startswith(("fk4", "eq_fk4"))
        if others and (strict or not says_j2000):
            if statement.binding:
                raise InputError(
                    f"{table.label} gives {name!r} in another equinox than J2000 ({others[0]}): convert it, "
                    "as with astropy's SkyCoord.icrs, or name other --columns."
                )
            warn(f"{table.label} mentions {others[0]}, but is read as J2000: if that is wrong, convert it.")
        if others or says_j2000:
            return


def _statements(table: Table, name: str) -> Iterator[_Statement]:
    """What the file says of the column `name`, the nearest first."""
    yield _Statement(table.systems.get(name, ""), binding=True)
    yield _Statement(name, binding=True, mention=_MENTION_IN_NAME)

    cards = {key: _card_or_column(table, key) for key in ("RADESYS", "RADECSYS", "EQUINOX")}
    cards |= {key: table.card(key) for key in ("FRAME", "COORDSYS")}
    header = " ".join(f"{key} {value}" for key, value in cards.items() if value)
    yield _Statement(header, binding=True, strict=True)

    epoch = _card_or_column(table, "EPOCH").strip()  # the old name of EQUINOX, but today also a date
    yield _Statement(f"EPOCH {epoch}", binding=bool(_BEFORE_1980.search(epoch)))

    remarks = [value for key, value in table.cards.items() if key == "COMMENTS" or "'EQUINOX':" in value]
    yield _Statement(" ".join(remarks), binding=False)


def _card_or_column(table: Table, key: str) -> str:
    """A card's value, and the first values of any column of that name."""
    said = table.card(key)
    for column, name in enumerate(table.names):
        if plain(name).upper() != key:
            continue
        values = " ".join({value for _, (block,) in table.first([column]) for value in texts(block)})
        # A column of epochs holds the dates of observation, unless they are all 1950.
        if key != "EPOCH" or re.fullmatch(r"\D*1950[.0]*", values):
            said += f" {values}"
    return said
