"""An executor on a running Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from galdens.errors import InputError

__all__ = ["cluster_executor"]


@contextmanager
def cluster_executor(address: str | None, *, timeout: float = 10) -> Iterator[Executor | None]:
    """Yield an executor on the Dask scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install it with pip install 'dask[distributed]'.") from None
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address!r}: start one, and give its address as tcp://HOST:PORT."
        ) from error
    with client:
        yield client.get_executor(pure=False)
