"""One method over many surveys, with their band powers in one table."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import closing
from inspect import signature
from typing import Any

import loky
import numpy as np
from astropy.table import Table

from galdens.errors import DataWarning, InputError, check_choice
from galdens.io.read import read_survey
from galdens.methods.ledger import Ledger, fingerprint
from galdens.methods.registry import METHODS
from galdens.runtime.seeds import Seed, stream
from galdens.runtime.workers import Progress, count_workers
from galdens.spectra.tools import Edges, band_edges, band_powers
from galdens.survey import Survey

Source = Survey | str | os.PathLike[str] | Callable[[], Survey]
_IN_FLIGHT = 256  # surveys on a cluster at once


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
    """Run a method on each survey, one to a core, and collect the band powers.

    A survey that fails is reported in the table and in one warning, and the others go on.

    Parameters
    ----------
    surveys : list, or dict by name
        Each is a `Survey`, a file, or a function that a worker calls to make a `Survey`.
    method : "posterior", "wiener", "augment" or "sparse"
        `options` are its keywords.
    output : path
        An ECSV file, saved after each survey. A rerun skips those that it holds, unless they failed or
        their data have changed. A function is known by its name in `surveys` alone.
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
        A row for each "survey" and band, "low" ≤ ℓ < "high". "power" and "error" are the posterior's
        `bands`; other methods give their `cl`, and NaN. "status" is "ok", "warning" or "failed", and
        "message" says why. "key" identifies the input.

    Examples
    --------
    >>> from galdens.simulate import mock_survey
    >>> mocks = [mock_survey(8, rng=seed).survey for seed in range(3)]
    >>> run_many(mocks, "wiener", edges=[2, 8, 17], workers=1)["power"].reshape(3, -1).shape
    (3, 2)
    """
    known = set(signature(METHODS[check_choice("method", method, METHODS)]).parameters) - {"checkpoint"}
    if unknown := set(options) - known:
        raise InputError(f"the method {method!r} takes no {unknown.pop()!r} here: drop it.")
    sources, read = _named(surveys), dict(read or {})
    ledger = Ledger(output, [method, edges, options, read], rng, sources)
    waiting = [name for name in sources if not ledger.finished(name)]

    def tasks() -> Iterator[tuple[str, tuple]]:
        for name in waiting:
            random = stream(ledger.seed, int(fingerprint(name.encode()), 16))
            yield name, (*_load(sources[name], read), method, options, edges, random)

    with closing(_each(tasks(), workers, executor)) as outcomes:
        for done, (name, rows) in enumerate(outcomes, len(sources) - len(waiting) + 1):
            ledger.add(name, rows)
            if progress is not None:
                progress(done, len(sources))
    if failed := [name for name in sources if not ledger.finished(name)]:
        cause = ledger.rows[failed[0]][0][-1]
        message = f"{len(failed)} of {len(sources)} surveys failed, {failed[0]!r} first: {cause}"
        warnings.warn(message, DataWarning, stacklevel=2)
    return ledger.table()


def _named(surveys: Any) -> dict[str, Source]:
    """A file is named by its path, and anything else in a list by its place."""
    pairs = []
    if isinstance(surveys, Mapping):
        pairs = [(str(name), source) for name, source in surveys.items()]
    elif isinstance(surveys, Iterable) and not isinstance(surveys, str):
        pairs = [(str(s if isinstance(s, str | os.PathLike) else i), s) for i, s in enumerate(surveys)]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("surveys is empty, is no list, or repeats a name: give a list of them, each once.")
    return dict(pairs)


def _load(source: Source, read: dict[str, Any]) -> tuple[Any, list[str]]:
    """A file's survey, or its error, and its warnings. Anything else goes to the worker as it is."""
    if callable(source) or isinstance(source, Survey):
        return source, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            return read_survey(source, **read), [str(each.message) for each in caught]
        except InputError as error:
            return error, []


def _each(tasks: Iterator[tuple[str, tuple]], workers: int | None, executor: Executor | None) -> Any:
    """Yield each name with its rows. Locally each has a process, so one that is killed takes no other."""
    running: dict[Future, tuple[str, Any]] = {}
    pools: list[Any] = [executor] * _IN_FLIGHT if executor else [None] * count_workers(workers)
    try:
        while True:
            while pools and (task := next(tasks, None)):
                pool = pools.pop() or loky.ProcessPoolExecutor(1)
                running[pool.submit(_one, *task[1])] = task[0], pool
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                (name, pool), error = running.pop(future), future.exception()
                pools.append(None if isinstance(error, BrokenExecutor) and not executor else pool)
                if error is None:
                    yield name, future.result()
                else:
                    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                    yield name, [("failed", 0, 0, np.nan, np.nan, kind + " ".join(str(error).split()))]
    finally:
        for future, (_, pool) in running.items():
            pools.append(pool)
            if executor:
                future.cancel()
        for pool in pools:
            if pool is not executor and pool is not None:
                pool.shutdown(kill_workers=True)


def _one(source: Any, notes: list[str], method: str, options: dict, edges: Edges | None, rng: Seed) -> list:
    """One survey's rows, from the status on."""
    if isinstance(source, InputError):
        raise source
    run, own = METHODS[method], {"rng": rng, "edges": edges, "workers": 1}
    options = options | {key: value for key, value in own.items() if key in signature(run).parameters}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = run(source() if callable(source) else source, **options)
    if (bands := result.bands) is not None:
        limits, powers, errors = bands.edges, bands.mean, bands.std
    else:
        limits = band_edges(len(result.cl) - 1, lmin=2) if edges is None else edges
        errors = np.full_like(powers := band_powers(result.cl, limits), np.nan)
    message = " ".join(dict.fromkeys([*notes, *(str(each.message) for each in caught)]))
    columns = zip(limits[:-1], limits[1:], powers, errors, strict=True)
    return [("warning" if message else "ok", *band, message or "-") for band in columns]
