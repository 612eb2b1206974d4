"""One method over many surveys, with their bandpowers in one table."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import closing
from dataclasses import dataclass
from inspect import signature
from typing import Any

import loky
import numpy as np
from astropy.table import Table

from galdens.batch.ledger import Ledger, Row, name_as_bytes
from galdens.errors import InputError, WriteError, check_choice, printable, warn
from galdens.io.fingerprints import fingerprint
from galdens.io.read import read_survey
from galdens.methods.registry import METHODS
from galdens.runtime.recording import recorded_warnings
from galdens.runtime.seeds import Seed, stream
from galdens.runtime.workers import Progress, count_workers
from galdens.spectra.bands import Bands
from galdens.spectra.estimate import measure_bands
from galdens.spectra.tools import Edges, band_edges, band_powers
from galdens.survey import Survey

Source = Survey | str | os.PathLike[str] | Callable[[], Survey]
RUNS: dict[str, Callable[..., Any]] = {**METHODS, "bands": measure_bands}
_IN_FLIGHT = 256  # surveys on a cluster at once: each is held in memory here until it is done


def run_many(
    surveys: Mapping[str, Source] | Iterable[Source],
    method: str = "posterior",
    *,
    output: str | os.PathLike[str] | None = None,
    edges: Edges | None = None,
    read: Mapping[str, Any] | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
    **options: Any,
) -> Table:
    """Run a method on each survey, one to a core, and collect the bandpowers.

    A survey that fails is reported in the table and in one warning, and the others go on.

    Parameters
    ----------
    surveys : list, or dict by name
        Each is a `Survey`, a file, a table, or a function that a worker calls to make a `Survey`.
    method : "posterior", "bands", "wiener", "augment" or "sparse"
        `options` are its keywords. "bands" is `measure_bands`, which needs no MCMC.
    output : path
        An ECSV file, saved after each survey. A rerun skips those that it holds, unless they failed, or
        their data or galdens have changed. A function is known by its name in `surveys`, its own text, and
        any arguments that `functools.partial` gives it. Runs side by side may share the file.
    edges : list of int
        The bands: by default those of `sample_posterior`.
    read : dict
        The keywords of `read_survey`, for files.
    rng : int or numpy.random.Generator
        With a survey's name, it gives that survey's seed. A rerun without one keeps the table's.
    workers, executor
        The local processes to start, or else a `concurrent.futures.Executor`. It needs no shared disk.

    Returns
    -------
    astropy.table.Table
        A row for each "survey" and band, "low" ≤ ℓ < "high". "power" and "error" are those of the
        `Bands`; other methods give their `cl`, and NaN. "status" is "ok", "warning", "failed" or
        "outdated", and "message" says why. "key" identifies the input.

    Examples
    --------
    >>> from galdens.simulate import mock_survey
    >>> mocks = [mock_survey(8, rng=seed).survey for seed in range(3)]
    >>> run_many(mocks, "wiener", edges=[2, 8, 17], workers=1)["power"].reshape(3, -1).shape
    (3, 2)
    """
    known = set(signature(RUNS[check_choice("method", method, RUNS)]).parameters) - {"checkpoint"}
    if unknown := set(options) - known:
        raise InputError(f"the method {method!r} takes no {unknown.pop()!r} here: drop it.")
    sources = _named(surveys)
    read = dict(read or {})
    ledger = Ledger(output, [method, edges, options, read], rng, sources)
    waiting = [name for name in sources if not ledger.finished(name)]

    def tasks() -> Iterator[_Task]:
        for name in waiting:
            source, notes = _load(sources[name], read)
            random = stream(ledger.seed, int(fingerprint(name_as_bytes(name)), 16))
            yield _Task(name, source, notes, method, options, edges, random)

    done = len(sources) - len(waiting)
    with closing(_run_all(tasks(), workers, executor)) as outcomes:
        for name, rows in outcomes:
            ledger.add(name, rows)
            done += 1
            if progress is not None:
                progress(done, len(sources))

    if ledger.trouble:
        raise WriteError(ledger.trouble)
    failed = [name for name in sources if not ledger.finished(name)]
    if failed:
        cause = ledger.entries[failed[0]].rows[0].message
        message = f"{len(failed)} of {len(sources)} surveys failed, {failed[0]!r} first: {cause}"
        warn(message)
    table = ledger.table()
    if outdated := set(table["survey"][table["status"] == "outdated"]):
        warn(
            f"{output} also holds {len(outdated)} surveys from another version of galdens, whose status is "
            '"outdated": give them again, or leave their rows out.'
        )
    return table


@dataclass(frozen=True, eq=False)
class _Task:
    """All that a worker needs for one survey. `notes` are the warnings that reading it gave."""

    name: str
    source: Survey | Callable[[], Survey] | InputError
    notes: list[str]
    method: str
    options: dict[str, Any]
    edges: Edges | None
    rng: np.random.Generator


def _named(surveys: Any) -> dict[str, Source]:
    """A file is named by its path, and anything else in a list by its place."""
    pairs = []
    if isinstance(surveys, Mapping):
        pairs = [(str(name), source) for name, source in surveys.items()]
    elif isinstance(surveys, Iterable) and not isinstance(surveys, str):
        for place, source in enumerate(surveys):
            name = source if isinstance(source, str | os.PathLike) else place
            pairs.append((str(name), source))
    if not pairs or len({printable(name) for name, _ in pairs}) < len(pairs):
        raise InputError("surveys is empty, is no list, or repeats a name: give a list of them, each once.")
    return dict(pairs)


def _load(source: Source, read: dict[str, Any]) -> tuple[Any, list[str]]:
    """A file's survey, or its error, and its warnings. Anything else goes to the worker as it is."""
    if callable(source) or isinstance(source, Survey):
        return source, []
    with recorded_warnings() as notes:
        try:
            return read_survey(source, **read), notes
        except InputError as error:
            return error, []


def _run_all(
    tasks: Iterator[_Task], workers: int | None, executor: Executor | None
) -> Generator[tuple[str, list[Row]], None, None]:
    """Yield each survey's name and rows, as they finish.

    A slot runs one task at a time. With the user's executor, every slot is that executor. Otherwise a slot
    is a pool of one process, so that a process that is killed takes no other survey with it; it is None
    until that process is needed.
    """
    free: list[Any] = [None] * count_workers(workers) if executor is None else [executor] * _IN_FLIGHT
    running: dict[Future, tuple[str, Any]] = {}
    try:
        while True:
            while free and (task := next(tasks, None)):
                slot = free.pop() or loky.ProcessPoolExecutor(1)
                running[slot.submit(_run_one, task)] = task.name, slot
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, slot = running.pop(future)
                error = future.exception()
                if executor is None and isinstance(error, BrokenExecutor):
                    slot = None
                free.append(slot)
                yield name, future.result() if error is None else [_failure(error)]
    finally:
        if executor is None:
            for slot in filter(None, free + [slot for _, slot in running.values()]):
                slot.shutdown(kill_workers=True)
        else:
            for future in running:
                future.cancel()


def _run_one(task: _Task) -> list[Row]:
    """One survey's rows. This is what a worker runs."""
    if isinstance(task.source, InputError):
        raise task.source
    method = RUNS[task.method]
    offered = {"rng": task.rng, "edges": task.edges, "workers": 1}
    taken = {key: value for key, value in offered.items() if key in signature(method).parameters}
    with recorded_warnings() as messages:
        survey = task.source() if callable(task.source) else task.source
        result = method(survey, **task.options, **taken)
        edges, powers, errors = _bandpowers(result, task.edges)

    message = _one_line(" ".join(dict.fromkeys(task.notes + messages)))
    status = "warning" if message else "ok"
    bands = zip(edges[:-1], edges[1:], powers, errors, strict=True)
    return [Row(status, low, high, power, error, message or "-") for low, high, power, error in bands]


def _bandpowers(result: Any, edges: Edges | None) -> tuple[Any, Any, Any]:
    """The edges, powers and errors of a result. A method with no `bands` gives its binned `cl`, and NaN."""
    bands = result if isinstance(result, Bands) else result.bands
    if bands is not None:
        return bands.edges, bands.mean, bands.std
    if edges is None:
        edges = band_edges(len(result.cl) - 1, lmin=2)
    powers = band_powers(result.cl, edges)
    return edges, powers, np.full_like(powers, np.nan)


def _failure(error: BaseException) -> Row:
    message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Row("failed", message=_one_line(message))


def _one_line(message: str) -> str:
    return printable(" ".join(message.split()))
