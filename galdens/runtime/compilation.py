"""Compiling loops with numba, whose cache on disk may save time but must never end a run."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning: they show a divergence.
COMPILER_OPTIONS: Any = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy"}


class _OptionalCache(FunctionCache):
    """A cache that is passed over when it is damaged, or when its disk is full."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling damaged bytes can raise nearly anything
            with suppress(OSError):
                self.flush()  # empties the index, so that the code compiled next replaces what is there
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def compiled(function: Callable) -> Any:
    """The function as machine code that releases the GIL. It is compiled on its first call, or loaded."""
    dispatcher: Any = numba.njit(function, nogil=True, **COMPILER_OPTIONS)
    with suppress(RuntimeError):  # no folder can be written
        dispatcher._cache = _OptionalCache(function)  # as numba's `cache=True` does with its own class
    return dispatcher
