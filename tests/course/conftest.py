import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

PARAMETERS = """\
size = 2  # a comment
weight = 0.5
prior: float | None = None
flag = True
label = "plain"
log = ""
output = ""
"""
BODY = """\
import os, pathlib, sys, time
from galdens import InputError
from galdens.course import record

if log:
    with open(f"{log}.txt", "a") as file:
        print(size, os.getpid(), file=file)
pathlib.Path(output, "saved.txt").write_text(label, "utf-8")
if size == 0:
    raise InputError("size is 0: give more.")
if size == 98:
    os._exit(1)
if size == 99:
    time.sleep(100)
record(area=size * weight, inverse=1 / (size - 13), on=flag, text=label, python=sys.executable)
"""


@pytest.fixture
def tiny(tmp_path):
    """A quick notebook. Size 0 is bad input, 13 raises, 98 kills the kernel and 99 hangs."""
    cells = [new_code_cell(PARAMETERS, metadata={"tags": ["parameters"]}), new_code_cell(BODY)]
    nbformat.write(new_notebook(cells=cells), tmp_path / "tiny.ipynb")
    return tmp_path / "tiny.ipynb"


@pytest.fixture
def no_data(tmp_path, monkeypatch):
    monkeypatch.setenv("GALDENS_DATA", str(tmp_path / "no-data"))
