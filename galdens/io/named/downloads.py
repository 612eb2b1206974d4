"""Downloading the files of `data/registry.toml` into the data folder."""

import fcntl
import os
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

import requests
from tqdm import tqdm

from galdens.errors import InputError
from galdens.io.files import reading
from galdens.runtime.data_folder import data_folder, is_intact, registry

_PAUSES = (0.2, 1, 3, 10)  # seconds before each further attempt
_BUSY = (429, 500, 502, 503, 504)  # the HTTP statuses that may pass
_TIMEOUT = 30  # seconds without a byte
_CHUNK_BYTES = 2**14


def progress(title: str, unit: str, **options: Any) -> tqdm:
    """A bar that shows only on a terminal, and leaves no trace."""
    return tqdm(desc=title, unit=unit, leave=False, disable=None, **options)


def fetch(name: str, check: Callable[[Path], object] = lambda _: None) -> Path:
    """The file's path in the data folder, downloaded if need be.

    A download is kept only if it has the registered hash and `check` raises no `InputError`.
    """
    entry = registry()[name]
    path = data_folder() / name
    if os.path.exists(path):
        if not _has_hash(path, entry):
            raise InputError(
                f"{path} is corrupt (its SHA-256 is wrong): delete it, and it is downloaded again."
            )
        return path
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
    if not (os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)):
        raise InputError(
            f"{name} is not in {path.parent}, which is read-only: set GALDENS_DATA to another folder."
        )
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # runs side by side take turns, where the file system has locks
            fcntl.flock(folder, fcntl.LOCK_EX)
        return path if path.exists() else _fetch_whole(entry, path, check)
    finally:
        os.close(folder)


def _fetch_whole(entry: dict[str, str], path: Path, check: Callable[[Path], object]) -> Path:
    partial = path.with_name(f".{path.name}.partial")
    remedy = f"try again, or save it yourself as {path}."
    try:
        _download(entry["url"], partial)
    except OSError as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"HTTP {status}" if status else error.strerror or type(error).__name__
        raise InputError(f"could not download {entry['url']} ({cause}): {remedy}") from error
    try:
        if not _has_hash(partial, entry):
            raise InputError("its SHA-256 is wrong")
        check(partial)
    except InputError as error:
        partial.unlink()
        raise InputError(f"the download of {entry['url']} is truncated or corrupt: {remedy}") from error
    return partial.replace(path)


def _download(url: str, partial: Path) -> None:
    """Complete the file, going on from its end after a break, in this call or in an earlier one."""
    for pause in (*_PAUSES, None):
        try:
            _download_rest(url, partial)
            return
        except requests.RequestException as error:
            passing = partial.exists() if error.response is None else error.response.status_code in _BUSY
            if pause is None or not passing:
                raise
            time.sleep(pause)


def _download_rest(url: str, partial: Path) -> None:
    done = partial.stat().st_size if partial.exists() else 0
    headers = {"Accept-Encoding": "identity"}
    if done:
        headers["Range"] = f"bytes={done}-"
    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT) as response:
        if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # nothing is left, and the checks will tell if it is right
        response.raise_for_status()
        if response.status_code != HTTPStatus.PARTIAL_CONTENT:  # the server sends it all
            done = 0
        total = done + int(response.headers.get("Content-Length", 0))
        bar = progress(partial.stem.removeprefix("."), "B", total=total, initial=done, unit_scale=True)
        with bar, partial.open("ab" if done else "wb") as file:
            for chunk in response.iter_content(_CHUNK_BYTES):
                bar.update(file.write(chunk))


def _has_hash(path: Path, entry: dict[str, str]) -> bool:
    with reading(path):
        return is_intact(path, entry)
