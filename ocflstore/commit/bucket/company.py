"""Writers of one job that go through their commits side by side, and share some requests.

A shared request is sent only after each of them has asked for it. So it shows each writer what a
request of its own could have shown, and the protocol is the same. Whenever nothing is shared, or
the shared request fails, the writer sends its own.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import Enum, auto
from itertools import chain, islice
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ...backends.base import takes_turns
from ...model.errors import OcflStoreError
from ...model.inventory import WORK_FOLDER
from ...root.removals import PREFIX, Record, read_shard, record_in, shard_of
from ...root.root import Root
from ...root.work_files import work_key

Part = TypeVar("Part")
Result = TypeVar("Result")

_PATIENCE_SECONDS = 0.25
_NEAR_SECONDS = 0.005
_ENOUGH_WRITERS = 8
_ONE_PAGE = 1000
_LARGEST_SHARD_KEPT = 64 << 10
# A writer with more than this to upload would keep the others waiting.
_MOST_BYTES, _MOST_FILES = 1 << 20, 16

_is_wanted = ContextVar("shares_requests", default=False)
_companies: "WeakKeyDictionary[Root, _Company]" = WeakKeyDictionary()


@contextmanager
def sharing_requests(root: Root | None) -> Iterator[None]:
    """For a job's thread. Its commits may wait a moment for those of the other threads."""
    company = _companies.get(root) if root else None
    wanted, turns = _is_wanted.set(True), takes_turns.set(bool(company and company.is_near))
    try:
        yield
    finally:
        _is_wanted.reset(wanted)
        takes_turns.reset(turns)


def companion_for(root: Root) -> "Companion":
    if not (_is_wanted.get() and root.backend.calls_in_parallel):
        return Companion()
    company = _companies.setdefault(root, _Company())
    if company.process != os.getpid():
        company = _companies[root] = _Company()
    return Companion(company, root)


class _Errand(Enum):
    LIST_WORK_FILES = auto()
    LOOK_AT_TOP = auto()
    REMOVE = auto()


class _Meeting:
    def __init__(self) -> None:
        self.parts: dict[Companion, Any] = {}
        self.result: Any = None
        self.is_over = threading.Event()


class _Company:
    """A writer waits for those that were at its last meeting, so the same ones stay together."""

    def __init__(self) -> None:
        self.process = os.getpid()
        self.has_many_work_files = False
        self.is_near = False
        self.shards: dict[str, tuple[str, str]] = {}
        """The stamp and the text of each of the removal record's files that was read."""
        self._changed = threading.Condition()
        self._last_met: dict[Companion, _Meeting | None] = {}
        self._open: dict[tuple[_Meeting | None, _Errand], _Meeting] = {}

    def join(self, writer: "Companion") -> None:
        with self._changed:
            self._last_met[writer] = None

    def leave(self, writer: "Companion") -> None:
        with self._changed:
            self._last_met.pop(writer, None)
            self._changed.notify_all()

    def meet(
        self, writer: "Companion", errand: _Errand, part: Part, run: Callable[[list[Part]], Result]
    ) -> Result | None:
        """The first to come runs the errand for all. None if it was alone, or if that failed."""
        with self._changed:
            if writer not in self._last_met:
                return None
            key = self._last_met[writer], errand
            meeting = self._open.setdefault(key, _Meeting())
            meeting.parts[writer] = part
            is_first = len(meeting.parts) == 1
            self._changed.notify_all()
        if is_first:
            try:
                self._gather(key)
                if len(meeting.parts) > 1:
                    with suppress(OcflStoreError):
                        meeting.result = run(list(meeting.parts.values()))
            finally:
                meeting.is_over.set()
        meeting.is_over.wait()
        result: Result | None = meeting.result
        return result

    def _gather(self, key: tuple[_Meeting | None, _Errand]) -> None:
        with self._changed:
            try:
                self._changed.wait_for(lambda: self._is_complete(key), _PATIENCE_SECONDS)
            finally:
                meeting = self._open.pop(key)
                for writer in meeting.parts.keys() & self._last_met.keys():
                    self._last_met[writer] = meeting
                self._changed.notify_all()

    def _is_complete(self, key: tuple[_Meeting | None, _Errand]) -> bool:
        """A few newcomers also wait for the others to come back with their next objects."""
        earlier, present = key[0], self._open[key].parts
        if earlier is None and len(present) < _ENOUGH_WRITERS:
            return self._last_met.keys() <= present.keys()
        waiting = {writer for meeting in self._open.values() for writer in meeting.parts}
        return all(each in waiting for each, met in self._last_met.items() if met is earlier)


class Companion:
    """One writer's place in the company. Without a company, it shares nothing."""

    def __init__(self, company: _Company | None = None, root: Root | None = None) -> None:
        self._company = company
        self._root = root
        self._bytes = self._files = 0

    def join(self) -> None:
        if self._company:
            self._company.join(self)

    def leave(self) -> None:
        """For good, since this writer will take longer than the others."""
        if company := self._company:
            self._company = None
            company.leave(self)

    def note_write(self, seconds: float) -> None:
        if self._company and seconds < _NEAR_SECONDS:
            self._company.is_near = True

    def note_upload(self, size: int | None) -> None:
        self._bytes, self._files = self._bytes + (size or 0), self._files + 1
        if size is None or self._bytes > _MOST_BYTES or self._files > _MOST_FILES:
            self.leave()

    def work_files(self, path: str) -> dict[str, str] | None:
        """The stamps of an object's work files."""
        company, root = self._company, self._root
        if not (company and root):
            return None

        def list_all(_: object) -> dict[str, str] | None:
            if company.has_many_work_files:
                return None
            found = list(islice(root.backend.entries(WORK_FOLDER), _ONE_PAGE))
            if len(found) == _ONE_PAGE:
                company.has_many_work_files = True
                return None
            return {f"{WORK_FOLDER}/{entry.path}": entry.stamp for entry in found}

        if (listing := company.meet(self, _Errand.LIST_WORK_FILES, None, list_all)) is None:
            return None
        start = f"{WORK_FOLDER}/{work_key(path)}"
        return {file: stamp for file, stamp in listing.items() if file.startswith(start)}

    def record_if_in_place(self, object_id: str, path: str) -> Record | None:
        """The object's removal record, if a new look at the layout still puts it at `path`."""
        company, root = self._company, self._root
        if not (company and root):
            return None
        backend = root.backend

        def look(_: object) -> dict[str, str]:
            files, _ = backend.together(lambda: list(backend.entries("", PREFIX)), root.refresh)
            return {entry.path: entry.stamp for entry in files}

        stamps = company.meet(self, _Errand.LOOK_AT_TOP, None, look)
        layout_file = root.layout_file
        if stamps is None or layout_file.migrating or not layout_file.layout:
            return None
        if root.mapped(layout_file.layout, object_id) != path:
            return None
        shard = shard_of(object_id)
        text = _text_of(company, root, shard, stamps[shard]) if shard in stamps else ""
        return record_in(backend, object_id, text)

    def has_removed(self, files: list[str]) -> bool:
        """For work files whose names are the writer's own. It is the last thing that is shared."""
        company, root = self._company, self._root
        if not (company and root and (backend := root.backend.writable)):
            return False

        def remove(parts: list[list[str]]) -> bool:
            backend.delete(chain.from_iterable(parts))
            return True

        try:
            return bool(company.meet(self, _Errand.REMOVE, files, remove))
        finally:
            self.leave()


def _text_of(company: _Company, root: Root, shard: str, stamp: str) -> str:
    known_stamp, text = company.shards.get(shard, ("", ""))
    if known_stamp != stamp:
        text = read_shard(root.backend, shard)
        if len(text) <= _LARGEST_SHARD_KEPT and _has_stamp(root, text, stamp):
            company.shards[shard] = stamp, text
    return text


def _has_stamp(root: Root, text: str, stamp: str) -> bool:
    """The file may have changed between the listing and the reading."""
    bucket = root.backend.conditional
    return bool(bucket and bucket.stamp_for(text.encode(errors="replace")) == stamp)
