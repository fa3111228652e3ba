"""Previews of TIFF and JPEG 2000. A stored file can make a decoder hang, so each gets a process."""

import faulthandler
import io
import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple

from ..model import limits
from ..model.errors import OcflStoreError, RefusedError
from ..transfer.worker import Worker, WorkerLostError, can_start_workers

if TYPE_CHECKING:
    from PIL.Image import Image

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0cjP  ", b"\xffO\xffQ")
_FORMATS = ("TIFF", "JPEG2000")
_LONGEST_SIDE = 1600
_MOST_HALVINGS = 5
_turns = threading.Semaphore(2)


class Picture(NamedTuple):
    jpeg: bytes
    width: int
    height: int
    """Of the original."""
    has_more_pages: bool


def can_show(start: bytes) -> bool:
    return start.startswith(_SIGNATURES)


def picture_of(chunks: Callable[[], Iterator[bytes]], size: int) -> Picture:
    """Raises a `RefusedError` that says why there is none."""
    limits.PREVIEW_BYTES.check(size, "the file")
    if not find_spec("PIL"):
        raise RefusedError("it needs Pillow; install it with: pip install 'ocflstore[web]'")
    if not can_start_workers():
        raise RefusedError("it needs a Python interpreter that can be started")
    with _turns, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        with open(path := os.path.join(folder, "picture"), "wb") as file:
            file.writelines(chunks())
        try:
            with closing(Worker()) as worker:
                return worker.call(partial(_in_worker, path))
        except WorkerLostError:
            seconds = limits.PREVIEW_SECONDS
            raise RefusedError(
                f"its decoder has crashed, or took over {seconds.value} seconds; "
                f"set {seconds.variable} to allow more"
            ) from None


def _in_worker(path: str) -> Picture:
    os.dup2(nowhere := os.open(os.devnull, os.O_WRONLY), 2)  # libtiff prints its complaints.
    warnings.simplefilter("ignore")
    faulthandler.dump_traceback_later(
        max(limits.PREVIEW_SECONDS.value, 0.001), exit=True, file=nowhere
    )
    try:
        import PIL.Image

        PIL.Image.MAX_IMAGE_PIXELS = None  # Our own limit takes its place.
        _limit_memory(limits.PREVIEW_MEMORY.value)
        return _converted(path)
    except MemoryError:
        raise limits.PREVIEW_MEMORY.exceeded("decoding it") from None
    except OcflStoreError:
        raise
    except Exception as error:
        cause = str(error).replace(path, "the file")
        raise RefusedError(f"it cannot be decoded ({cause})") from None


def _limit_memory(most: int) -> None:
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):  # A lower limit is in force, or macOS takes none.
            resource.setrlimit(resource.RLIMIT_AS, (most, most))


def _converted(path: str) -> Picture:
    import PIL.Image

    image: Image = PIL.Image.open(path, formats=_FORMATS)
    (width, height), has_more_pages = image.size, bool(getattr(image, "is_animated", False))
    limits.PREVIEW_PIXELS.check(width * height, f"this picture of {width:,} by {height:,}")
    if image.format == "JPEG2000":
        image = _at_lower_resolution(path, max(width, height)) or image
    image = _in_eight_bits(image)
    image.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    if image.mode == "RGBA":
        image = PIL.Image.alpha_composite(PIL.Image.new("RGBA", image.size, "white"), image)
    (image if image.mode == "L" else image.convert("RGB")).save(
        jpeg := io.BytesIO(), "JPEG", quality=85
    )
    return Picture(jpeg.getvalue(), width, height, has_more_pages)


def _at_lower_resolution(path: str, side: int) -> "Image | None":
    """That is many times quicker to decode, but a file need not have one."""
    import PIL.Image

    for halvings in range(min((side // _LONGEST_SIDE).bit_length() - 1, _MOST_HALVINGS), 0, -1):
        with suppress(OSError):
            image = PIL.Image.open(path, formats=_FORMATS)
            image.reduce = halvings  # type: ignore[method-assign, assignment]
            image.load()
            return image.copy()
    return None


def _in_eight_bits(image: "Image") -> "Image":
    """Pillow would clip deeper greys to white, so their range is scaled."""
    if image.mode.startswith(("I", "F")):
        image = image.convert("F")
        most = image.getextrema()[1]
        scale = 255 / most if isinstance(most, float) and most > 0 else 1
        return image.point(lambda value: value * scale).convert("L")
    if image.mode in ("L", "RGB", "RGBA"):
        return image
    return image.convert(
        "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"
    )
