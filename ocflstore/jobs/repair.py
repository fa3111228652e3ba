"""The repair job: mending damage from a replica."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from ..model.errors import CorruptObjectError, DivergedError, LayoutError, RefusedError
from ..model.findings import passes
from ..store import replica
from ..store.begin import begin
from ..store.head import read_id
from ..store.mend import Mender
from ..store.recovery import tidy_up
from ..store.root import Root
from ..store.store import Store, listed
from ..store.validate import Validator
from ..validation.objects import Examination
from .handle import Handle
from .report import JobItem, JobSummary, OnItem, Tally
from .runner import Runner, Task
from .sync import Wanted, refuse_overlap


def repair(
    store: Store,
    replica: Store,
    ids: Iterable[str] | None = None,
    *,
    dry_run: bool = False,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Restore what is damaged or lost, with bytes whose digests match, and validate again.

    Without `ids`, every object that only the replica has counts as lost.
    """
    refuse_overlap(store._root, replica._root)
    names = listed(ids)
    wanted = (
        _all(store._root, replica._root) if names is None else map(Wanted, dict.fromkeys(names))
    )
    task, tally = _Repair(Handle(store), Handle(replica), dry_run), Tally(on_item)
    with Runner(None, None, task.own, task.other) as runner:
        for item in runner.map(task, wanted):
            tally.add(item)
    if not dry_run:
        tidy_up(store._root)
    return tally.summary()


def _all(root: Root, other: Root) -> Iterator[Wanted]:
    nameless = set()
    for object_id, path in root.objects():
        if object_id is None:
            nameless.add(path)
        elif not _holds(other, object_id):
            yield Wanted(object_id)
    # Only the replica can tell whose the nameless ones are.
    for object_id, _ in other.objects():
        if object_id is not None:
            with suppress(LayoutError):
                nameless -= {root.locate(object_id)} if nameless else set()
            yield Wanted(object_id)
    yield from (Wanted(None, path) for path in sorted(nameless))


def _holds(root: Root, object_id: str) -> bool:
    with suppress(LayoutError):
        path = root.locate(object_id)
        return path is not None and read_id(root.backend, path) == object_id
    return False


@dataclass
class _Repair(Task[Wanted, JobItem]):
    own: Handle
    other: Handle
    dry_run: bool

    def failed(self, item: Wanted, error: Exception) -> JobItem:
        return item.failure(self.own, error)

    def _examine(self, path: str, object_id: str) -> Examination:
        validator = Validator(
            self.own.root, fixity=True, strict=False, progress=self.own.check_stop
        )
        return validator.examine_in_place(path, object_id)

    def one(self, item: Wanted) -> JobItem:
        root = self.own.root
        object_id = item.identify(root)
        problems, restored, source = [], [], None
        try:
            source = replica.copy_in(self.other.root, object_id)
        except (CorruptObjectError, LayoutError) as error:
            problems.append(f"the replica is unusable: {error}")
        path = root.place_for(object_id)
        found = self._examine(path, object_id) if self._has_files(path) else None
        if found and not self.dry_run and _needs_mending(found):
            restored += _finish_interrupted_write(root, object_id)
            found = self._examine(path, object_id) if restored else found
            found = found if self._has_files(path) else None
        if found is None and source is None:
            raise CorruptObjectError(problems[0]) if problems else root.no_object(object_id)
        if found and _needs_mending(found):
            mender = self._mend(path, object_id, source, found)
            restored, problems = restored + mender.restored, problems + mender.problems
        versions = self._restore_versions(source, found is None) if source else {}
        if (restored or versions) and not self.dry_run:
            found = self._examine(path, object_id)
        is_valid = found is None or passes(found.findings)
        is_valid = is_valid or (self.dry_run and bool(restored) and not problems)
        done = (
            [f"restored {', '.join(_few([*restored, *versions]))}"] if restored or versions else []
        )
        return JobItem(
            id=object_id,
            status="failed" if not is_valid else "repaired" if done else "sound",
            error=None if is_valid else CorruptObjectError.code,
            message="; ".join(
                done if is_valid else [*done, *_few(problems), "it is still invalid"]
            ),
            path=path,
            versions=tuple(versions),
            bytes=sum(versions.values()),
            findings=() if is_valid or not found else found.findings,
        )

    def _has_files(self, path: str) -> bool:
        return any(entry.kind != "folder" for entry in self.own.root.backend.walk(path))

    def _mend(
        self, path: str, object_id: str, source: replica.Copy | None, found: Examination
    ) -> Mender:
        root = self.own.root
        with ExitStack() as stack:
            transaction = None
            if not self.dry_run:
                transaction = stack.enter_context(begin(root, object_id, create=True, settle=False))
                stack.enter_context(transaction.exclusive())
                path = transaction.path
            mender = Mender(root.backend, path, object_id, source, transaction, self.own.pipeline())
            mender.mend_metadata()
            # With a damaged inventory, the first look could not tell which content is wrong.
            suspects = None if mender.restored else [item.path or "" for item in found.findings]
            mender.mend_content(suspects)
        return mender

    def _restore_versions(self, source: replica.Copy, is_lost: bool) -> dict[str, int]:
        """Those that only the replica has, if it has the same history."""
        root, object_id = self.own.root, source.inventory.id
        missing = source.inventory.versions if is_lost else []
        if not is_lost:
            with suppress(CorruptObjectError, DivergedError):
                missing = replica.missing_versions(source, replica.copy_in(root, object_id))
        if self.dry_run or not missing:
            return dict.fromkeys(missing, 0)
        if is_lost:
            replica.clear_empty_folders(root, root.place_for(object_id))
        versions = dict(replica.replicate(source, root, self.own.pipeline(self.other.root.jobs)))
        if is_lost and (extras := replica.lacking_side_files(replica.side_files(source), None)):
            replica.copy_side_files(source, root, extras)
        return versions


def _finish_interrupted_write(root: Root, object_id: str) -> list[str]:
    with suppress(CorruptObjectError, RefusedError):
        with begin(root, object_id, create=True) as transaction:
            pass
        return ["an interrupted write"] if transaction.actions else []
    return []


def _needs_mending(found: Examination) -> bool:
    """A version that has lost its inventory draws only a warning, and is mended too."""
    return not passes(found.findings) or any(item.code == "W010" for item in found.findings)


def _few(texts: list[str]) -> list[str]:
    return texts if len(texts) <= 10 else [*texts[:10], f"and {len(texts) - 10:,} more"]
