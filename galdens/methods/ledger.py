"""The table of `run_many`, which is also its memory of what is done."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from galdens.errors import InputError
from galdens.io.atomic import atomic_path, check_writable
from galdens.methods.resume import digest
from galdens.runtime.seeds import Seed, seed_of
from galdens.survey import Survey

_NAMES = ("key", "survey", "status", "low", "high", "power", "error", "message")
_TYPES = (str, str, str, int, int, float, float, str)


def fingerprint(value: Any) -> str:
    """A short text that changes when a value does, or the content of a file that it names."""
    if isinstance(value, Survey):
        value = digest([value])
    elif isinstance(value, str | os.PathLike) and os.path.isfile(value) and os.access(value, os.R_OK):
        with open(value, "rb") as file:
            value = hashlib.file_digest(file, "sha256").hexdigest()
    elif isinstance(value, Mapping):
        value = sorted((str(key), fingerprint(each)) for key, each in value.items())
    elif isinstance(value, list | tuple):
        value = [fingerprint(each) for each in value]
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    text = json.dumps(None if callable(value) else value, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


class Ledger:
    """Each survey's `rows`, kept in the file `path` if there is one, which must have the same settings."""

    def __init__(self, path: Any, settings: Any, rng: Seed, sources: Mapping[str, Any]) -> None:
        self.path, self.settings, self.seed = path, fingerprint(settings), seed_of(rng)
        self.keys = {name: fingerprint([name.encode(), source]) for name, source in sources.items()}
        self.rows: dict[str, list[tuple]] = {}
        if path is not None:
            check_writable(path, overwrite=True)
            if (file := Path(path).expanduser()).exists():
                saved = self._read(file)
                if saved["settings"] != self.settings or (rng is not None and self.seed != saved["seed"]):
                    raise InputError(
                        f"{path} has other settings or another seed: use the same, or a new name."
                    )
                self.seed = saved["seed"]

    def _read(self, file: Path) -> dict[str, Any]:
        try:
            table = Table.read(file, format="ascii.ecsv")
            names = table.meta["galdens"]["surveys"]  # exact, where a cell loses its outer spaces
            for key, _, *rest in table[_NAMES].iterrows():
                self.rows.setdefault(names[key], []).append((str(key), names[key], *rest))
        except Exception as error:  # parsers have no common type of error
            raise InputError(f"{self.path} is not a table of many surveys: choose another name.") from error
        return table.meta["galdens"]

    def finished(self, name: str) -> bool:
        """Whether this survey, with these data, has its band powers."""
        return any(
            key == self.keys[name] and status != "failed" for key, _, status, *_ in self.rows.get(name, [])
        )

    def add(self, name: str, rows: list[tuple]) -> None:
        """Replace a survey's rows, given from the status on, and save."""
        self.rows[name] = [(self.keys[name], name, *row) for row in rows]
        if self.path is not None:
            with atomic_path(self.path, overwrite=True) as temporary:
                self.table().write(temporary, format="ascii.ecsv")

    def table(self) -> Table:
        """The surveys in the order given, then any that only an earlier run had."""
        rows = [row for name in self.keys | self.rows for row in self.rows.get(name, [])]
        meta = {"settings": self.settings, "seed": self.seed, "surveys": {row[0]: row[1] for row in rows}}
        return Table(rows=rows, names=_NAMES, dtype=_TYPES, meta={"galdens": meta})
