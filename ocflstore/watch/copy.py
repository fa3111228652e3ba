"""One root, whose catalogue follows its changes without a walk for each question.

A *pulse* is a glance at the root's top and at the writers' notices. It shows whether the root
answers, and whether anything has changed. The objects that notices name are read again. A change
that no notice explains calls for a walk, and so does the age of the last one.
"""

import os
import tempfile
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import inf
from time import perf_counter as now
from typing import TypeVar

from ..backends.locate import Place
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import file_for, packed
from ..catalogue.reading import short_digest
from ..health.standing import Totals
from ..health.status import name_of
from ..model.errors import (
    ConflictError,
    CorruptObjectError,
    ObjectNotFoundError,
    OcflStoreError,
    RefusedError,
    Setbacks,
    UnreachableError,
)
from ..model.inventory import WORK_FOLDER
from ..model.paths import ancestors
from ..root.context import Context
from ..root.notices import Notices
from ..root.overlap import refuse_overlap
from ..root.root import Root
from ..store.store import Store, context_of
from .errands import Errands
from .record import KeptRecord

T = TypeVar("T")

SMALL = 1000
"""A root with fewer objects and files than this is walked for every question."""
PATIENCE = 8
_MOMENT, _LONGEST_MOMENT = 2, 5
_SHORT_WALK_SECONDS = 3
_REST_PER_SECOND = 10
_MOST_NOTICES = 500
_MOST_CORRECTIONS = 20


def _marks_of(root: Root) -> object:
    """On a disk every writer changes one of three folders. A bucket shows jobs and removals."""
    backend = root.backend
    layout = root.layout_file.data, root.layout_file.config
    if backend.on_disk:
        return layout, [backend.stamp(x) for x in (WORK_FOLDER, *ancestors(WORK_FOLDER), "")]
    return layout, sorted(backend.entries("", "ocflstore-"))


class WatchedCopy:
    store: Store
    root: Root

    def __init__(self, given: Store | Place, main: Context | None = None) -> None:
        """A replica has its `main` root. It is opened by the first pulse that reaches it."""
        self.given = given
        self._main = main
        self._is_open = False
        self._lock = threading.Lock()
        self._pulses, self._updates, self._walks = Errands[None](), Errands[None](), Errands[None]()
        self._marks: object = None
        self._noticed: set[str] = set()
        self._stirred = self._doubted = -inf
        self.news = 0
        """Grows whenever a pulse shows a change."""
        self.edition: object = None
        """Changes with the catalogue's rows."""
        self.totals: Totals | None = None
        self.unreadable = 0
        self.setbacks = Setbacks()
        self.record = KeptRecord()
        if isinstance(given, Store):
            self._take(given)

    def _take(self, store: Store) -> None:
        root = context_of(store).root
        if self._main:
            refuse_overlap(self._main.root, root)
        root.backend.spare_memory()
        self.store, self.root = store, root
        with Catalogue(root) as catalogue:
            self.file = catalogue.file_in_use
        if not self.file:
            self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self.file = os.path.join(self._scratch.name, "catalogue.db")
        self._notices = Notices(root.backend) if file_for(root) else None
        self._is_open = True

    @property
    def is_small(self) -> bool:
        return bool(self.totals and self.totals.objects + self.totals.files < SMALL)

    # The pulse.

    def begin_pulse(self, since: float) -> None:
        self._pulses.begin(self._feel, since)

    def require_answer(self, since: float | None = None) -> None:
        """A copy that has been slow to answer is given a little longer."""
        last = self._pulses.last_ended
        usual = 2 * last.seconds if last and not last.failure else 0
        patience = min(max(_MOMENT, usual), _LONGEST_MOMENT) if self._main else _LONGEST_MOMENT
        if not (pulse := self._pulses.awaited(self._feel, since=since, patience=patience)):
            raise UnreachableError(f"{name_of(self.given)} does not answer")
        pulse.result()

    def _feel(self) -> None:
        if not self._is_open:
            assert self._main and not isinstance(self.given, Store)
            self._take(Store.open(self.given, s3=self._main.s3, jobs=self._main.jobs))
        self.root.refresh()
        marks = _marks_of(self.root)
        paths = self._notices.take() if self._notices else set()
        if marks == self._marks and paths == set():
            return
        with self._lock:
            self._marks, self._stirred = marks, now()
            if paths and len(paths) <= _MOST_NOTICES and not self.root.layout_file.migrating:
                self._noticed |= paths
            else:
                self._doubted = now()
            self.news += 1

    # Keeping up.

    def catch_up(self, since: float, *, to_the_end: bool = False) -> bool:
        """After a pulse. False if a walk is called for, and takes too long to wait for."""
        update = self._updates.awaited(
            self._update, self.news, since=since, meanwhile=self.require_answer
        )
        assert update
        update.result()
        last = self._walks.last_ended
        needed = since if self.is_small else self._doubted
        if last and not last.is_young:
            needed = max(needed, last.ended)
        if last and last.began >= needed:
            # Others may have written too, where nothing shows it.
            if self._stirred > last.began or now() > last.ended + _REST_PER_SECOND * last.seconds:
                self._walks.begin(self._walk, last.ended)
            last.result()
            return True
        is_long = last and not last.failure and last.seconds > _SHORT_WALK_SECONDS
        patience = inf if to_the_end else 0 if is_long and not self.is_small else PATIENCE
        walk = self._walks.awaited(
            self._walk, since=needed, patience=patience, meanwhile=self.require_answer
        )
        return walk is not None and walk.result() is None

    def _update(self) -> None:
        with self._lock:
            paths, self._noticed = self._noticed, set()
        self.record = self.record.renewed(self.root)
        with self.catalogue() as catalogue:
            try:
                if paths:
                    catalogue.refresh_some(paths=paths)
            except Exception:  # A walk says what is wrong, and with which object.
                self._doubted = now()
            self._sum_up(catalogue)

    def _walk(self) -> None:
        with self.catalogue() as catalogue:
            catalogue.refresh()
            self.setbacks = catalogue.setbacks
            self._sum_up(catalogue)

    def _sum_up(self, catalogue: Catalogue) -> None:
        query = "SELECT max(read_at), count(*), count(id) FROM objects"
        with self._lock:
            if (totals := catalogue.totals()) is None:
                self._doubted = now() if self.totals else self._doubted  # The file was deleted.
                self.totals = None
                return
            ((latest, rows, readable),) = catalogue.ask(lambda db: db.execute(query).fetchall())
            self.totals, self.unreadable = Totals.of(totals), rows - readable
            self.edition = latest, rows

    # Asking.

    def catalogue(self) -> Catalogue:
        return Catalogue(self.root, file=self.file)

    def ask(self, question: Callable[[Catalogue], T]) -> T:
        with self.catalogue() as catalogue:
            catalogue.prepare(cached=True)
            return question(catalogue)

    def without_removed(self, answer: Callable[[], T], ids_in: Callable[[T], Iterable[str]]) -> T:
        """The answer, once the storage has borne out each object that a removal has touched."""
        for _ in range(_MOST_CORRECTIONS):
            found = answer()
            if not self.correct(ids_in(found)):
                return found
        self._doubted = now()
        raise ConflictError("much has just been removed, and the archive is counted again")

    def correct(self, object_ids: Iterable[str]) -> bool:
        """Whether the catalogue was wrong about any of these that the removal record names."""
        suspects = set(filter(self.record.may_mention, object_ids))
        return bool(suspects) and self._read_if_stale(suspects)

    def doubt(self, object_id: str) -> None:
        """A page has found it gone or unreadable, which the verdict must not wait a walk for."""
        with suppress(OcflStoreError):
            if self.totals:
                self._read_if_stale([object_id])

    def _read_if_stale(self, suspects: Iterable[str]) -> bool:
        with self.catalogue() as catalogue:
            stale = [x for x in suspects if _digest_in(catalogue, x) != self._digest_now(x)]
            if stale:
                catalogue.refresh_some(stale)
                self._sum_up(catalogue)
        return bool(stale)

    def _digest_now(self, object_id: str) -> str | None:
        with suppress(ObjectNotFoundError, CorruptObjectError, RefusedError):
            return short_digest(self.root.current(object_id).inventory)
        return None


def _digest_in(catalogue: Catalogue, object_id: str) -> str | None:
    query = "SELECT digest FROM objects WHERE id = ?"
    rows = catalogue.ask(lambda db: db.execute(query, [packed(object_id)]).fetchall())
    return rows[0][0] if rows else None
