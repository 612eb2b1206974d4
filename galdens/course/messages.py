"""galdens's warnings and errors, in the terms of a notebook, which has keywords and no flags."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from galdens.errors import InputError

__all__ = ["plain_messages"]

# Any other flag is its keyword with hyphens for underscores.
_KEYWORDS = {"template": "`templates`", "veto": "a further `mask` with `invert_mask`"}
_FLAG = r"(?<![^\s(])--([a-z][a-z-]*)"


@contextmanager
def plain_messages() -> Iterator[list[str]]:
    """Print each of the block's warnings once. In them, and in an `InputError`, flags become keywords.

    It yields a list, which holds those warnings after the block.

    Examples
    --------
    >>> with plain_messages() as said:
    ...     for share in (8.1, 7.9):
    ...         warnings.warn(f"{share}% of the sky is empty: check --mask-frame.")
    Warning: 8.1% of the sky is empty: check `mask_frame`.
    """
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield said
        except InputError as error:
            error.args = (_without_flags(str(error)),)
            raise
        finally:
            # Runs on parts of one survey give one warning with slightly different numbers.
            first: dict[str, str] = {}
            for each in caught:
                first.setdefault(re.sub(r"(?<!\w)\d[\d,.]*", "", str(each.message)), str(each.message))
            said += map(_without_flags, first.values())
            for message in said:
                print("Warning:", message)


def _without_flags(message: str) -> str:
    """A message that gives a flag and its keyword keeps the keyword."""
    message = re.sub(rf"{_FLAG} \((\w+)=\w*\)", r"`\2`", message)
    message = re.sub(rf"{_FLAG}, (\w+)=", r"`\2`", message)
    message = re.sub(rf"(\w+)= \({_FLAG}\)", r"`\1`", message)
    return re.sub(_FLAG, lambda flag: _KEYWORDS.get(flag[1], f"`{flag[1].replace('-', '_')}`"), message)
