"""Identifying the content of which the cache has no opinion, within a budget."""

import sqlite3
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import NamedTuple

from ...backends.base import usable_cores
from ...model import limits
from ...model.errors import (
    PASSING,
    ArchivedError,
    ConflictError,
    NotFoundError,
    OcflStoreError,
    Setbacks,
    UsageError,
)
from ...model.meter import Meter, metered
from ...root.open_object import OpenObject
from ...root.root import Root
from ...root.version_tree import Content
from ...transfer.concurrency import submit_ahead, wait_for
from ..database import unpacked
from ..sqlite import database
from .opinions import Opinions, extension_of
from .siegfried import Identifiers, Opinion
from .specimens import Examiner, Specimen

_MOST_DOWNLOADS = 8
_SAVE_SECONDS = 1
_PENDING = """CREATE TABLE pending (
    digest BLOB, extension TEXT, id BLOB, path BLOB, size INTEGER, PRIMARY KEY (digest, extension)
) WITHOUT ROWID"""


class Holding(NamedTuple):
    """A row of the catalogue. `name` is in lower case, and `size` None if the content is lost."""

    id: bytes
    path: bytes
    name: str
    digest: bytes
    size: int | None


class Budget(NamedTuple):
    seconds: float | None = None
    bytes: float | None = None


class Identification:
    def __init__(self, root: Root, opinions: Opinions, budget: Budget) -> None:
        self._root = root
        self._opinions = opinions
        self._budget = budget
        self._began = time.monotonic()
        self._spent = 0
        self._latest = threading.local()
        self.identified = 0
        """How many distinct contents."""
        self.archived = 0
        self.setbacks = Setbacks()

    def run(self, holdings: Iterable[Holding]) -> None:
        with database("", _PENDING) as db:
            db.executemany("INSERT OR IGNORE INTO pending VALUES (?,?,?,?,?)", self._new(holdings))
            if total := db.execute("SELECT count(DISTINCT digest) FROM pending").fetchone()[0]:
                with metered("Identifying") as meter:
                    meter.total = total
                    self._identify(self._within_budget(_specimens(db)), meter)

    def _new(self, holdings: Iterable[Holding]) -> Iterator[tuple[object, ...]]:
        for each in holdings:
            if not self._opinions.get(each.digest, extension := extension_of(each.name)):
                yield each.digest, extension, each.id, each.path, each.size or 0

    def _within_budget(self, specimens: Iterable[Specimen]) -> Iterator[Specimen]:
        """The first file is taken even if it exceeds the budget, or it never would be."""
        seconds, most = self._budget
        for specimen in specimens:
            if self._spent and seconds is not None and time.monotonic() - self._began > seconds:
                return
            if not self._spent or most is None or self._spent + specimen.size <= most:
                self._spent += max(1, specimen.size)
                yield specimen

    def _identify(self, specimens: Iterator[Specimen], meter: Meter) -> None:
        cores = min(self._root.jobs, usable_cores())
        threads = min(self._root.jobs, _MOST_DOWNLOADS) if self._root.backend.remote else cores
        unsaved: list[tuple[bytes, str, Opinion]] = []
        saved = time.monotonic()
        with ExitStack() as stack:
            stack.callback(lambda: self._opinions.save(unsaved))
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="ocflstore-"))
            identifiers = stack.enter_context(
                closing(Identifiers(cores, limits.FORMAT_SECONDS.value))
            )
            examiner = Examiner(identifiers, scratch, limits.FORMAT_SPACE.value // threads)
            stack.callback((pool := ThreadPoolExecutor(threads)).shutdown, cancel_futures=True)
            stack.callback(identifiers.stop)
            # Under a budget of time, no file waits in a queue when that runs out.
            window = threads + 1 if self._budget.seconds is not None else 16 * threads

            def examine(specimen: Specimen) -> list[Opinion]:
                return examiner.examine(self._content_with(specimen), specimen)

            for specimen, future in submit_ahead(
                pool, examine, specimens, at_first=threads, at_most=window
            ):
                unsaved += self._outcome(specimen, future)
                meter.done += 1
                if time.monotonic() - saved > _SAVE_SECONDS:
                    self._opinions.save(unsaved)
                    unsaved.clear()
                    saved = time.monotonic()

    def _content_with(self, specimen: Specimen) -> Content:
        content: Content | None = getattr(self._latest, "content", None)
        if content is None or content.inventory.id != specimen.id:
            opened = OpenObject(self._root, specimen.id, is_wary=False)
            content = self._latest.content = opened.content
        if specimen.digest.hex() not in content.inventory.content:
            raise ConflictError(f"{specimen.id!r} has changed meanwhile")
        return content

    def _outcome(
        self, specimen: Specimen, future: Future[list[Opinion]]
    ) -> list[tuple[bytes, str, Opinion]]:
        if not future.done():
            wait_for([future])
        try:
            found = future.result()
        except (UsageError, *PASSING):
            raise
        except OcflStoreError as error:
            self._spent -= max(1, specimen.size)
            if isinstance(error, ArchivedError):
                self.archived += 1
            elif not isinstance(error, ConflictError | NotFoundError):  # It may just have gone.
                self.setbacks.add(f"{specimen.id}: {specimen.path}", error)
            return []
        self.identified += 1
        return [(specimen.digest, *pair) for pair in zip(specimen.extensions, found, strict=True)]


def _specimens(db: sqlite3.Connection) -> Iterator[Specimen]:
    """Each content once, and those of one object together."""
    query = """SELECT min(id), path, digest, size, group_concat(extension, '/') FROM pending
        GROUP BY digest ORDER BY 1, 2"""
    for object_id, path, digest, size, extensions in db.execute(query):
        yield Specimen(unpacked(object_id), unpacked(path), digest, size, extensions.split("/"))
