"""The state of a long run, kept in a file so that the run can resume."""

import os
import zipfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.atomic import atomic_path, check_writable

__all__ = ["CheckpointFile"]

_MARK = "galdens_checkpoint_1"


class CheckpointFile:
    """Named arrays in one .npz file, which each `save` replaces atomically.

    A file that is damaged, or is no galdens checkpoint, is refused and never overwritten.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        check_writable(path, overwrite=True)
        self.path = Path(os.path.expanduser(path))
        self._read(everything=False)

    def load(self) -> dict[str, NDArray] | None:
        """The state last saved, or None if there is none yet."""
        return self._read(everything=True)

    def save(self, state: dict[str, NDArray]) -> None:
        """Replace the saved state."""
        self._read(everything=False)
        with atomic_path(self.path, overwrite=True) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            for name, values in {_MARK: np.array(True), **state}.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)

    def _read(self, *, everything: bool) -> dict[str, NDArray] | None:
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                archive[_MARK]
                return {name: archive[name] for name in archive.files if everything and name != _MARK}
        except Exception as error:  # zipfile, zlib and numpy each have their own
            raise InputError(
                f"{self.path} is damaged or is not a galdens checkpoint: remove it, or choose another name."
            ) from error
