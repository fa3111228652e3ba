"""Releasing the deliveries of which enough copies have been verified."""

import os
from collections.abc import Iterable, Mapping, Sequence

from ...model.errors import OcflStoreError, UsageError
from ...model.types import JobStatus
from ...root.root import Root
from ...store.store import Store, context_of
from ..deliveries.holdings import still_has
from ..deliveries.moving import GoneError, Mover, NotNowError, left_behind
from ..deliveries.places import check_places, check_real_places
from ..deliveries.receipts import Receipts
from ..local_files import Path
from ..report import JobItem, JobSummary, OnItem, Tally, failure
from .following import Taken

__all__ = ["Taken", "check_places", "release"]


def release(
    store: Store,
    taken: Iterable[Taken],
    copies: Mapping[str, Sequence[str]],
    *,
    min_copies: int,
    done: Path | None = None,
    receipts: Path | None = None,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Move each delivery with `min_copies` to `done`, and add `copies` to its receipt.

    `copies` has, by id, the roots whose present copy of the object a check has verified.
    An item is `released` or `waiting`. It is `skipped` if another run has moved it, and without
    `done` it is `unchanged` unless its receipt gains the copies now.
    """
    if min_copies < 1:
        raise UsageError("min_copies must be at least 1")
    root = context_of(store).root
    # Lists of checksums come last, since they stay for as long as a delivery needs them.
    ordered = sorted(taken, key=lambda each: (_is_list(each), each.source))
    for folder in {each.folder for each in ordered}:
        check_real_places(root, folder, receipts=receipts, done=done)
    tally = Tally(on_item)
    releaser = _Releaser(root, min_copies, done, Receipts(receipts) if receipts else None)
    for each in ordered:
        tally.add(releaser.release(each, list(dict.fromkeys(copies.get(each.id, ())))))
    for path in releaser.new_leftovers():
        tally.add(failure(left_behind(path), source=path))
    return tally.summary()


def _is_list(taken: Taken) -> bool:
    return bool(taken.entries and taken.source in taken.entries.users)


def _item(taken: Taken, status: JobStatus, message: str) -> JobItem:
    return JobItem(
        id=taken.id, status=status, source=taken.source, versions=(taken.version,), message=message
    )


class _Releaser:
    def __init__(
        self, root: Root, min_copies: int, done: Path | None, receipts: Receipts | None
    ) -> None:
        self._root = root
        self._min_copies = min_copies
        self._done = done
        self._receipts = receipts
        self._movers: dict[str, Mover] = {}
        self._old_leftovers: set[str] = set()
        self._sidecars: set[str] = set()
        """The lists of the deliveries that have been moved."""

    def release(self, taken: Taken, copies: list[str]) -> JobItem:
        try:
            self._require_ready(taken, copies)
            is_news = self._add_copies(taken, copies)
            verified = f"verified in {', '.join(copies)}"
            if self._done is None:
                return _item(taken, "released" if is_news else "unchanged", verified)
            return _item(taken, "released", f"{verified}; {self._move(taken, self._done)}")
        except GoneError as error:
            return _item(taken, "skipped", str(error))
        except NotNowError as error:
            return _item(taken, "waiting", str(error))
        except OcflStoreError as error:
            return failure(error, id=taken.id, source=taken.source)

    def _require_ready(self, taken: Taken, copies: list[str]) -> None:
        if taken.warnings:
            raise NotNowError(f"it stays for as long as it draws {', '.join(taken.warnings)}")
        if len(copies) < self._min_copies:
            raise NotNowError(f"verified copies: {len(copies)} of {self._min_copies}")
        if not still_has(self._root, taken.id, taken.version, taken.version_digest):
            raise NotNowError("its object no longer has the version that was made of it")

    def _add_copies(self, taken: Taken, copies: list[str]) -> bool:
        """This comes before the move, since no later run would meet the delivery again."""
        if self._receipts is None:
            return False
        is_news = self._receipts.add_copies(taken.name, taken.receipt_key, copies)
        if is_news is None:
            raise NotNowError("its receipt is missing, and the next run writes it again")
        return is_news

    def _move(self, taken: Taken, done: Path) -> str:
        if taken.source in self._sidecars and not os.path.lexists(taken.source):
            return "moved with the delivery whose checksums it has"
        if (entries := taken.entries) is None:
            raise NotNowError("not all of it could be examined, so it may have changed")
        if entries.folder not in self._movers:
            self._movers[entries.folder] = Mover(entries.folder)
            self._old_leftovers.update(self._movers[entries.folder].leftovers())
        place = entries.move(self._movers[entries.folder], os.fspath(done))
        self._sidecars.update(entries.lists)
        return f"moved to {place}"

    def new_leftovers(self) -> list[str]:
        """`ingest` reports the older ones."""
        found = (path for mover in self._movers.values() for path in mover.leftovers())
        return [path for path in found if path not in self._old_leftovers]
