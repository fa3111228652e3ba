"""Turning Ctrl-C, SIGTERM and SIGHUP into one KeyboardInterrupt, where it does no harm."""

import _thread
import signal
import sys
import time
from types import FrameType

_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]
_DELAYED = getattr(signal, "SIGALRM", signal.SIGTERM)
_RETRY_SECONDS = 0.002
# An exception in these can leave a lock held, and the clean-up would wait for it for ever.
_FRAGILE_MODULES = {
    "concurrent.futures._base",
    "concurrent.futures.thread",
    "queue",
    "threading",
    __name__,
}


def catch_signals() -> None:
    for number in _SIGNALS:
        # What the caller has set to be ignored, as nohup does, stays ignored.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)


def drop_delayed_interrupt() -> None:
    if signal.getsignal(_DELAYED) is _interrupt:
        signal.signal(_DELAYED, signal.SIG_IGN)


def _interrupt(_: int, frame: FrameType | None) -> None:
    # One signal starts the clean-up, and a second must not cut it short.
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    if not _is_fragile(frame):
        raise KeyboardInterrupt
    signal.signal(_DELAYED, _interrupt)
    if sys.platform == "win32":
        _thread.start_new_thread(_interrupt_soon, ())
    else:
        signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS)


def _interrupt_soon() -> None:
    time.sleep(_RETRY_SECONDS)
    _thread.interrupt_main(_DELAYED)


def _is_fragile(frame: FrameType | None) -> bool:
    calls = []
    while frame and frame.f_globals.get("__name__") in _FRAGILE_MODULES:
        calls.append(frame.f_code.co_qualname)
        frame = frame.f_back
    # A wait may be long, and is safe to interrupt. The exception is the wait in `Thread.start`,
    # since the pool does not know of that thread yet.
    return bool(calls) and (calls[0] != "Condition.wait" or "Thread.start" in calls)
