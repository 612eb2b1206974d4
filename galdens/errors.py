"""What galdens raises and warns, and the checks on parameters that raise it."""

import math
import sys
import traceback
import warnings
from collections.abc import Collection
from contextlib import suppress
from itertools import takewhile
from numbers import Integral, Real
from typing import Any

_LONGEST_VALUE = 60  # characters


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class WriteError(InputError):
    """A file could not be written where it was asked for. Another place may do."""


class DataWarning(UserWarning):
    """The data can be used, but something in them looks wrong."""


class ConvergenceWarning(UserWarning):
    """A run ended before it converged."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, by default of data that are usable but suspect, at the user's line that called galdens."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    inside = len(list(takewhile(_is_ours, modules)))
    warnings.warn(message, category, stacklevel=inside + 1)


def _is_ours(module: str) -> bool:
    """Whether a frame of this module is galdens's. contextlib stands between our `with` and our generator."""
    return module.startswith("galdens.") or module == "contextlib"


def printable(text: str) -> str:
    """The text with escapes for what a line of a file cannot hold: newlines, and bytes that are not UTF-8."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _shown(value: Any) -> str:
    """A value in a message, which stays short whatever the value is."""
    if isinstance(value, Integral) and abs(int(value)) >= 10**_LONGEST_VALUE:
        return f"a number of over {_LONGEST_VALUE} digits"
    text = repr(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def check_integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{name} is {_shown(value)}: give a whole number {limits}.")
    return int(value)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return `value` if it is a finite number from `low` to `high` (the ends excluded if `strict`)."""
    number = math.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):  # a whole number may be beyond any float
            number = float(value)
    if not math.isfinite(number) or not (low < number < high if strict else low <= number <= high):
        above, below = ("above", "below") if strict else ("at least", "at most")
        limits = [f"{word} {end:g}" for word, end in ((above, low), (below, high)) if math.isfinite(end)]
        raise InputError(
            f"{name} is {_shown(value)}: give a finite number {' and '.join(limits)}".strip() + "."
        )
    return number


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {_shown(value)}: choose from {', '.join(choices)}.")
    return value


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is true or false. The text "false" would count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise InputError(f"{name} is {_shown(value)}: give True or False.")
    return bool(value)
