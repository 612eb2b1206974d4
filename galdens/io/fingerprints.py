"""Has an input changed? `run_many` and sweeps ask here, and judge by content."""

import hashlib
import json
import os
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from galdens.digests import survey_digest
from galdens.survey import Survey

_LENGTH = 12  # hexadecimal digits of a fingerprint: short enough for a table's cell


def path_digest(path: str | os.PathLike[str]) -> str | None:
    """The digest of a file, or of the Parquet parts of a folder. It is None if the path names neither."""
    from galdens.io.tables import parquet_parts

    with suppress(OSError, ValueError):  # the reader will explain
        target = Path(os.path.expanduser(path))
        if target.is_file():
            with target.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        if os.fspath(path) and target.is_dir() and (parts := parquet_parts(target)):
            return _hexdigest(json.dumps([path_digest(part) for part in parts]).encode())
    return None


def fingerprint(value: Any) -> str:
    """A short text that changes when a value does, or the content of a file that it names."""
    return _hexdigest(json.dumps(_content(value), default=repr).encode())[:_LENGTH]


def _content(value: Any) -> Any:
    """What stands for a value: something that JSON or `repr` writes in full."""
    if value is None or isinstance(value, int | float | bytes | range):
        return value
    if isinstance(value, str | os.PathLike):
        return path_digest(value) or value
    if isinstance(value, Survey):
        return survey_digest([value])
    if isinstance(value, Mapping):
        return sorted((str(key), fingerprint(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return [fingerprint(each) for each in value]
    if callable(value):
        return None
    if is_dataclass(value) and type(value).__dataclass_params__.eq:  # type: ignore[union-attr]
        return value  # settings, such as `Priors`
    return _content_of_data(value)


def _content_of_data(value: Any) -> Any:
    """The same for a table or a map in memory, whose `repr` shows only a few of its numbers."""
    from galdens.io.tables import is_table

    if hasattr(value, "nside_sparse"):  # HealSparse
        pixels = np.sort(value.valid_pixels)
        return [value.nside_sparse, _hexdigest(pixels.tobytes() + value[pixels].tobytes())]
    if hasattr(value, "unit") and hasattr(value, "to_value"):  # an astropy Quantity
        return [str(value.unit), _content(value.to_value())]
    try:
        if is_table(value):
            return _table_digest(value)
        if hasattr(value, "__array__"):
            return np.asanyarray(value).tolist()
        return _hexdigest(pickle.dumps(value))
    except Exception:  # it is no input, and the reader will say why
        return repr(value)


def _table_digest(source: Any) -> str:
    """The digest of a table as the reader sees it: its names, units, header and rows."""
    from galdens.io.tables.binary import from_memory

    table = from_memory(source, "the table")
    sha = hashlib.sha256(repr([table.names, table.units, table.cards, table.systems]).encode())
    for index in range(len(table.names)):
        for _, (values,) in table.read([index]):
            if values.dtype.hasobject:
                sha.update(repr(values.tolist()).encode())
            else:
                sha.update(values.dtype.str.encode() + values.tobytes())
    return sha.hexdigest()


def _hexdigest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
