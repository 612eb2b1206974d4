"""What a map's header says of its frame, ordering and resolution, and what the options may add."""

import math
import re

from galdens.errors import InputError
from galdens.io.names import frame_named
from galdens.io.read.roles import ORDERINGS, Role
from galdens.io.tables.table import Table

_TRUE = ("TRUE", "T", "1")
_FALSE = ("FALSE", "F", "0")
_MOST_DIGITS = 20  # of an nside, in a header or a message


def says_map(table: Table) -> bool:
    """Whether the header has any card of HEALPix."""
    return bool(table.card("PIXTYPE", "ORDERING", "NSIDE", "HPXNSIDE"))


def says_mock(table: Table) -> bool:
    """Whether the header marks the data as simulated, as that of a result file does."""
    return table.card("MOCK") in _TRUE


def has_map_length(table: Table) -> bool:
    """Whether a table's first column has 12·nside² values, for the nside in its header if there is one."""
    size = table.size(0) if table.names else 0
    stated = table.card("NSIDE")
    nside = int(stated) if stated.isdecimal() and len(stated) <= _MOST_DIGITS else math.isqrt(size // 12)
    return size == 12 * nside**2 > 0


def frame_of(table: Table, role: Role) -> str | None:
    """The frame in a map's header, which an option may supply but not contradict."""
    card = table.card("COORDSYS")
    stated = frame_named(card)
    if stated and role.frame not in (None, stated) and not role.shared:
        raise InputError(
            f"{table.label} is {stated} (COORDSYS = {card}), not {role.frame}: {role.prefix}frame describes "
            "a map and does not rotate it. Drop the option, or correct the header."
        )
    if not stated and not role.frame and card not in ("", "UNKNOWN", "NONE"):
        raise InputError(f"{table.label} has the unknown COORDSYS {card!r}: give {role.prefix}frame.")
    return stated or role.frame


def ordering_of(table: Table, role: Role, index_name: str) -> str:
    """The ordering on which the cards, the name of the index column and the option all agree."""
    statements = {}  # the ordering, by what states it
    for key in ("ORDERING", "ORDER", "SCHEME"):
        if table.card(key) in ORDERINGS:
            statements[f"{key} = {table.card(key)}"] = ORDERINGS[table.card(key)]
    for key in ("HPXNEST", "NEST", "NESTED"):
        if table.card(key) in (*_TRUE, *_FALSE):
            statements[f"{key} = {table.card(key)}"] = "nested" if table.card(key) in _TRUE else "ring"
    in_name = re.search("NEST|RING", index_name.upper())
    if in_name:
        statements[f"the column {index_name!r}"] = ORDERINGS[in_name[0]]
    if role.ordering and not (statements and role.shared):
        statements[f"{role.prefix}ordering {role.ordering}"] = role.ordering

    orderings = set(statements.values())
    if not orderings:
        raise InputError(f"{table.label} has no known ORDERING: give {role.prefix}ordering ring or nested.")
    if len(orderings) > 1:
        raise InputError(
            f"{' contradicts '.join(statements)} for {table.label}: drop or correct the wrong one."
        )
    return orderings.pop()


def stated_nside(table: Table, role: Role) -> int:
    """The nside of the header or of the option; 0 if there is none."""
    key = "HPXNSIDE" if table.card("HPXNSIDE") and not table.card("NSIDE") else "NSIDE"
    stated = table.card(key).removesuffix(".0")
    if not stated and table.card("ORDER").isdecimal():
        stated = str(2 ** min(int(table.card("ORDER")), 64))  # any higher order is as absurd
    if not stated:
        return role.nside or 0
    valid = stated.isdecimal() and len(stated) <= _MOST_DIGITS and int(stated) > 0
    if not valid or (role.nside not in (None, int(stated)) and not role.shared):
        raise InputError(
            f"{table.label} has {key} = {stated[:_MOST_DIGITS]}: correct it, or drop {role.prefix}nside."
        )
    return int(stated)


def bad_value(table: Table) -> float:
    """The value that the header declares to be blank, or 0 if it declares none."""
    card = table.card("BAD_DATA")
    return float(card) if re.fullmatch(r"[-+.\dE]+", card) else 0
