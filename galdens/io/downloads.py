"""The data folder, and the files of `data/registry.toml` that are downloaded into it."""

import os
import tomllib
from collections.abc import Callable
from pathlib import Path

import pooch
from tqdm import tqdm

from galdens._shipped_files import shipped
from galdens.errors import InputError
from galdens.io.atomic import atomic_path
from galdens.io.files import reading


def data_folder() -> Path:
    """The folder that GALDENS_DATA names, or else the user's cache. It may be absent or read-only."""
    return Path(os.path.expanduser(os.environ.get("GALDENS_DATA") or pooch.os_cache("galdens")))


def registry() -> dict[str, dict[str, str]]:
    """The address, and the SHA-256 where it is known, of each file."""
    return tomllib.loads((shipped("data") / "registry.toml").read_text(encoding="utf-8"))


def fetch(name: str, check: Callable[[Path], object] = lambda _: None) -> Path:
    """The file's path in the data folder, downloaded if need be.

    A download is kept only if it has the registered hash and `check` raises no `InputError`.
    """
    entry, path = registry()[name], data_folder() / name
    if os.path.exists(path):
        if not _has_hash(path, entry):
            raise InputError(
                f"{path} is corrupt (its SHA-256 is wrong): delete it, and it is downloaded again."
            )
        return path
    remedy = f"try again, or save it yourself as {path}."
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        writable = os.access(path.parent, os.W_OK)
    except OSError:
        writable = False
    if not writable:
        raise InputError(
            f"{name} is not in {path.parent}, which is read-only: set GALDENS_DATA to another folder."
        )
    with atomic_path(path, overwrite=True) as temporary:
        try:
            with tqdm(total=1, desc=name, unit="B", unit_scale=True, leave=False, disable=None) as bar:
                download = pooch.HTTPDownloader(not bar.disable and bar, chunk_size=2**16, timeout=30)
                download(entry["url"], str(temporary), None)
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            cause = f"HTTP {status}" if status else error.strerror or type(error).__name__
            raise InputError(f"could not download {entry['url']} ({cause}): {remedy}") from error
        damaged = InputError(f"the download of {entry['url']} is truncated or corrupt: {remedy}")
        if not _has_hash(temporary, entry):
            raise damaged
        try:
            check(temporary)
        except InputError as error:
            raise damaged from error
    return path


def _has_hash(path: Path, entry: dict[str, str]) -> bool:
    with reading(path):
        return "sha256" not in entry or pooch.file_hash(str(path)) == entry["sha256"]
