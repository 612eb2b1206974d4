"""How much memory a run needs, checked before it starts."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

from galdens.errors import InputError

# Peak bytes a pixel: what the run holds throughout, and what each task in flight adds.
_BYTES = {"augment": (70, 50), "posterior": (110, 45), "sparse": (40, 60), "wiener": (50, 70)}


def available_memory() -> float:
    """The least of the machine's memory, its container's limit and this process's address-space limit."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def release_freed_memory() -> None:
    """Hand freed memory back to the system. glibc keeps it for the thread that allocated it."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def check_memory(method: str, nside: int, *, tasks: int = 1, draws: int = 0) -> None:
    """Refuse a run that cannot fit, with `tasks` tasks side by side and `draws` maps in its result."""
    held, per_task = _BYTES[method]
    need, have = 12 * nside**2 * (held + per_task * tasks + 4 * draws), available_memory()
    if need > have:
        raise InputError(
            f"the method {method!r} needs about {need / 1e9:.1f} GB at nside {nside}, and "
            f"{have / 1e9:.1f} GB is all there is: choose a lower --nside, or fewer workers or draws."
        )
