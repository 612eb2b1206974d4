"""Writing a file so that it appears whole or not at all."""

import gzip
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from galdens.errors import InputError, WriteError

__all__ = ["atomic_path", "check_writable"]

_LOCK_POLL = 0.05  # seconds
_ABANDONED = 60  # seconds. A lock is held for one write, so one that lasts this long has lost its process.


def check_writable(path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Raise `InputError` unless a file can be written at `path`. Nothing is left behind."""
    with _scratch(path, overwrite) as (temporary, _):
        temporary.touch()


@contextmanager
def atomic_path(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same file name, which becomes `path` if the block succeeds."""
    with _scratch(path, overwrite) as (temporary, target):
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _check_target(path, target, overwrite)  # another run may have made it meanwhile
        os.replace(temporary, target)


@contextmanager
def atomic_output(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """As `atomic_path`, but the block writes a plain file, which is compressed if `path` ends in ".gz"."""
    with atomic_path(path, overwrite) as temporary:
        plain = temporary.with_name("plain" if temporary.name != "plain" else "other")
        yield plain
        if os.fspath(path).endswith(".gz"):
            # Floats hardly compress, so the higher levels would only cost time.
            with plain.open("rb") as source, gzip.open(temporary, "wb", compresslevel=1) as target:
                shutil.copyfileobj(source, target)
        else:
            plain.rename(temporary)


def write_elsewhere(write: Callable[[Path], object], path: str | os.PathLike[str]) -> Path:
    """Call `write` on a file of the same name in a new folder, in the first place that takes it.

    The current folder and the home folder come before the temporary one, which a batch job may lose.
    """
    for place in (os.curdir, "~", tempfile.gettempdir()):
        with suppress(OSError):
            folder = tempfile.mkdtemp(prefix="galdens-saved-", dir=os.path.abspath(os.path.expanduser(place)))
            try:
                write(Path(folder, Path(path).name))
                return Path(folder, Path(path).name)
            except WriteError:
                os.rmdir(folder)
    raise WriteError("It could not be saved in the current, the home or the temporary folder either.")


@contextmanager
def locked(path: str | os.PathLike[str]) -> Iterator[None]:
    """Let one process at a time read and replace a file.

    The lock is a folder beside it, since that is atomic even on a file system that lacks flock.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    lock = target.with_name(f".galdens-{target.name[:200]}.lock")
    try:
        _take(lock)
    except OSError as error:
        raise _cannot_write(path, error) from error
    try:
        yield
    finally:
        with suppress(OSError):
            lock.rmdir()


def _take(lock: Path) -> None:
    """A holder is timed by our own clock, since the file system's may differ."""
    holder, since = None, time.monotonic()
    while True:
        with suppress(FileExistsError):
            return lock.mkdir()
        with suppress(FileNotFoundError):  # it has just been released
            made = lock.stat().st_ctime_ns
            if made != holder:
                holder, since = made, time.monotonic()
            elif time.monotonic() - since > _ABANDONED:
                lock.rmdir()
        time.sleep(_LOCK_POLL)


@contextmanager
def _scratch(path: str | os.PathLike[str], overwrite: bool) -> Iterator[tuple[Path, Path]]:
    """A path in a hidden folder beside the target, and the target with its links followed."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the output is a {type(path).__name__}: give a file name.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        _check_target(path, target, overwrite)
        with tempfile.TemporaryDirectory(prefix=".galdens-", suffix=".partial", dir=target.parent) as folder:
            yield Path(folder, target.name), target
    except OSError as error:
        raise _cannot_write(path, error) from error


def _cannot_write(path: str | os.PathLike[str], error: OSError) -> WriteError:
    cause = error.strerror or error
    return WriteError(f"cannot write {path} ({cause}): choose a writable folder with enough space.")


def _check_target(path: str | os.PathLike[str], target: Path, overwrite: bool) -> None:
    if os.fspath(path).endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
        raise WriteError(f"{path} is a folder or a device: give a file name.")
    if not target.parent.is_dir():
        raise WriteError(f"cannot write {path}: its folder does not exist. Create it first.")
    if target.exists() and not overwrite:
        raise WriteError(f"{path} already exists: choose another name, or pass --overwrite (overwrite=True).")
