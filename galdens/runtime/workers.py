"""Sharing cores between tasks and transforms.

Tasks are pure functions with a random stream each, and their results are combined in a fixed
order. So neither the number of workers nor the executor changes a result.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, Self, TypeVar

from threadpoolctl import ThreadpoolController

from galdens.errors import InputError, check_integer

T = TypeVar("T")
Progress = Callable[[int, int], object] | None


def count_workers(workers: int | None) -> int:
    """The cores to use: by default, all that this process may."""
    if workers is not None:
        return check_integer("workers", workers, 1)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Task(threading.local):
    """What the calling thread's task may use and has spent, and the signal that its run has ended."""

    threads = 1
    transforms = 0
    stop: threading.Event | None = None


_task = _Task()


def transform_threads() -> int:
    """The cores that the calling task may give a transform. Ends the task if its run has stopped."""
    if _task.stop is not None and _task.stop.is_set():
        raise KeyboardInterrupt
    return _task.threads


def count_transform() -> None:
    """Add one to `transforms_counted`."""
    _task.transforms += 1


def transforms_counted() -> int:
    """The transforms that this thread has counted, with those of the tasks that it gave to a `Pool`."""
    return _task.transforms


class _SerialBlas:
    """Keeps BLAS on one thread while any task runs: its threads would fight ours and change rounding."""

    lock = threading.Lock()
    users = 0
    limit: Any = None

    @staticmethod
    @cache
    def controller() -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.limit = self.controller().limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.limit.restore_original_limits()


_serial_blas = _SerialBlas()


@contextmanager
def cores(workers: int | None) -> Iterator[None]:
    """Let the transforms of the calling thread use `workers` cores."""
    before = _task.threads
    _task.threads = count_workers(workers)
    try:
        with _serial_blas:
            yield
    finally:
        _task.threads = before


def _run(threads: int, function: Callable[..., T], arguments: tuple) -> tuple[T, int]:
    """A task's result, and its transforms. These move to the thread that asked, which may be this one."""
    before = _task.transforms
    with cores(threads):
        result = function(*arguments)
    spent = _task.transforms - before
    _task.transforms = before
    return result, spent


class Pool:
    """Runs batches of `tasks` tasks on the user's executor, or else on threads of this process.

    Threads suffice, since ducc0 and NumPy release the GIL, and they share the survey's memory.
    Cores beyond one a task go to the transforms.
    """

    def __init__(self, tasks: int, workers: int | None, executor: Executor | None) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor is {executor!r}: give a concurrent.futures.Executor.")
        self.workers = count_workers(workers)
        self.side_by_side = min(tasks, self.workers) if executor is None else tasks
        self._threads = max(1, self.workers // self.side_by_side)
        if executor is not None and workers is None:
            self._threads = 1  # this machine's cores say nothing of the executor's
        self._stop = threading.Event()
        self._own = ThreadPoolExecutor(self.side_by_side, initializer=self._join_run)
        self._executor = executor or self._own

    def _join_run(self) -> None:
        _task.stop = self._stop

    def map(self, function: Callable[..., T], arguments: Sequence[tuple]) -> Iterator[T]:
        """Yield function(*a) for each a of `arguments`, in order."""
        futures = deque(self._executor.submit(_run, self._threads, function, each) for each in arguments)
        try:
            while futures:
                result, transforms = futures[0].result()
                _task.transforms += transforms
                yield result
                futures.popleft()
        except (CancelledError, BrokenExecutor) as error:
            raise InputError(
                "the executor or its cluster closed in mid-run: start it and run again. With a checkpoint, "
                "the run goes on where it stopped."
            ) from error
        finally:
            for future in futures:
                future.cancel()

    def __enter__(self) -> Self:
        self._cores = cores(self.workers)
        self._cores.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._own.shutdown(cancel_futures=True)
        self._cores.__exit__(None, None, None)
