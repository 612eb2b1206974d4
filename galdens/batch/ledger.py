"""The table of `run_many`, which is also its memory of what is done."""

import inspect
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from astropy.table import Table

from galdens.digests import code_version
from galdens.errors import InputError, WriteError, printable
from galdens.io.atomic import atomic_path, check_writable, locked, write_elsewhere
from galdens.io.fingerprints import fingerprint
from galdens.runtime.seeds import Seed, seed_of

_OUTDATED = "Another version of galdens made this row: give its survey again, to have it made anew."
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


class Entry(NamedTuple):
    """One survey's rows. Its key is the fingerprint of its name, its data and the code."""

    key: str
    rows: list[Row]


class _Saved(NamedTuple):
    """What a file holds. Its entries are under their printable names."""

    settings: str
    seed: int
    entries: dict[str, Entry]


class Ledger:
    """Each survey's rows, kept in the file `path` if there is one, which must have the same settings.

    Several runs may share the file: each takes in the others' rows, under a lock, whenever it saves.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, settings: Any, rng: Seed, sources: Mapping[str, Any]
    ) -> None:
        self.path = path
        self.settings = fingerprint(settings)
        self.seed = seed_of(rng)
        self.keys = {name: _key(name, source) for name, source in sources.items()}
        self.entries: dict[str, Entry] = {}
        self.trouble = ""  # why the last save failed, and where the table went instead
        self._stale_keys: set[str] = set()  # of saved rows that this run will make anew
        self._elsewhere: Path | None = None
        if path is not None:
            check_writable(path, overwrite=True)
            with locked(path):
                self._resume(path, seed_is_given=rng is not None)

    def _resume(self, path: str | os.PathLike[str], *, seed_is_given: bool) -> None:
        saved = _read(path)
        if saved is not None and saved.settings == self.settings and not seed_is_given:
            self.seed = saved.seed
        if saved is None or (saved.settings, saved.seed) != (self.settings, self.seed):
            if saved is not None and any(map(_is_finished, saved.entries.values())):
                raise InputError(f"{path} has other settings or another seed: use the same, or a new name.")
            self._write(path)  # with no rows, so that a run that starts beside this one takes its seed
            return
        self._stale_keys = {entry.key for entry in saved.entries.values()} - set(self.keys.values())
        self._take_in(saved)

    def _take_in(self, saved: _Saved) -> None:
        given = {printable(name): name for name in self.keys}
        for written, entry in saved.entries.items():
            name = given.get(written)
            if name is None:
                self.entries[written] = entry
            elif entry.key == self.keys[name]:
                if name not in self.entries or (_is_finished(entry) and not self.finished(name)):
                    self.entries[name] = entry
            elif entry.key not in self._stale_keys:
                raise WriteError(
                    f"another run has put other data under the name {written!r} into {self.path}: give the "
                    "surveys of each run names of their own, as a dict."
                )

    def finished(self, name: str) -> bool:
        """Whether this survey, with these data and this code, has its bandpowers."""
        return name in self.entries and _is_finished(self.entries[name])

    def add(self, name: str, rows: list[Row]) -> None:
        """Replace a survey's rows, and save. If that fails, save elsewhere, and note the `trouble`."""
        self.entries[name] = Entry(self.keys[name], rows)
        if self.path is None:
            return
        try:
            with locked(self.path):
                saved = _read(self.path)
                if saved is not None and (saved.settings, saved.seed) != (self.settings, self.seed):
                    raise WriteError(f"a run with other settings or another seed has taken {self.path}.")
                if saved is not None:
                    self._take_in(saved)
                self._write(self.path)
            self.trouble = ""
        except InputError as error:
            self.trouble = f"{error} {self._rescue(self.path)}"

    def _rescue(self, path: str | os.PathLike[str]) -> str:
        try:
            if self._elsewhere is None:
                self._elsewhere = write_elsewhere(self._write, path)
            else:
                self._write(self._elsewhere)
        except WriteError as error:
            self._elsewhere = None
            return str(error)
        return f"The table is saved as {self._elsewhere} instead."

    def _write(self, path: str | os.PathLike[str]) -> None:
        table = self.table()
        table["survey"] = [printable(str(each)) for each in table["survey"]] or table["survey"]
        with atomic_path(path, overwrite=True) as temporary:
            table.write(temporary, format="ascii.ecsv")

    def table(self) -> Table:
        """The surveys in the order given, then any that only another run had."""
        entries = {name: self.entries[name] for name in (*self.keys, *self.entries) if name in self.entries}
        rows = [(entry.key, name, *astuple(row)) for name, entry in entries.items() for row in entry.rows]
        names = {entry.key: printable(name) for name, entry in entries.items()}
        meta = {"settings": self.settings, "seed": self.seed, "code": code_version(), "surveys": names}
        return Table(rows=rows or None, names=_NAMES, dtype=_TYPES, meta={"galdens": meta})


def _is_finished(entry: Entry) -> bool:
    return any(row.status != "failed" for row in entry.rows)


def _read(path: str | os.PathLike[str]) -> _Saved | None:
    """The file, if there is one. Rows that other code made are marked."""
    file = Path(os.path.expanduser(path))
    if not file.exists():
        return None
    entries: dict[str, Entry] = {}
    try:
        table = Table.read(file, format="ascii.ecsv")
        meta = table.meta["galdens"]
        for key, _, *fields in table[_NAMES].iterrows():
            row = Row(*fields)
            if meta.get("code") != code_version() and row.status != "failed":
                row = replace(row, status="outdated", message=_OUTDATED)
            # The header has each name exactly, whereas a cell loses its outer spaces.
            entries.setdefault(meta["surveys"][key], Entry(str(key), [])).rows.append(row)
        return _Saved(meta["settings"], meta["seed"], entries)
    except Exception as error:  # parsers have no common type of error
        raise InputError(f"{path} is not a table of many surveys: choose another name.") from error


def _key(name: str, source: Any) -> str:
    return fingerprint([name_as_bytes(name), _what_makes(source), code_version()])


def _what_makes(source: Any) -> Any:
    """A function is known by its own text, its defaults, and the arguments that `partial` gives it."""
    if isinstance(source, partial):
        return [_what_makes(source.func), source.args, source.keywords]
    if not callable(source):
        return source
    text = ""
    with suppress(OSError, TypeError):  # it was typed at a prompt, or is no plain function
        text = inspect.getsource(source)
    return [text.encode(), getattr(source, "__defaults__", None)]
