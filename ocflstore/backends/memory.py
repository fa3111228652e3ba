"""Settings for the processes that are ours alone: the command, and its workers."""

import gc
import sys
from contextlib import suppress

# An inventory is many small objects with no cycles, which Python would search again and again.
_OBJECTS_PER_COLLECTION = 50_000
_HEAP_KEPT = 12 << 20
_LARGEST_IN_HEAP = 3 << 19
_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8
_is_our_process = False


def own_process() -> None:
    """The caller is the main program, so the process may be tuned, and forked."""
    global _is_our_process
    _is_our_process = True
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # Once glibc has freed a block of this size, it stops giving each file's buffers back to the
    # kernel, which would have to clear them again for the next. The block is never touched.
    bytes(_HEAP_KEPT)


def is_our_process() -> bool:
    return _is_our_process


def expect_large_tables() -> None:
    """A table of many files leaves a hole in the heap whenever it grows, unless it lies outside."""
    if _is_our_process:
        _set_in_glibc(_M_MMAP_THRESHOLD, _LARGEST_IN_HEAP)


def share_heap() -> None:
    """glibc gives threads heaps of their own, and each keeps what its busiest moment took."""
    _set_in_glibc(_M_ARENA_MAX, 1)


def _set_in_glibc(option: int, value: int) -> None:
    if sys.platform == "linux":
        with suppress(ImportError, AttributeError):  # other C libraries lack the setting
            import ctypes

            ctypes.CDLL(None).mallopt(option, value)
