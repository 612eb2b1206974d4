"""Finding and reading the notebooks."""

import os
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from galdens._shipped_files import shipped
from galdens.errors import InputError


def course_notebooks() -> list[Path]:
    """The notebooks that ship with galdens, in order."""
    return sorted(shipped("notebooks").glob("[0-9][0-9]_*.ipynb"))


def find_notebook(name: str | os.PathLike[str]) -> Path:
    """The file `name`, or else the course's notebook of that number or name."""
    path = os.path.expanduser(name)
    if os.path.isfile(path):
        return Path(path)
    for notebook in course_notebooks():
        if path.zfill(2) in (notebook.name[:2], notebook.stem, notebook.name):
            return notebook
    names = ", ".join(notebook.stem for notebook in course_notebooks())
    raise InputError(f"there is no notebook {path!r}: give a file, or the number or name of one of {names}.")


def read_notebook(path: Path) -> NotebookNode:
    """A notebook, without the outputs and the injected parameters of any earlier run."""
    try:
        notebook = nbformat.reads(path.read_text("utf-8"), as_version=4)
        cells = [cell for cell in notebook.cells if not tagged(cell, "injected-parameters")]
    except (OSError, ValueError, AttributeError, KeyError, nbformat.ValidationError) as error:
        raise InputError(
            f"cannot read {path} as a notebook: give an .ipynb file saved by Jupyter."
        ) from error
    for cell in cells:
        if cell.cell_type == "code":
            cell.update(outputs=[], execution_count=None)
    notebook.cells = cells
    return notebook


def tagged(cell: NotebookNode, tag: str) -> bool:
    """Whether a cell has this tag."""
    return tag in cell.metadata.get("tags", ())
