"""A Dask cluster as an executor."""

import re
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from importlib import import_module

from ..model.errors import UnreachableError, UsageError

_CONNECT_SECONDS = 15
_ADDRESS = re.compile(r"(\w+://)?([\w.-]+|\[[\w:.%]+\]):[0-9]{1,5}")


@contextmanager
def dask_executor(address: str) -> Iterator[tuple[Executor, int]]:
    """Yields the executor, and the number of tasks that keeps the cluster busy."""
    # Given a malformed address, Dask holds up the exit and prints a traceback.
    if not _ADDRESS.fullmatch(address):
        raise UsageError(f"{address!r} is not a scheduler's address, such as tcp://host:8786")
    try:
        distributed = import_module("distributed")
    except ImportError as error:
        raise UsageError(
            "--scheduler needs Dask; install it with: pip install 'ocflstore[cluster]'"
        ) from error
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise UsageError(f"{address!r} is not the address of a scheduler: {error}") from error
    except OSError as error:
        raise UnreachableError(f"cannot reach the Dask scheduler at {address}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=4 * _CONNECT_SECONDS)
        except TimeoutError as error:
            raise UnreachableError(f"the Dask scheduler at {address} has no workers") from error
        yield client.get_executor(pure=False), 2 * max(1, sum(client.nthreads().values()))
