"""Writing a file so that it appears whole or not at all."""

import gzip
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from galdens.errors import InputError

__all__ = ["atomic_path", "check_writable"]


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
        raise InputError(
            f"cannot write {path} ({error.strerror or error}): choose a writable folder with enough space."
        ) from error


def _check_target(path: str | os.PathLike[str], target: Path, overwrite: bool) -> None:
    if os.fspath(path).endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
        raise InputError(f"{path} is a folder or a device: give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist. Create it first.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} already exists: choose another name, or pass --overwrite (overwrite=True).")
