"""Settings for the processes that are ours alone: the command, and its workers."""

import gc
import sys
from contextlib import suppress

# An inventory is many small objects with no cycles, which Python would search again and again.
_OBJECTS_PER_COLLECTION = 50_000
_HEAP_KEPT = 12 << 20
_M_ARENA_MAX = -8


def tune_memory() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # Once glibc has freed a block of this size, it stops giving each file's buffers back to the
    # kernel, which would have to clear them again for the next. The block is never touched.
    bytes(_HEAP_KEPT)


def share_heap() -> None:
    """glibc gives threads heaps of their own, and each keeps what its busiest moment took."""
    if sys.platform == "linux":
        with suppress(ImportError, AttributeError):  # other C libraries lack the setting
            import ctypes

            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
