"""An executor on a running Dask cluster."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager, suppress
from typing import Any

from galdens.errors import InputError, warn

__all__ = ["cluster_executor"]

_WATCH_EVERY = 5  # seconds between looks at whether the cluster still has workers


@contextmanager
def cluster_executor(address: str | None, *, timeout: float = 10) -> Iterator[Executor | None]:
    """Yield an executor on the Dask scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError("--scheduler needs Dask: install it with pip install 'dask[distributed]'.") from None
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address!r}: start one, and give its address as tcp://HOST:PORT."
        ) from error
    finished = threading.Event()
    working = _has_workers(client, address)
    threading.Thread(target=_watch, args=(client, address, working, finished), daemon=True).start()
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # Dask logs a lost connection with tracebacks
    try:
        yield client.get_executor(pure=False)
    except Exception as error:
        lost = isinstance(error, CancelledError | CommClosedError | KilledWorker)
        if client.status == "running" and not lost:
            raise
        raise InputError(
            f"the Dask cluster at {address!r} closed or lost its workers: start it and run again. "
            "With --checkpoint, the run goes on where it stopped."
        ) from error
    finally:
        finished.set()
        with suppress(Exception):
            client.close()
        logger.setLevel(level)


def _has_workers(client: Any, address: str, *, before: bool = True) -> bool:
    """Whether it has, with a warning when it comes to have none. A queue may yet start some."""
    working = bool(client.nthreads())
    if before and not working:
        message = f"the Dask cluster at {address!r} has no workers, so the run waits: start some."
        warn(message, RuntimeWarning)
    return working


def _watch(client: Any, address: str, working: bool, finished: threading.Event) -> None:
    with suppress(Exception):  # the run itself reports a cluster that has closed
        while not finished.wait(_WATCH_EVERY):
            working = _has_workers(client, address, before=working)
