"""Reading and writing an inventory file, of which a large one is never in memory as a whole."""

from collections.abc import Iterator

from ..model import limits
from ..model.inventory_text import LargeText, Text, fingerprint_of, read_large
from .base import CHUNK, Backend, WritableBackend
from .memory import expect_large_tables

LARGE_BYTES = 24 << 20
"""A smaller inventory is read whole, which is quicker."""


def read_text(backend: Backend, path: str, size: int, known: Text | None = None) -> Text:
    """`size` is what a listing has shown. A large file that equals `known` is not parsed again."""
    limit = limits.INVENTORY_BYTES
    if not backend.on_disk or size > limit.value:
        return backend.read(path, limit)
    # If its likely twin had to be read whole, so must this.
    if size >= LARGE_BYTES and not (isinstance(known, bytes) and len(known) == size):
        if isinstance(known, LargeText) and _is_in(known, backend, path, size):
            return known
        expect_large_tables()
        if text := read_large(_within_limit(backend, path)):
            return text
    data = backend.read_as_listed(path, size) if size <= CHUNK else None
    return backend.read(path, limit) if data is None else data


def _is_in(text: LargeText, backend: Backend, path: str, size: int) -> bool:
    return len(text) == size and fingerprint_of(_within_limit(backend, path)) == text.fingerprint


def _within_limit(backend: Backend, path: str) -> Iterator[bytes]:
    size = 0
    for chunk in backend.chunks(path):
        limits.INVENTORY_BYTES.check(size := size + len(chunk), backend.describe(path))
        yield chunk


def create_text(backend: WritableBackend, path: str, text: Text) -> None:
    if isinstance(text, bytes):
        backend.create(path, text)
        return
    with backend.writer(path, len(text)).finishing() as writer:
        for chunk in text.chunks():
            writer.write(chunk)
