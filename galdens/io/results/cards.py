"""The header cards of a result file. They are for people and other programs: galdens reads METADATA."""

import json
import math
from typing import Any

import numpy as np

from galdens._version import __version__
from galdens.errors import InputError
from galdens.result import Reconstruction

_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
# A card has 80 characters. "HIERARCH PAR NAME = " must leave room for a number, or for text in quotes.
_LONGEST_NAME = 36
_LONGEST_NAME_AND_TEXT = 60


def healpix_cards(result: Reconstruction) -> list[tuple]:
    """What makes a table a HEALPix map."""
    cards: list[tuple] = [
        ("PIXTYPE", "HEALPIX"),
        ("ORDERING", "RING"),
        ("NSIDE", result.nside),
        ("FIRSTPIX", 0),
        ("LASTPIX", result.mean.size - 1),
        ("INDXSCHM", "IMPLICIT"),
        ("OBJECT", "FULLSKY"),
    ]
    if result.frame is not None:
        cards.append(("COORDSYS", _COORDSYS[result.frame]))
    return cards


def provenance_cards(result: Reconstruction, version: int) -> list[tuple]:
    """How a result was made, as far as cards can say it."""
    cards: list[tuple] = [
        ("GDFORMAT", version, "galdens result format"),
        ("GDVERS", __version__, "galdens version"),
        ("LONGSTRN", "OGIP 1.0", "a long name runs on in CONTINUE cards"),
        ("METHOD", _card_value(result.method)),
        ("SURVEY", _card_value(result.name)),
        ("MOCK", bool(result.mock), "simulated galaxies"),
        ("MEANCNT", _card_value(result.mean_count), "galaxies per complete pixel"),
    ]
    cards += [(f"COEF{n}", _card_value(name)) for n, name in enumerate(result.coefficients)]
    for name, value in result.parameters.items():
        card_value = _card_value(value)
        if name == "seed" and np.isscalar(value):
            cards.append(("SEED", card_value))
        elif _fits_on_a_card(name, card_value):
            cards.append((f"HIERARCH PAR {name.upper()}", card_value))
    return cards


def as_json(value: Any) -> Any:
    """The `default` of `json.dumps`, for numpy's types."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(f"the parameter value {value!r} cannot be saved: use numbers, text, lists or None.")


def _fits_on_a_card(name: str, value: bool | int | float | str) -> bool:
    if not (name.isascii() and name.isidentifier() and len(name) <= _LONGEST_NAME):
        return False
    return not isinstance(value, str) or len(name) + len(value.replace("'", "''")) <= _LONGEST_NAME_AND_TEXT


def _card_value(value: Any) -> bool | int | float | str:
    """A number where FITS has one for it, otherwise printable ASCII text."""
    value = value.item() if isinstance(value, np.generic) else value
    if (isinstance(value, int) and abs(value) < 2**63) or (isinstance(value, float) and math.isfinite(value)):
        return value
    text = value if isinstance(value, str) else json.dumps(value, default=as_json)
    return text.encode("unicode_escape").decode("ascii")
