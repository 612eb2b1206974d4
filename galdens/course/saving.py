"""How a notebook saves: it asks before the work, writes all of its files or none, and says where."""

import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from galdens.course.folders import Folder, check_folder, write_files
from galdens.errors import InputError

__all__ = ["check_output", "saving_in"]


def check_output(folder: Folder, names: Collection[str], overwrite: bool) -> Path:
    """Return `folder`, or raise `InputError` if these files cannot be saved in it. Nothing is written."""
    path = check_folder(folder, names, overwrite=True).absolute()
    taken = [name for name in names if os.path.lexists(path / name)]
    if taken and not overwrite:
        raise InputError(
            f"{path} already holds {', '.join(taken)}, so nothing is saved. "
            "In the parameters cell, name another place, or set overwrite = True."
        )
    return path


@contextmanager
def saving_in(folder: Folder, overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder to write in. If the block succeeds, its files move to `folder`, which is printed.

    Examples
    --------
    >>> with tempfile.TemporaryDirectory() as output, saving_in(output, overwrite=False) as folder:
    ...     _ = (folder / "note.txt").write_text("a note")  # doctest: +ELLIPSIS
    Saved note.txt in ...
    """
    with tempfile.TemporaryDirectory(prefix="galdens-") as scratch:
        yield Path(scratch)
        files = {path.name: path.read_bytes() for path in sorted(Path(scratch).iterdir())}
    target = check_output(folder, files, overwrite)
    write_files(target, files, overwrite)
    print(f"Saved {', '.join(files)} in {target}")
