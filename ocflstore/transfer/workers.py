"""A pool of fresh interpreters.

The standard library's pools either fork the host program or import its `__main__` again.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

_PROGRAM = f"import json,sys;sys.path[:]=json.loads(sys.argv[1]);import {__name__} as w;w.serve()"


class WorkerLostError(Exception):
    """The process ended before it answered."""


def can_start_workers() -> bool:
    """In an application server or a frozen program, `sys.executable` is something else."""
    name = os.path.basename(sys.executable or "").lower()
    return name.startswith(("python", "pypy")) and not getattr(sys, "frozen", False)


class WorkerPool(ThreadPoolExecutor):
    """Each thread hands its calls to a process of its own, and replaces one that dies."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._own = threading.local()
        self._processes: list[subprocess.Popen[bytes]] = []

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        return super().submit(self._call, partial(function, *arguments, **keywords))

    def _call(self, function: Callable[[], T]) -> T:
        request = pickle.dumps(function)
        process = getattr(self._own, "process", None)
        if process is None or process.poll() is not None:
            command = [sys.executable, "-P", "-c", _PROGRAM, json.dumps(list(map(str, sys.path)))]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self._own.process = process
            self._processes.append(process)
        assert process.stdin and process.stdout
        try:
            process.stdin.write(request)
            process.stdin.flush()
            result: T
            result, error = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise WorkerLostError(f"a worker process ended with {process.wait()}") from None
        if error is not None:
            raise error
        return result

    def interrupt(self) -> None:
        """Have the running calls clean up and end."""
        super().shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.terminate()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(cancel_futures=cancel_futures)
        for process in self._processes:
            with suppress(OSError), process:  # closing its input ends it
                pass


def _interrupt(*_: object) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a plug-in prints must not end up among the answers
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt, pickle.UnpicklingError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the host decides what Ctrl-C means
        signal.signal(signal.SIGTERM, _interrupt)
        while True:
            function = pickle.load(sys.stdin.buffer)
            try:
                answer: tuple[Any, Exception | None] = (function(), None)
            except Exception as error:
                answer = (None, error)
            answers.write(pickle.dumps(answer))
            answers.flush()
    os._exit(0)
