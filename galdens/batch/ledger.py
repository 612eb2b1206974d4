"""The table of `run_many`, which is also its memory of what is done."""

import math
import os
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from astropy.table import Table

from galdens.errors import InputError, printable
from galdens.io.atomic import atomic_path, check_writable
from galdens.io.fingerprints import fingerprint
from galdens.runtime.seeds import Seed, seed_of

# Part of every key. Raise it when a release corrects the bandpowers, so that saved rows are made again.
_REVISION = 2
_NAMES = ("key", "survey", "status", "low", "high", "power", "error", "message")
_TYPES = (str, str, str, int, int, float, float, str)


@dataclass(frozen=True)
class Row:
    """One bandpower of one survey, or its failure. `run_many` describes the fields."""

    status: str
    low: int = 0
    high: int = 0
    power: float = math.nan
    error: float = math.nan
    message: str = "-"


def name_as_bytes(name: str) -> bytes:
    """A survey's name, for a fingerprint. A file's name need not be UTF-8."""
    return name.encode("utf-8", "backslashreplace")


class Ledger:
    """Each survey's rows, kept in the file `path` if there is one, which must have the same settings.

    A survey's key is the fingerprint of its name and its data. Saved rows with another key are dropped.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, settings: Any, rng: Seed, sources: Mapping[str, Any]
    ) -> None:
        self.path = path
        self.settings = fingerprint(settings)
        self.seed = seed_of(rng)
        self.keys = {name: _key(name, source) for name, source in sources.items()}
        self.rows: dict[str, list[Row]] = {}
        if path is not None:
            check_writable(path, overwrite=True)
            file = Path(os.path.expanduser(path))
            if file.exists():
                self._resume(file, seed_is_given=rng is not None)

    def _resume(self, file: Path, *, seed_is_given: bool) -> None:
        try:
            table = Table.read(file, format="ascii.ecsv")
            saved = table.meta["galdens"]
            settings, seed = saved["settings"], saved["seed"]
            # The header has each name exactly, whereas a cell loses its outer spaces.
            rows = [(saved["surveys"][key], key, Row(*rest)) for key, _, *rest in table[_NAMES].iterrows()]
        except Exception as error:  # parsers have no common type of error
            raise InputError(f"{self.path} is not a table of many surveys: choose another name.") from error
        if settings != self.settings or (seed_is_given and seed != self.seed):
            raise InputError(f"{self.path} has other settings or another seed: use the same, or a new name.")

        self.seed = seed
        given = {printable(name): name for name in self.keys}
        for written, key, row in rows:
            name = given.get(written, written)
            if self.keys.setdefault(name, str(key)) == key:
                self.rows.setdefault(name, []).append(row)

    def finished(self, name: str) -> bool:
        """Whether this survey, with these data, has its bandpowers."""
        return any(row.status != "failed" for row in self.rows.get(name, []))

    def add(self, name: str, rows: list[Row]) -> None:
        """Replace a survey's rows, and save."""
        self.rows[name] = rows
        if self.path is None:
            return
        table = self.table()
        table["survey"] = [printable(str(each)) for each in table["survey"]]
        with atomic_path(self.path, overwrite=True) as temporary:
            table.write(temporary, format="ascii.ecsv")

    def table(self) -> Table:
        """The surveys in the order given, then any that only an earlier run had."""
        keys = {name: key for name, key in self.keys.items() if name in self.rows}
        rows = [(key, name, *astuple(row)) for name, key in keys.items() for row in self.rows[name]]
        names = {key: printable(name) for name, key in keys.items()}
        meta = {"settings": self.settings, "seed": self.seed, "surveys": names}
        return Table(rows=rows, names=_NAMES, dtype=_TYPES, meta={"galdens": meta})


def _key(name: str, source: Any) -> str:
    """A function cannot be looked into, but the arguments that `functools.partial` gives it can."""
    data = [source.args, source.keywords] if isinstance(source, partial) else source
    return fingerprint([name_as_bytes(name), data, _REVISION])
