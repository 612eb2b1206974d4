"""Output folders, which gain all of a run's files or none."""

import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

from galdens.errors import InputError
from galdens.io.atomic import atomic_path, check_writable

Folder = str | os.PathLike[str]


def check_folder(folder: Folder, names: Iterable[str] = (), overwrite: bool = False) -> Path:
    """Return `folder` if it can be made and these files written in it. Nothing is left behind."""
    if not os.fspath(folder):
        raise InputError("the output folder's name is empty: give one, or . for the current folder.")
    path = Path(os.path.expanduser(folder))
    nearest = next(each for each in (path, *path.absolute().parents) if os.path.lexists(each))
    if not os.path.isdir(nearest) or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {folder}: {nearest} is not a writable folder. Choose another.")
    if nearest == path:
        for name in names:
            check_writable(path / name, overwrite)
    return path


def write_files(folder: Path, files: Mapping[str, bytes], overwrite: bool = False) -> None:
    """Write every file aside, then move each into place, the first one last."""
    with ExitStack() as staged:
        for name, content in files.items():
            try:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"cannot make {folder} ({error.strerror}): choose another folder."
                ) from error
            staged.enter_context(atomic_path(folder / name, overwrite)).write_bytes(content)
