"""The notebooks: copy them, run one in batch, or sweep one over a grid of parameters."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from galdens.course.progress import progress_bar
from galdens.course.records import record

if TYPE_CHECKING:
    from galdens.course.batch import run_notebook
    from galdens.course.student_copy import copy_notebooks
    from galdens.course.sweeps import sweep

__all__ = ["copy_notebooks", "progress_bar", "record", "run_notebook", "sweep"]

# These load Jupyter's file format, which takes seconds that a notebook should not pay for `record`.
_HOMES = {"copy_notebooks": "student_copy", "run_notebook": "batch", "sweep": "sweeps"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"galdens.course.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'galdens.course' has no attribute {name!r}")
