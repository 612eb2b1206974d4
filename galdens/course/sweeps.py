"""A notebook run at every point of a grid of parameters."""

import hashlib
import itertools
import json
import os
import re
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nbformat
from nbformat import NotebookNode

from galdens.course.folders import Folder, check_folder, write_files
from galdens.course.kernel import local_executor, submit
from galdens.course.library import find_notebook, read_notebook
from galdens.course.parameters import Value, checked, declared
from galdens.course.records import recorded
from galdens.course.surveys import resolve_survey
from galdens.digests import code_version
from galdens.errors import InputError, check_integer
from galdens.io.fingerprints import path_digest
from galdens.runtime.workers import Progress, count_workers

if TYPE_CHECKING:
    import pandas

SUMMARY = "summary.csv"


def sweep(
    notebook: str | os.PathLike[str],
    grid: Mapping[str, Any],
    folder: Folder,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: int = 3600,
    progress: Progress = None,
) -> "pandas.DataFrame":
    """Run a notebook for every combination of values, each into a subfolder of `folder`.

    A point that fails loses no other. A point is skipped if it has already finished with the same
    parameters, code cells, input files and source of galdens.

    Parameters
    ----------
    notebook, timeout
        As in `run_notebook`.
    grid : dict
        A list of values, or one value, for any of the notebook's parameters.
    workers, executor
        The cores to use in all, or a `concurrent.futures.Executor` for the points.
    progress : callable
        Called with the points done and their total.

    Returns
    -------
    pandas.DataFrame
        A row for each point, also saved as summary.csv: its "folder", its "status" ("done" or
        "failed"), its parameters, what it recorded, and the "failure", if any.
    """
    import pandas

    path = find_notebook(notebook)
    source = read_notebook(path)
    points = {_folder_name(source, point): point for point in _points(source, grid)}
    timeout = check_integer("timeout", timeout, 1)
    cores = count_workers(workers)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor is {executor!r}: give a concurrent.futures.Executor.")
    target = check_folder(folder, [SUMMARY], overwrite=True)
    if (target / SUMMARY).exists() and not (target / SUMMARY).read_bytes().startswith(b"folder,status,"):
        raise InputError(f"{target / SUMMARY} was not written by a sweep: move it, or choose another folder.")

    waiting = [name for name in points if not (target / name / path.name).exists()]
    side_by_side = max(1, min(cores, len(waiting)))
    share = {}
    if "workers" in declared(source):
        share["workers"] = 1 if executor else cores // side_by_side
    failures = {}
    with local_executor(side_by_side) as local:
        runs = {submit(executor or local, path.name, source, share | points[n], timeout): n for n in waiting}
        try:
            for run in as_completed(runs):
                name = runs.pop(run)
                try:  # the notebook lands last, so it marks a finished point
                    write_files(target / name, run.result(), overwrite=True)
                except Exception as error:
                    failures[name] = " ".join(str(error).split()) or type(error).__name__
                if progress is not None:
                    progress(len(points) - len(runs), len(points))
        finally:
            for run in runs:
                run.cancel()

    rows = [_row(target / name / path.name, point, failures.get(name)) for name, point in points.items()]
    columns = [*dict.fromkeys(key for row in rows for key in row if key != "failure"), "failure"]
    table = pandas.DataFrame(rows, columns=columns)
    write_files(target, {SUMMARY: table.to_csv(index=False).encode()}, overwrite=True)
    return table


def _points(notebook: NotebookNode, grid: Mapping[str, Any]) -> list[dict[str, Value]]:
    axes = {}
    for name, values in grid.items():
        several = isinstance(values, Iterable) and not isinstance(values, str)
        axes[name] = list(values) if several else [values]
        if not axes[name]:
            raise InputError(f"{name} has no values: give at least one.")
    return [
        checked(notebook, dict(zip(axes, each, strict=True))) for each in itertools.product(*axes.values())
    ]


def _folder_name(notebook: NotebookNode, point: dict[str, Value]) -> str:
    """The values that are not defaults, for people, and a digest of all that shapes the result."""
    defaults = {name: parameter.default for name, parameter in declared(notebook).items()}
    values = {name: value for name, value in (defaults | point).items() if name != "workers"}
    changed = ",".join(f"{name}={value}" for name, value in values.items() if value != defaults[name])
    if values.get("survey") == "auto":
        nside = values.get("nside")
        values["survey"] = resolve_survey("auto", nside if isinstance(nside, int) else None)
    digests = [path_digest(value) for value in values.values() if isinstance(value, str)]
    inputs = [digest for digest in digests if digest is not None]
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    digest = hashlib.sha256(json.dumps([values, inputs, code, code_version()]).encode()).hexdigest()
    readable = re.sub(r"[^A-Za-z0-9_.,=+-]", "_", changed)[:80] or "defaults"
    return f"{readable}-{digest[:8]}"


def _row(executed: Path, point: dict[str, Value], failure: str | None) -> dict[str, Any]:
    numbers = {}
    if failure is None:
        try:
            numbers = recorded(nbformat.read(executed, as_version=4))
        except (OSError, ValueError, AttributeError):
            failure = f"{executed} is damaged: delete it, and the point will run again."
    row = {"folder": executed.parent.name, "status": "failed" if failure else "done", **point}
    taken = {*row, "failure"}
    for name, value in numbers.items():
        row[f"recorded_{name}" if name in taken else name] = value
    return row | {"failure": failure}
