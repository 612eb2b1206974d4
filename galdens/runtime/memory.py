"""How much memory a run needs, checked before it starts."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

from galdens.errors import InputError

# Peak bytes a pixel: what the run holds throughout, and what each task in flight adds.
_BYTES = {"augment": (70, 50), "posterior": (160, 45), "sparse": (40, 60), "wiener": (50, 70)}
_DRAW_BYTES = 4  # a pixel: realisations are float32
_SURVEY_BYTES = 100  # a pixel, at the peak of binning and checking


def available_memory() -> float:
    """The least of the machine's memory, and the limits of this container, batch job and process."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limits += cgroup_limits()
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits of this process's control groups, of either version, and of their ancestors."""
    lines = ["0::/", "0:memory:/"]  # a container may see only its own group, as the root
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    limits = []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                limits.append(int((root / "sys/fs/cgroup" / controllers / folder / name).read_text()))
    return limits


def check_fits_in_memory(size: float, what: str, remedy: str) -> None:
    """Refuse to allocate `size` bytes if the process may not have them."""
    have = available_memory()
    if size > have:
        raise InputError(
            f"{what} needs about {size / 1e9:.1f} GB, and {have / 1e9:.1f} GB is all there is: {remedy}."
        )


def check_survey_fits(nside: int, shells: int = 1) -> None:
    """Refuse a resolution at which the surveys themselves cannot be made."""
    size = 12 * nside**2 * _SURVEY_BYTES * shells
    check_fits_in_memory(size, f"a survey at nside {nside}", "give a lower --nside")


def release_freed_memory() -> None:
    """Hand freed memory back to the system. glibc keeps it for the thread that allocated it."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def check_memory(method: str, nside: int, *, tasks: int = 1, draws: int = 0) -> None:
    """Refuse a run that cannot fit, with `tasks` tasks side by side and `draws` maps in its result."""
    held, per_task = _BYTES[method]
    need = 12 * nside**2 * (held + per_task * tasks + _DRAW_BYTES * draws)
    have = available_memory()
    if need > have:
        raise InputError(
            f"the method {method!r} needs about {need / 1e9:.1f} GB at nside {nside}, and "
            f"{have / 1e9:.1f} GB is all there is: choose a lower --nside, or fewer workers or draws."
        )
