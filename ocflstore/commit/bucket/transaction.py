"""The commit where there is no rename: content goes to its final keys, under a claim."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import islice

from ...backends.base import (
    ConditionalBackend,
    Entry,
    MissingFileError,
    Origin,
    PreconditionError,
    Writer,
)
from ...model.errors import (
    ArchivedError,
    CorruptObjectError,
    LayoutError,
    OcflStoreError,
    StorageError,
)
from ...model.inventory import INVENTORY, OBJECT_DECLARATION, WORK_FOLDER, Inventory
from ...model.paths import ancestors, base_name, folders_of, join
from ...model.versions import only_first_version, version_number
from ...root.inventories import is_claimed, stated_digest, work_key
from ...transfer.concurrency import ordered_map
from ...transfer.pipeline import Pipeline
from ..transaction import check_staged
from .claim import COMMITTED, DISCARDING, PURGING, WRITING, Claim, ClaimedWriter, ClaimLostError
from .publishing import PublishingTransaction

# These break the XML in some of S3's replies.
_CONTROL = re.compile("[\x00-\x1f\x7f\ufffe\uffff]")


class ConditionalTransaction(PublishingTransaction):
    def __init__(
        self,
        backend: ConditionalBackend,
        path: str,
        object_id: str | None,
        confirm: Callable[[], None],
        *,
        may_nest: bool = False,
        force: bool = False,
    ) -> None:
        super().__init__(backend, path, object_id, confirm)
        self.stage = path
        self._may_nest = may_nest
        self._force = force
        self._leftovers: dict[str, tuple[Entry, Origin]] = {}
        self._leftover_folders: set[str] = set()
        self._attempted: set[str] = set()
        self._notes: list[str] = []
        self._contested = False
        self._settled = False

    def __enter__(self) -> "ConditionalTransaction":
        try:
            self._acquire()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _acquire(self) -> None:
        self._settled = False
        self._claim.acquire(self._finish_commit, self._force)
        if self._claim.inherited:
            self.actions.append("took over from an interrupted write")
            self._abort_uploads()
        if self._claim.record.state == PURGING:
            self._resume_purge()
        self._confirm()
        notes = self.backend.entries(WORK_FOLDER, work_key(self.path) + ".stray")
        self._notes = [f"{WORK_FOLDER}/{entry.path}" for entry in notes]

    def __exit__(self, *failure: object) -> None:
        claim = self._claim
        try:
            # If this fails too, the claim expires and the next writer does the same.
            with suppress(OcflStoreError):
                if claim.record.state == COMMITTED and not claim.ended:
                    self._resolve_doubt()
                if claim.record.state in (WRITING, DISCARDING):
                    self._find_orphans()
                    self._discard()
                    claim.release()
            if claim.lost and self._attempted:
                # Whoever holds the claim now may rely on these keys. Ask it to look instead.
                note = f"{WORK_FOLDER}/{work_key(self.path)}.stray-{os.urandom(6).hex()}"
                with suppress(OcflStoreError):
                    self.backend.swap(
                        note, self._claim.record._replace(inventory=b"").encode(), None
                    )
        finally:
            claim.stop_renewing()

    def _resolve_doubt(self) -> None:
        """The commit was cut short: finish it if it reached the server, else give it up."""
        claim = self._claim
        found = claim.look()
        if found and found.state == COMMITTED:
            self._finish_commit(found)
            claim.release()
        elif found:
            claim.record = found

    def _find_orphans(self) -> None:
        """Without an object, only the claim or a note leads `recover` to a dead writer's files."""
        claim = self._claim
        if self._settled or not (self.path and claim.taken and (claim.inherited or self._notes)):
            return
        self.list_root()
        if first := only_first_version(self._occupants()):
            with suppress(LayoutError):
                self._check_unfinished(first)
        elif self.holds_object():
            self._notes = []  # they stay for a writer that looks for strays

    def _discard(self) -> None:
        if doomed := self._attempted | self._leftovers.keys():
            self._claim.update(state=DISCARDING)
            self.delete(doomed)
            if self._leftovers:
                self.actions.append(f"removed {len(self._leftovers)} files of an unfinished write")
            self._attempted, self._leftovers = set(), {}
        self.backend.delete(self._notes)

    def delete(self, paths: Iterable[str]) -> None:
        remaining = iter(paths)
        while batch := [join(self.path, path) for path in islice(remaining, 1000)]:
            self._claim.update()  # a writer that has lost its claim deletes nothing
            self.backend.delete(batch)

    def _abort_uploads(self) -> None:
        uploads = list(self.backend.unfinished_uploads(self.path)) if self.path else []
        if uploads:
            self._claim.update()
        for path, upload_id in uploads:
            self.backend.abort_upload(path, upload_id)

    def exclusive(self) -> AbstractContextManager[None]:
        if self._claim.record.state == COMMITTED:  # a commit has used the claim up
            self._claim = Claim(self.backend, self.path)
            self._acquire()
        return nullcontext()

    def unchanged(self) -> AbstractContextManager[None]:
        self._claim.update()
        return nullcontext()

    def unstage(self, path: str) -> None:
        """The commit, or else the clean-up, removes all that the inventory does not list."""

    def _check_staged(self, version: str, content: Mapping[str, int]) -> None:
        listed = self.backend.walk(join(self.path, version)) if content else ()
        found = {f"{version}/{entry.path}": entry.size for entry in listed}
        try:
            check_staged(content, found, self.backend.describe(self.path))
        except StorageError:
            self._claim.update()  # if it is lost, another writer has removed them
            raise

    def settle(self, *, restore: bool = False) -> None:
        self._leftovers = {}
        try:
            super().settle(restore=restore)
        except (CorruptObjectError, LayoutError):
            self._claim.update()  # if it is lost, what we saw is another writer's work
            raise
        if self.base is None:
            self._check_nesting()
        elif self._notes or restore:
            self._remove_strays(self.base, self.path)
        self._settled = True

    def _check_nesting(self) -> None:
        for folder in ancestors(self.path) if self._may_nest else ():
            if is_claimed(self.backend, folder) or self.backend.stat(join(folder, INVENTORY)):
                raise self.occupied()

    def _check_unfinished(self, version: str) -> None:
        listed = self.backend.walk(join(self.path, version))
        entries = [entry._replace(path=f"{version}/{entry.path}") for entry in listed]
        found = {entry.path: (entry, origin) for entry, origin in self._with_origins(entries)}
        if not all(self._is_staged(path, origin) for path, (_, origin) in found.items()):
            raise self._foreign(version) if self.holds_object() else self.occupied()
        if found and not (self.holds_object() or self._claim.inherited or self._notes):
            # Every write of ours begins with a claim. This may be all that is left of an object.
            raise CorruptObjectError(
                f"corrupt object: {self.backend.describe(self.path)} has content but no inventory, "
                "and no write was interrupted there; use 'repair', or move those files away"
            )
        self._leftovers |= found
        self._leftover_folders.update(folders_of(found))

    def _is_staged(self, path: str, origin: Origin) -> bool:
        if self.holds_object():
            # A version gets its inventory only after its commit.
            return origin.ours and path.count("/") >= 2
        # Where identifiers nest, another object of ours may lie below a folder named `v1`.
        declares = base_name(path).startswith(OBJECT_DECLARATION) and not origin.sha512
        if not origin.ours or declares or path.count("/") < 2:
            return False
        # A replica's content folder can have any name.
        return path.startswith("v1/content/") or not any(
            is_claimed(self.backend, join(self.path, folder)) for folder in ancestors(path)
        )

    def is_leftover(self, path: str) -> bool:
        return path in self._leftovers

    def copy_from(self, folder: str, path: str, size: int, *, content: bool) -> None:
        self._claim.ensure_held()
        self.backend.copy(join(folder, path), join(self.path, path), size, content=content)

    def accepts(self, path: str) -> bool:
        return (
            super().accepts(path)
            and not self._is_in_the_way(path)
            and not self._claim.record.deleting
            and not _CONTROL.search(path)
        )

    def _is_in_the_way(self, path: str) -> bool:
        # Some servers cannot hold both `a` and `a/b`.
        return bool(self._leftovers) and (
            path in self._leftover_folders
            or any(place in self._leftovers for place in (path, *ancestors(path)))
        )

    def adoptable(self, algorithm: str) -> dict[str, Entry]:
        if self._claim.record.deleting:
            return {}

        def digest_of(leftover: tuple[Entry, Origin]) -> str | None:
            entry, origin = leftover
            if algorithm == "sha512" and origin.sha512:
                return origin.sha512
            with suppress(ArchivedError, MissingFileError):
                chunks = self.backend.chunks(join(self.path, entry.path))
                return Pipeline(1).digest(chunks, [algorithm])[algorithm]
            return None

        leftovers = list(self._leftovers.values())
        digests = zip(ordered_map(digest_of, leftovers, 4), leftovers, strict=True)
        return {digest: entry for digest, (entry, _) in digests if digest}

    def create(self, path: str, data: bytes, sha512: str | None) -> None:
        self._claim.ensure_held()
        self._attempted.add(path)
        with self._unless_taken(path):
            super().create(path, data, sha512)

    @contextmanager
    def _unless_taken(self, path: str) -> Iterator[None]:
        try:
            yield
        except PreconditionError:
            # What is there is not this writer's to delete, unless its mark proves it a stray.
            self._attempted.discard(path)
            self._contested = True
            raise

    def writer(self, path: str, size: int | None) -> Writer:
        self._claim.ensure_held()
        self._attempted.add(path)
        return ClaimedWriter(super().writer(path, size), self._claim, self._unless_taken(path))

    @contextmanager
    def replacing(self, path: str, size: int, *, content: bool) -> Iterator[Writer]:
        target = join(self.path, path)
        entry = self.backend.stat(target)
        self._claim.ensure_held()
        writer = ClaimedWriter(
            self.backend.writer(target, size, entry.stamp if entry else None, content=content),
            self._claim,
            nullcontext(),
        )
        with writer.finishing():
            yield writer

    def commit(self, inventory: Inventory, content: Mapping[str, int]) -> None:
        if self.base is None:
            self._check_nesting()
        self._check_staged(inventory.head, content)
        unused = (self._attempted | self._leftovers.keys()).difference(content)
        sweep = bool(unused) or self._contested
        unpublished = self._reach_commit_point(inventory, sweep)
        self._attempted, self._leftovers = set(), {}
        try:
            if unpublished:
                self._publish(inventory, self._claim.record)
        except StorageError as error:
            raise type(error)(
                f"{error}; {inventory.head} of {self.id!r} is committed, and appears with "
                "the next write or 'recover'"
            ) from error
        with suppress(StorageError):
            self.backend.delete(self._notes)
            self._claim.release()
        self._notes = []
        self.base = inventory

    def _reach_commit_point(self, inventory: Inventory, sweep: bool) -> bool:
        """False if another writer has already published the version for us."""
        try:
            self._claim.update(state=COMMITTED, inventory=inventory.data, sweep=sweep)
        except ClaimLostError:
            # The write may have arrived unanswered, and another writer have finished the job.
            folder = join(self.path, inventory.head)
            stands = self._claim.look() is not None
            if not stands and stated_digest(self.backend, folder, inventory) != inventory.digest:
                raise
            self._claim.lost = False
            return stands
        except StorageError as error:
            raise type(error)(
                f"{error}; {inventory.head} of {self.id!r} may be committed all the same, "
                "so run 'recover' and look at its log"
            ) from error
        return True

    def _resume_purge(self) -> None:
        # An object that readers still see must not vanish with somebody's later write.
        if self.backend.stat(join(self.path, INVENTORY)):
            self._claim.update(state=WRITING)
            self.actions.append("gave up a purge that had deleted nothing")
        else:
            self.remove_object()

    def remove_object(self) -> None:
        paths = {entry.path: entry.stamp for entry in self.backend.walk(self.path)}
        self._claim.update(state=PURGING)
        # With its inventory the object leaves readers' view; the rest is then only tidying.
        if stamp := paths.pop(INVENTORY, None):
            self.backend.delete_if(join(self.path, INVENTORY), stamp)
            if self.backend.stat(join(self.path, INVENTORY)):
                self.delete([INVENTORY])
        self.delete(sorted(paths, key=lambda path: version_number(path.partition("/")[0]) == 1))
        self._leftovers = {}
        if left := next(self.backend.walk(self.path), None):
            self._claim.update()  # if it is lost, that is another writer's
            raise StorageError(
                f"files remain after the purge, such as {self.backend.describe(self.path)}/"
                f"{left.path}; run it again"
            )
        self._claim.update(state=WRITING)
