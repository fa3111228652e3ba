"""Starting a worker as a fork of the command, which spares it a tenth of a second of imports.

A program that uses the library is never forked, since nothing is known of its state.
"""

import gc
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from typing import BinaryIO

from ..backends.memory import is_our_process


def can_fork() -> bool:
    """A fork would inherit the locks that other threads hold. Only Linux shows all threads."""
    with suppress(OSError):
        if is_our_process() and sys.platform == "linux":
            return len(os.listdir("/proc/self/task")) == 1
    return False


class Fork:
    """A child that runs `serve` on two pipes. Its methods are those of `subprocess.Popen`."""

    def __init__(self, serve: Callable[[BinaryIO, BinaryIO], None]) -> None:
        if sys.platform != "linux":
            raise OSError("this system cannot fork")
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()  # The child would otherwise print what is waiting there too.
        (its_input, our_output), (our_input, its_output) = os.pipe(), os.pipe()
        self.stdin: BinaryIO = os.fdopen(our_output, "wb")
        self.stdout: BinaryIO = os.fdopen(our_input, "rb")
        self._code: int | None = None
        parent = os.getpid()
        with os.fdopen(its_input, "rb") as calls, os.fdopen(its_output, "wb") as answers:
            try:
                self._pid: int = os.fork()
                if not self._pid:
                    # The parent's garbage may hold its databases, which must stay open.
                    gc.freeze()
                    self.stdin.close()
                    self.stdout.close()
                    Context().run(serve, calls, answers)
            except BaseException as error:
                if os.getpid() == parent:
                    raise
                sys.excepthook(type(error), error, error.__traceback__)
            finally:
                if os.getpid() != parent:  # The child must never go on with its parent's work.
                    os._exit(1)

    def _reap(self, options: int) -> int | None:
        if self._code is None:
            try:
                pid, status = os.waitpid(self._pid, options)
            except ChildProcessError:  # The command was started with SIGCHLD ignored.
                pid, status = self._pid, 0
            self._code = os.waitstatus_to_exitcode(status) if pid else None
        return self._code

    def poll(self) -> int | None:
        return self._reap(getattr(os, "WNOHANG", 0))

    def wait(self) -> int | None:
        return self._reap(0)

    def _send(self, number: int) -> None:
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self._pid, number)

    def terminate(self) -> None:
        self._send(signal.SIGTERM)

    def kill(self) -> None:
        self._send(getattr(signal, "SIGKILL", signal.SIGTERM))
