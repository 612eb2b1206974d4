"""One run of a notebook, into a folder."""

import os
from collections.abc import Mapping
from typing import Any

import nbformat

from galdens.course.folders import Folder, check_folder, write_files
from galdens.course.kernel import local_executor, submit
from galdens.course.library import find_notebook, read_notebook
from galdens.course.parameters import checked
from galdens.course.records import recorded
from galdens.errors import check_integer


def run_notebook(
    notebook: str | os.PathLike[str],
    parameters: Mapping[str, Any],
    folder: Folder,
    *,
    overwrite: bool = False,
    timeout: int = 3600,
    progress_bar: bool = False,
) -> dict[str, Any]:
    """Run a notebook through papermill, and leave it in `folder` with the files that it saves.

    A run that fails writes nothing. It raises `InputError` for bad input, and otherwise `RuntimeError`.

    Parameters
    ----------
    notebook : str or path
        A file, or the number or name of a notebook of the course, such as "05".
    parameters : dict
        New values for its parameters. Names and types are checked before it starts.
    overwrite : bool
        Whether to replace the files of an earlier run.
    timeout : int
        The seconds that any one cell may take.

    Returns
    -------
    dict
        What the notebook recorded.
    """
    path = find_notebook(notebook)
    source = read_notebook(path)
    values = checked(source, parameters)
    timeout = check_integer("timeout", timeout, 1)
    target = check_folder(folder, [path.name], overwrite)
    with local_executor(1) as executor:
        files = submit(executor, path.name, source, values, timeout, progress_bar).result()
    write_files(target, files, overwrite)
    return recorded(nbformat.reads(files[path.name].decode(), as_version=4))
