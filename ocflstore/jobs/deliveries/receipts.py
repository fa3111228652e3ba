"""The folder of receipts, in which none is ever replaced by that of another delivery."""

import json
import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import takewhile
from typing import Any

from ...backends.access import copy_access
from ...backends.local.lock import best_lock
from ...backends.local.system import system
from ...backends.oserrors import storage_error
from ...model.errors import ConflictError
from ..local_files import Path
from .copying import flush, native
from .moving import LOCK, OWN_PREFIX
from .names import numbered
from .wording import Receipt, as_text, with_copies

_LOCK_SECONDS = 60


class Receipts:
    def __init__(self, folder: Path) -> None:
        self._folder = system.real(folder)

    def issue(self, name: str, receipt: Receipt) -> None:
        """A delivery that has its receipt keeps it, with its first time and status."""
        with self._locked():
            stem, earlier = self._find(name, receipt["key"])
            # Of two runs at once, the one that found the delivery unchanged may have come first.
            if earlier and (earlier["status"], receipt["status"]) == ("unchanged", "stored"):
                self._rewrite(stem, earlier | receipt)
                return
            if not earlier:
                self._write(f"{stem}.json", _as_json(receipt))
            if not os.path.lexists(f"{stem}.txt"):
                self._write(f"{stem}.txt", as_text(earlier or receipt))

    def add_copies(self, name: str, key: str, copies: Sequence[str]) -> bool | None:
        """Whether the receipt lacked them until now. None if there is no such receipt."""
        with self._locked():
            stem, receipt = self._find(name, key)
            if receipt is None:
                return None
            if "copies" in receipt:
                return False
            self._rewrite(stem, with_copies(receipt, copies))
            return True

    def latest(self, name: str) -> Receipt | None:
        """That of the last delivery with this name."""
        files = (f"{self._folder}/{each}.json" for each in numbered(name))
        last = deque(takewhile(os.path.lexists, files), maxlen=1)
        return found if last and isinstance(found := _read(last[0]), dict) else None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        lock = native(f"{self._folder}/{LOCK}")
        try:
            os.makedirs(self._folder, exist_ok=True)
            with best_lock(lock, _LOCK_SECONDS) as is_ours:
                if not is_ours:
                    raise ConflictError(f"another run keeps {self._folder} locked")
                yield
        except OSError as error:
            raise storage_error(error, "write", f"a receipt in {self._folder}") from error

    def _find(self, name: str, key: str) -> tuple[str, Receipt | None]:
        """The receipt with this key and its path without an extension, or else a free path."""
        names = numbered(name)
        while True:
            stem = f"{self._folder}/{next(names)}"
            if not (os.path.lexists(f"{stem}.json") or os.path.lexists(f"{stem}.txt")):
                return stem, None
            found = _read(f"{stem}.json")
            if isinstance(found, dict) and found.get("key") == key:
                return stem, found

    def _rewrite(self, stem: str, receipt: Receipt) -> None:
        # The JSON file says whether this is still to be done, so it comes last.
        self._write(f"{stem}.txt", as_text(receipt))
        self._write(f"{stem}.json", _as_json(receipt))

    def _write(self, path: str, pieces: Iterable[str]) -> None:
        # Under the lock one name will do, and the next run removes what a dead one has left.
        temporary = f"{self._folder}/{OWN_PREFIX}receipt"
        with suppress(FileNotFoundError):
            os.unlink(temporary)
        with open(temporary, "x", encoding="utf-8", newline="") as file:
            file.writelines(pieces)
        flush(temporary)
        copy_access(path, temporary)
        system.rename(native(temporary), native(path))
        flush(self._folder)


def _read(path: str) -> Any:
    """None for whatever else has a receipt's name."""
    if os.path.isfile(path):
        with open(path, "rb") as file, suppress(ValueError, RecursionError):
            return json.load(file)
    return None


def _as_json(receipt: Receipt) -> Iterator[str]:
    yield from json.JSONEncoder(indent=2).iterencode(receipt)
    yield "\n"
