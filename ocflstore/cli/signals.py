"""Turning Ctrl-C, SIGTERM and SIGHUP into one KeyboardInterrupt, where it does no harm."""

import signal
from types import FrameType

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_HAS_TIMER = hasattr(signal, "setitimer")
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
    if _HAS_TIMER and signal.getsignal(signal.SIGALRM) is _interrupt:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)


def _interrupt(_: int, frame: FrameType | None) -> None:
    # One signal starts the clean-up, and a second must not cut it short.
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    if not (_HAS_TIMER and _is_fragile(frame)):
        raise KeyboardInterrupt
    signal.signal(signal.SIGALRM, _interrupt)
    signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS)


def _is_fragile(frame: FrameType | None) -> bool:
    calls = []
    while frame and frame.f_globals.get("__name__") in _FRAGILE_MODULES:
        calls.append(frame.f_code.co_qualname)
        frame = frame.f_back
    # A wait may be long and can be left, unless its pool does not know of the thread yet.
    return bool(calls) and (calls[0] != "Condition.wait" or "Thread.start" in calls)
