"""Identifying the content of which the cache has no opinion, within a budget."""

import sqlite3
import tempfile
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple

from ...backends.base import usable_cores
from ...model import limits
from ...model.errors import (
    PASSING,
    ArchivedError,
    ConflictError,
    NotFoundError,
    Setbacks,
    UsageError,
)
from ...model.meter import Meter, metered
from ...root.root import Root
from ...transfer.concurrency import submit_ahead, wait_for
from ..database import unpacked
from ..sqlite import database
from .opinions import Opinions, extension_of
from .siegfried import Identifiers, Opinion
from .specimens import Examiner, Outcome, Specimen

_MOST_DOWNLOADS = 8
_BATCH_FILES, _BATCH_BYTES = 40, 8 << 20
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
        root = self._root
        cores = min(root.jobs, usable_cores())
        threads = min(root.jobs, _MOST_DOWNLOADS) if root.backend.remote else cores
        batches = _batches(specimens, _BATCH_FILES if root.backend.on_disk else 1)
        unsaved: list[tuple[bytes, str, Opinion]] = []
        saved = time.monotonic()
        with ExitStack() as stack:
            stack.callback(lambda: self._opinions.save(unsaved))
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="ocflstore-"))
            identifiers = Identifiers(cores, limits.FORMAT_SECONDS.value)
            stack.callback(identifiers.close)
            stack.callback((pool := ThreadPoolExecutor(threads)).shutdown, cancel_futures=True)
            stack.callback(identifiers.stop)
            examine = Examiner(
                root, identifiers, scratch, limits.FORMAT_SPACE.value // threads
            ).examine
            # Under a budget of time, little may wait in the queue when that runs out.
            window = threads + 1 if self._budget.seconds is not None else 4 * threads
            for batch, future in submit_ahead(
                pool, examine, batches, at_first=threads, at_most=window
            ):
                wait_for([future])
                for specimen, outcome in zip(batch, future.result(), strict=True):
                    unsaved += self._rows_for(specimen, outcome)
                meter.done += len(batch)
                if time.monotonic() - saved > _SAVE_SECONDS:
                    self._opinions.save(unsaved)
                    unsaved.clear()
                    saved = time.monotonic()

    def _rows_for(self, specimen: Specimen, outcome: Outcome) -> list[tuple[bytes, str, Opinion]]:
        if isinstance(outcome, list):
            self.identified += 1
            digest = bytes.fromhex(specimen.digest)
            return [(digest, *pair) for pair in zip(specimen.extensions, outcome, strict=True)]
        if isinstance(outcome, (UsageError, *PASSING)):
            raise outcome
        self._spent -= max(1, specimen.size)
        if isinstance(outcome, ArchivedError):
            self.archived += 1
        elif not isinstance(outcome, ConflictError | NotFoundError):  # It may just have gone.
            self.setbacks.add(f"{specimen.id}: {specimen.path}", outcome)
        return []


def _batches(specimens: Iterable[Specimen], most: int) -> Iterator[list[Specimen]]:
    batch: list[Specimen] = []
    for specimen in specimens:
        batch.append(specimen)
        if len(batch) >= most or sum(each.size for each in batch) > _BATCH_BYTES:
            yield batch
            batch = []
    if batch:
        yield batch


def _specimens(db: sqlite3.Connection) -> Iterator[Specimen]:
    """Each content once, and those of one object together."""
    query = """SELECT min(id), path, digest, size, group_concat(extension, '/') FROM pending
        GROUP BY digest ORDER BY 1, 2"""
    for object_id, path, digest, size, extensions in db.execute(query):
        yield Specimen(
            unpacked(object_id), unpacked(path), digest.hex(), size, tuple(extensions.split("/"))
        )
