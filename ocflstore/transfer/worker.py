"""Another process that runs the calls it is sent.

The standard library's processes either fork the host program or import its `__main__` again.
A worker is a fresh interpreter, unless the host is our own command.
"""

import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar

import ocflstore_layouts

from ..backends.forks import private_descriptors
from ..backends.memory import own_process
from .forking import Fork

if TYPE_CHECKING:
    from subprocess import Popen

T = TypeVar("T")

_PROGRAM = f"import sys;sys.path[:]=sys.argv[1:];import {__name__} as worker;worker.serve()"
_is_interrupted = False


class WorkerLostError(Exception):
    """The process could not start, or ended before it answered."""


def can_start_workers() -> bool:
    """In an application server or a frozen program, `sys.executable` is something else."""
    name = os.path.basename(sys.executable or "").lower()
    return name.startswith(("python", "pypy")) and not getattr(sys, "frozen", False)


def _importable(paths: Iterable[object]) -> list[str]:
    """Leave out the current folder, which may be a source or destination full of users' files."""
    here = ""
    with suppress(OSError):
        here = os.path.realpath(".")
    return [p for p in map(str, paths) if os.path.isabs(p) and os.path.realpath(p) != here]


def _import_path() -> list[str]:
    own = (os.path.dirname(__file__), ocflstore_layouts.__file__)
    homes = [os.path.dirname(os.path.dirname(os.path.abspath(place))) for place in own]
    return list(dict.fromkeys(_importable(sys.path) + homes))


def _fresh_interpreter(is_bare: bool) -> "Popen[bytes]":
    from subprocess import PIPE, Popen

    command = [sys.executable, "-PS" if is_bare else "-P", "-c", _PROGRAM, *_import_path()]
    at_start = _importable(os.environ.get("PYTHONPATH", "").split(os.pathsep))
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(at_start)}
    return Popen(command, stdin=PIPE, stdout=PIPE, env=environment)


class Worker:
    """One process, which only one thread may use at a time."""

    def __init__(self, *, forks: bool = False, is_bare: bool = False) -> None:
        """One that `is_bare` skips the set-up of installed packages, and must need none of them."""
        try:
            with private_descriptors() as private:
                self._process = process = Fork(_answer) if forks else _fresh_interpreter(is_bare)
                self._pipes = [pipe for pipe in (process.stdin, process.stdout) if pipe]
                private.update(pipe.fileno() for pipe in self._pipes)
        except OSError as error:
            raise WorkerLostError(f"cannot start a worker process: {error}") from error

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def call(self, function: Callable[[], T]) -> T:
        request = pickle.dumps(function)
        process = self._process
        assert process.stdin and process.stdout
        try:
            process.stdin.write(request)
            process.stdin.flush()
            result: T
            result, error = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            process.kill()
            raise WorkerLostError(f"a worker process ended with {process.wait()}") from None
        if error is not None:
            raise error
        return result

    def interrupt(self) -> None:
        """Have the running call clean up and end, at its next `check_interrupted`."""
        self._process.terminate()

    def kill(self) -> None:
        """For a call that has nothing to clean up."""
        self._process.kill()

    def close(self) -> None:
        with private_descriptors() as private:
            while self._pipes:
                with suppress(OSError), self._pipes.pop() as pipe:
                    private.discard(pipe.fileno())
        self._process.wait()  # the end of its input ends it


def _interrupt(*_: object) -> None:
    # Raising here could strike while a lock is taken or released, and leave its file behind.
    global _is_interrupted
    _is_interrupted = True


def check_interrupted() -> None:
    """Raise if this is a worker that has been interrupted."""
    if _is_interrupted:
        raise KeyboardInterrupt


def serve() -> None:
    own_process()
    _answer(sys.stdin.buffer, os.fdopen(os.dup(1), "wb"))


def _answer(calls: BinaryIO, answers: BinaryIO) -> None:
    os.dup2(2, 1)  # whatever a plug-in prints must not end up among the answers
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt, pickle.UnpicklingError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the host decides what Ctrl-C means
        signal.signal(signal.SIGTERM, _interrupt)
        if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(signal.SIGHUP, _interrupt)
        while True:
            function = pickle.load(calls)
            check_interrupted()
            try:
                answer: tuple[Any, Exception | None] = (function(), None)
            except Exception as error:
                answer = (None, error)
            answers.write(pickle.dumps(answer))
            answers.flush()
    os._exit(0)
