"""Running a writer in a child process that dies, or meets an error, at its n-th system call."""

import os
import traceback

from ocflstore import StorageError
from ocflstore.backends.local import linux

DIED, FINISHED, FAILED, SURVIVED = 10, 11, 12, 13
_CHANGING = ("mkdir", "link", "rename", "unlink", "rmdir", "fsync", "write")


def intercept(before, patch=setattr):
    """Call `before(name, *arguments)` ahead of everything that changes the disk."""

    def wrap(module, name, applies=lambda *arguments: True):
        original = getattr(module, name)

        def wrapper(*arguments, **keywords):
            if applies(*arguments):
                before(name, *arguments)
            return original(*arguments, **keywords)

        patch(module, name, wrapper)

    for name in _CHANGING:
        wrap(os, name)
    wrap(os, "open", lambda path, flags, *rest: flags & os.O_CREAT)
    wrap(linux, "syncfs")


def run_until(step, action, fault=None):
    """Die before call number `step`, or with `fault`, make that call fail with that errno."""
    if pid := os.fork():
        outcome = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        assert outcome in (DIED, FINISHED, FAILED, SURVIVED), f"step {step}: see the output"
        return outcome
    calls = 0

    def before(*_):
        nonlocal calls
        calls += 1
        if calls == step:
            if fault is None:
                os._exit(DIED)
            raise fault if isinstance(fault, BaseException) else OSError(fault, os.strerror(fault))

    outcome = 1
    try:
        intercept(before)
        action()
        outcome = FINISHED if calls < step else SURVIVED
    except (StorageError, KeyboardInterrupt):
        outcome = FAILED
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(outcome)
