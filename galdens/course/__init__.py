"""The notebooks: copy them, run one in batch, or sweep one over a grid of parameters."""

from galdens.course.batch import run_notebook
from galdens.course.library import copy_notebooks
from galdens.course.records import record
from galdens.course.sweeps import sweep

__all__ = ["copy_notebooks", "record", "run_notebook", "sweep"]
