"""Executing one notebook through papermill, as a task that any executor can run."""

import logging
import os
import re
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbformat import NotebookNode

from galdens.course.library import tagged
from galdens.course.parameters import Value, declared
from galdens.errors import InputError

KERNEL = {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"}

_thread = threading.local()  # in a thread of `local_executor`: its stop signal, and its kernels' processes


class _OwnPython(AsyncKernelManager):
    """Starts this environment's Python, whatever kernels the user has."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        await super().start_kernel(**options, stderr=subprocess.DEVNULL)  # cells' errors reach the notebook
        process = getattr(self.provisioner, "process", None)
        if hasattr(_thread, "stop") and process is not None:
            _thread.kernels.append(process)
            if _thread.stop.is_set():
                process.kill()


@contextmanager
def local_executor(workers: int) -> Iterator[Executor]:
    """Threads that each wait on a kernel. Leaving the block, as on Ctrl-C, ends the kernels."""
    stop = threading.Event()
    kernels: list[subprocess.Popen] = []

    def join_run() -> None:
        _thread.stop = stop
        _thread.kernels = kernels

    executor = ThreadPoolExecutor(workers, initializer=join_run)
    try:
        yield executor
    finally:
        stop.set()
        executor.shutdown(wait=False, cancel_futures=True)
        for process in kernels:
            process.kill()
        executor.shutdown()


def submit(
    executor: Executor,
    name: str,
    notebook: NotebookNode,
    values: dict[str, Value],
    timeout: int,
    progress_bar: bool = False,
) -> Future[dict[str, bytes]]:
    """Start a run. Its result holds the executed notebook, as `name`, and then the files that it saved.

    Only text goes out and only bytes come back, so a worker needs no shared disk.
    """
    return executor.submit(
        _execute, name, nbformat.writes(notebook), values, os.getcwd(), timeout, progress_bar
    )


def _execute(
    name: str, source: str, values: dict[str, Value], cwd: str, timeout: int, progress_bar: bool
) -> dict[str, bytes]:
    import papermill
    from nbclient.exceptions import CellTimeoutError, DeadKernelError

    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    notebook = nbformat.reads(source, as_version=4)
    notebook.metadata = nbformat.from_dict({"kernelspec": KERNEL})
    with tempfile.TemporaryDirectory(prefix="galdens-") as scratch:
        if "output" in declared(notebook):
            values = {"output": scratch} | values
        try:
            notebook = papermill.execute_notebook(
                notebook,
                None,
                values,
                progress_bar=progress_bar,
                execution_timeout=timeout,
                kernel_manager_class=_OwnPython,
                resources={"metadata": {"path": cwd if os.path.isdir(cwd) else scratch}},
                store_widget_state=False,
            )
        except papermill.PapermillExecutionError as error:
            if error.ename == "InputError":
                raise InputError(error.evalue) from None
            raise RuntimeError(
                f"cell {error.exec_count} of {name} raised {error.ename}: {error.evalue}"
            ) from None
        except CellTimeoutError:
            raise RuntimeError(
                f"a cell of {name} ran for over {timeout} s: raise --timeout (timeout=)."
            ) from None
        except DeadKernelError:
            raise RuntimeError(
                f"the kernel of {name} died, perhaps out of memory: try a lower nside."
            ) from None
        saved = [path for path in sorted(Path(scratch).rglob("*")) if path.is_file()]
        files = {path.relative_to(scratch).as_posix(): path.read_bytes() for path in saved}
    return {name: (nbformat.writes(_tidied(notebook, scratch)) + "\n").encode(), **files}


def _tidied(notebook: NotebookNode, scratch: str) -> NotebookNode:
    """Without the scratch folder, the timings, and the live widgets, which cannot outlive their kernel."""
    notebook.metadata.pop("papermill", None)
    for cell in list(notebook.cells):
        if tagged(cell, "injected-parameters"):
            cell.source = re.sub(r"^output = .*\n?", "", cell.source, flags=re.MULTILINE).strip()
            if "\n" not in cell.source:  # only papermill's heading is left
                notebook.cells.remove(cell)
        cell.metadata.pop("papermill", None)
        cell.metadata.pop("execution", None)
        if not cell.metadata.get("tags"):
            cell.metadata.pop("tags", None)
        for output in cell.get("outputs", ()):
            output.get("data", {}).pop("application/vnd.jupyter.widget-view+json", None)
            if output.output_type == "stream":  # the files that it saved will lie beside the notebook
                output.text = output.text.replace(scratch, "the folder of this notebook")
    return notebook
