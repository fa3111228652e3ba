"""The commit on S3: upload under a claim, put the inventory into the claim, and publish it.

`turn.py` and `claim.py` keep writers apart, `stage.py` accounts for the uploads, and
`publishing.py` does all that follows the commit point.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Self

from ...backends.base import REMOTE_JOBS, ConditionalBackend
from ...backends.files import Entry, Writer
from ...model.errors import (
    PASSING,
    AccessDeniedError,
    ConflictError,
    CorruptObjectError,
    LayoutError,
    MissingFileError,
    OcflStoreError,
    PreconditionError,
    StorageError,
)
from ...model.inventory import DRAFT_INVENTORY, INVENTORY, REWRITE_FOLDER, Inventory
from ...model.inventory_text import Text
from ...model.paths import ancestors, common_folder, is_within, join
from ...model.versions import only_first_version, version_number
from ...root.inventories import stated_digest
from ...root.notices import leave_notice
from ...root.plan import DRAFT_PLAN
from ...root.removals import read_record
from ...root.work_files import is_claimed
from ...transfer.concurrency import ordered_map
from ..actions import Action, Deed
from ..interfaces import Copying, Sizes
from ..object_root import ObjectRoot
from ..stage import compare_sizes
from ..transaction import Transaction, TransactionOpener
from .claim import Claim, ClaimedWriter, ClaimLostError, Tenure, still_stands
from .company import Companion
from .leftovers import find_draft_strays, find_leftovers
from .markers import idle_markers
from .publishing import Publisher
from .record import State, WorkFileKind
from .stage import BucketStage, check_copy
from .turn import Rival, Turn


class BucketTransaction(Transaction, Copying):
    """The claim is held from `__enter__` until the commit has been published, or `__exit__`."""

    backend: ConditionalBackend
    stage: BucketStage

    def __init__(
        self,
        backend: ConditionalBackend,
        path: str,
        object_id: str | None,
        confirm_place: Callable[[], None],
        open_other: TransactionOpener,
        *,
        may_nest: bool = False,
        force: bool = False,
        looks_ahead: bool = False,
        companion: Companion | None = None,
    ) -> None:
        """With `looks_ahead`, `settle` comes next, so its listing is made along with others."""
        super().__init__(ObjectRoot(backend, path, object_id), confirm_place, open_other)
        self.backend = backend
        self._may_nest = may_nest
        self._looks_ahead = looks_ahead
        self._claim = Claim(backend, path, companion)
        self._turn = Turn(backend, self._claim, self._finish_commit, force)
        self.stage = BucketStage(backend, path, self._claim)
        self._knows_leftovers = False
        """Whether the stage knows all that dead writers have left in the object's folder."""
        self._has_staged_rewrite = False
        self._has_swept_draft = False
        self._has_open_plan = False
        self._plan_stamp: str | None = None
        self._notes: list[str] = []
        """Files by which writers that lost their claim say that they may have left uploads."""

    @property
    def copying(self) -> Self:
        return self

    # Taking the claim, and what a dead holder has left.

    def __enter__(self) -> Self:
        try:
            self._turn.take()
            self._notes = self._turn.notes()
            if self._turn.inherited:
                self.actions.append(Action(Deed.TAKE_OVER))
                self.stage.avoids_usual_keys = not self.backend.conditions.hold
                self._abort_uploads()
            if self._claim.record.state is State.PURGING:
                self._resume_purge()
            looks = [self._confirm_place]
            if self._looks_ahead:
                looks = [self._confirm_place_and_read_record, self.folder.look]
            self.backend.together(self._turn.remove_scraps, *looks)
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def _follows_a_death(self) -> bool:
        """Whether an earlier writer died or lost its claim, and so may have left files."""
        return bool(self._turn.inherited or self._notes)

    def _confirm_place_and_read_record(self) -> None:
        self.record = self._claim.companion.record_if_in_place(self.id or "", self.path)
        if self.record is None:
            self.backend.together(self._confirm_place, self._read_record)

    def _read_record(self) -> None:
        self.record = read_record(self.backend, self.id) if self.id else None

    def _finish_commit(self, rival: Rival) -> None:
        stands = partial(still_stands, self.backend, rival.file, rival.stamp, rival.record)
        inventory = Inventory.parse(rival.record.inventory, f"the claim on {self.path}")
        publisher = Publisher(self.backend, self.folder, stands)
        self.folder.look()
        # The listing counts only if it was made while the record stood: it might else be of a
        # later version, which its stamps would let us overwrite.
        if publisher.is_due(inventory) and stands():
            with suppress(ConflictError):
                self._note_removed(
                    publisher.publish(inventory, rival.record.has_strays, release=lambda: None)
                )
                self.actions.append(Action(Deed.FINISH_COMMIT, inventory.head))

    def _abort_uploads(self) -> None:
        if not (self.path and (uploads := self.backend.uploads)):
            return
        if unfinished := list(uploads.unfinished_uploads(self.path)):
            self._claim.update()
        for path, upload_id in unfinished:
            uploads.abort_upload(path, upload_id)

    def _look(self) -> None:
        if not self._looks_ahead:
            self.folder.look()
        self._looks_ahead = False

    def look(self) -> None:
        super().look()
        is_due = self._follows_a_death() and not self._has_swept_draft
        if is_due and (strays := find_draft_strays(self.backend, self.folder)):
            with suppress(AccessDeniedError):  # validation reports them
                self.delete(strays)
                self._note_removed(len(strays))
            self.folder.look()
        self._has_swept_draft = True

    def settle(self, *, restore: bool = False) -> None:
        self.stage.leftovers = {}
        try:
            super().settle(restore=restore)
        except (CorruptObjectError, LayoutError):
            self._claim.update()  # if the claim is lost, what we saw is another writer's work
            raise
        if self.base is None:
            self._check_nesting()
        elif self._notes or restore:
            self._note_removed(self._own_publisher().remove_strays(self.base, ""))
        self._knows_leftovers = True

    def _meet_unfinished(self, version: str) -> None:
        self.stage.inherit(
            find_leftovers(self.backend, self.folder, version, self._follows_a_death())
        )

    def _check_nesting(self) -> None:
        for folder in ancestors(self.path) if self._may_nest else ():
            if is_claimed(self.backend, folder) or self.backend.stat(join(folder, INVENTORY)):
                raise self.folder.occupied()

    # The commit's steps, in their order.

    def _prepare(self, inventory: Inventory, content: Sizes) -> None:
        """The content is at its final keys already."""
        if self.base is None:
            self._check_nesting()
        elif (self.base.spec, self.base.algorithm) != (inventory.spec, inventory.algorithm):
            self.check_deleting()  # publishing must then delete a file

    def _alone_with_base(self, inventory: Inventory) -> AbstractContextManager[None]:
        """The claim has kept others out since `base` was read. If it is lost, the commit fails."""
        return nullcontext()

    def _check_staged(self, inventory: Inventory, content: Sizes) -> None:
        self._check_uploads(content)

    def _check_uploads(self, content: Sizes) -> None:
        folder = common_folder(content) if content else ""
        listed = self.backend.walk(join(self.path, folder)) if content else ()
        found = {join(folder, entry.path): entry.size for entry in listed}
        try:
            compare_sizes(content, found, self.backend.describe(self.path))
        except StorageError:
            self._claim.update()  # if the claim is lost, another writer has removed them
            raise

    def _pass_commit_point(self, inventory: Inventory, content: Sizes) -> None:
        """One write puts the inventory into the claim, if that is still ours."""
        has_strays = self.stage.has_strays(content)
        try:
            self._claim.update(
                state=State.COMMITTED, inventory=inventory.data, has_strays=has_strays
            )
        except ClaimLostError:
            # The write may have arrived although we heard nothing of it.
            version = join(self.path, inventory.head)
            if (found := self._claim.look()) and found.state is State.COMMITTED:
                self._claim.tenure = Tenure.HELD
            elif stated_digest(self.backend, version, inventory) == inventory.digest:
                self._claim.tenure = Tenure.NONE  # another writer has published it for us
            else:
                raise
        except StorageError as error:
            raise type(error)(
                f"{error}; {inventory.head} of {self.id!r} may be committed all the same, "
                "so run 'recover' and look at its log"
            ) from error
        self.stage.forget()

    def _publish(self, inventory: Inventory) -> None:
        if self._claim.tenure is Tenure.NONE:
            return
        try:
            self._publish_own(inventory)
        except StorageError as error:
            raise type(error)(
                f"{error}; {inventory.head} of {self.id!r} is committed, and appears with "
                "the next write or 'recover'"
            ) from error

    def _publish_own(self, inventory: Inventory) -> None:
        def release() -> None:
            with suppress(StorageError):  # the next writer finds nothing to do, and removes them
                self._claim.release(*self._notes)
            self._claim.tenure = Tenure.NONE

        publisher = Publisher(self.backend, self.folder, self._claim.still_stands)
        self._note_removed(publisher.publish(inventory, self._claim.record.has_strays, release))

    def _note_removed(self, count: int) -> None:
        if count:
            self.actions.append(Action(Deed.REMOVE_UPLOADS, count))

    # A change to the draft.

    def prepare_revision(self, content: Sizes, files: Mapping[str, bytes]) -> None:
        self._check_uploads(content)

    def enter_plan(self, plan: bytes, content: Sizes) -> None:
        """From here on the uploads may be the draft's, so only its next writer may judge them."""
        self._has_open_plan = self._has_staged_rewrite = True
        self.stage.forget(content)
        try:  # `unchanged` has just confirmed the claim.
            self._plan_stamp = self.backend.swap(join(self.path, DRAFT_PLAN), plan, None)
        except PreconditionError:
            self.replace_files({DRAFT_PLAN: plan})

    def leave_plan(self) -> None:
        self._has_staged_rewrite = True
        stamp, self._plan_stamp = self._plan_stamp, None
        if stamp:
            self._delete_if(DRAFT_PLAN, stamp)
        else:
            super().leave_plan()
        self._has_open_plan = False

    def replace_files(self, files: Mapping[str, bytes]) -> None:
        paths = {join(self.path, name): data for name, data in files.items()}
        entries = list(ordered_map(self.folder.seen.stat, paths, REMOTE_JOBS))
        for (path, data), entry in zip(paths.items(), entries, strict=True):
            try:
                self._replace(path, data, entry)
            except PreconditionError:  # It has changed since the listing.
                self._replace(path, data, self.backend.stat(path))

    def _replace(self, path: str, data: bytes, entry: Entry | None) -> None:
        # If the claim still stands, the stamp is not that of a later writer's file.
        self._claim.confirm()
        self._has_staged_rewrite = True
        self.backend.swap(path, data, entry.stamp if entry else None)

    # Ending without a published commit.

    def __exit__(self, *failure: object) -> None:
        claim = self._claim
        claim.companion.leave()
        try:
            # If this fails too, the claim expires and the next writer does the same.
            with suppress(OcflStoreError):
                if claim.tenure is Tenure.ANNOUNCED:
                    self._turn.step_back()
                if claim.tenure is Tenure.HELD and claim.record.state is State.COMMITTED:
                    self._resolve_doubt()
                if claim.tenure is Tenure.HELD and claim.record.state is State.WRITING:
                    self._give_up(failure[1])
                if claim.tenure is Tenure.LOST:
                    claim.drop_lone_guard()
            if claim.tenure is Tenure.LOST and (self.stage.own_keys() or self._has_staged_rewrite):
                self._leave_note()
        finally:
            claim.stop_renewing()
            leave_notice(self.backend, [self.path])

    def _resolve_doubt(self) -> None:
        """The commit was cut short: finish it if it reached the server, else give it up."""
        claim = self._claim
        if (found := claim.look()) is None:
            claim.tenure = Tenure.LOST
            return
        claim.record = found._replace(has_witness=claim.record.has_witness)
        if found.state is State.COMMITTED:
            self.folder.look()
            with suppress(ConflictError):
                if claim.still_stands():
                    self._publish_own(Inventory.parse(found.inventory, "our claim"))
            claim.release()

    def _give_up(self, error: object) -> None:
        """After a failure that may pass, finished uploads stay for the rerun to adopt."""
        self._find_leftovers_of_new_object()
        if error and self._follows_a_death() and not self._has_swept_draft:
            self._has_open_plan |= "extensions" in self.folder.listing
        is_passing = isinstance(error, PASSING)
        if not (self._has_open_plan or (is_passing and self.stage.has_finished_uploads())):
            with suppress(AccessDeniedError):
                self._discard()
                self._claim.release(*self._notes)
                return
        self._claim.hand_on()

    def _find_leftovers_of_new_object(self) -> None:
        """Without an object, only the claim or a note leads `recover` to a dead writer's files."""
        if self._knows_leftovers or not (self.path and self._follows_a_death()):
            return
        self.folder.look()
        if first := only_first_version(self.folder.occupants()):
            with suppress(LayoutError):
                self._meet_unfinished(first)
        elif self.folder.holds_object():
            self._notes = []  # the notes must stay until a writer has looked for stray files

    def _discard(self) -> None:
        stage = self.stage
        if doomed := stage.own_keys() | stage.leftovers.keys():
            self.delete(doomed)
            self._note_removed(len(stage.leftovers))
            stage.forget()

    def _leave_note(self) -> None:
        """Whoever holds the claim now may rely on our keys, so ask it to look at them."""
        with suppress(OcflStoreError):
            self.backend.swap(
                self._claim.file(WorkFileKind.NOTE), self._claim.record.marker(), None
            )

    # Changing files in place.

    def exclusive(self) -> AbstractContextManager[None]:
        assert self._claim.record.state is not State.COMMITTED, "a commit uses the claim up"
        return nullcontext()

    def unchanged(self) -> AbstractContextManager[None]:
        self._claim.confirm()
        return nullcontext()

    def up_to_date(self) -> AbstractContextManager[None]:
        return self.exclusive()

    def _own_publisher(self) -> Publisher:
        def is_current() -> bool:
            self._claim.update()  # raises if it is not
            return True

        return Publisher(self.backend, self.folder, is_current)

    def _replace_root_files(self, files: dict[str, Text]) -> None:
        self._own_publisher().replace_root_files(files)

    @contextmanager
    def replacing(
        self, path: str, size: int, *, content: bool, locked_like: str | None = None
    ) -> Iterator[Writer]:
        target = join(self.path, path)
        entry = self.backend.stat(target)
        self._claim.ensure_held()
        self._has_staged_rewrite |= is_within(path, REWRITE_FOLDER)
        stamp = entry.stamp if entry else None
        writer = self.backend.writer(target, size, stamp, content=content, locked_like=locked_like)
        with ClaimedWriter(writer, self._claim, nullcontext()).finishing() as claimed:
            yield claimed

    def write_in_place_of(self, former: str | None, path: str, data: bytes) -> None:
        with self.replacing(path, len(data), content=False, locked_like=former) as writer:
            writer.write(data)

    def copy_from(
        self, source: str, path: str, size: int, replacing: str | None = None, *, content: bool
    ) -> None:
        self._claim.ensure_held()
        self.backend.copy(source, join(self.path, path), size, replacing, content=content)

    def leftovers(self) -> Collection[str]:
        return self.stage.leftovers.keys()

    def duplicate(self, files: Mapping[str, tuple[str, int, bool]]) -> None:
        def copy(path: str) -> None:
            source, size, is_content = files[path]
            entry = self.backend.stat(target := join(self.path, path))
            self.copy_from(source, path, size, entry.stamp if entry else None, content=is_content)
            check_copy(self.backend, source, target)

        def weight(path: str) -> tuple[bool, int]:
            _, size, is_content = files[path]
            return is_content, size

        # The largest content needs the most permissions. If it is refused, no other is copied.
        paths = sorted(files, key=weight, reverse=True)
        jobs = REMOTE_JOBS if self.backend.calls_in_parallel else 1
        try:
            list(map(copy, paths[:1]))
            list(ordered_map(copy, paths[1:], jobs))
        except (StorageError, MissingFileError, ConflictError):
            self._claim.update()  # if the claim is lost, another writer has finished and tidied up
            raise

    def confirm(self) -> None:
        self._claim.update()

    def check_deleting(self) -> None:
        try:
            self.backend.delete([join(self.path, f"{INVENTORY}.absent")])
        except AccessDeniedError as error:
            raise AccessDeniedError(
                f"{error}; nothing was deleted, and all files remain"
            ) from error

    def delete(self, paths: Iterable[str]) -> None:
        self.stage.delete(paths)

    def drop_markers(self, *, with_data: bool = False) -> None:
        if doomed := idle_markers(self.backend, self.path, with_data=with_data):
            self._claim.update()
            self.backend.delete(doomed)

    def drop_folder(self, folder: str, first: str) -> None:
        listed = self.backend.walk(join(self.path, folder))
        stamps = {f"{folder}/{entry.path}": entry.stamp for entry in listed}
        # These names are used again, so a late delete must not take a later writer's file.
        leading = sorted(path for path in stamps if path.startswith(first))
        if DRAFT_INVENTORY in stamps and DRAFT_INVENTORY not in leading:
            leading.append(DRAFT_INVENTORY)
        for path in leading:
            self._delete_if(path, stamps.pop(path))
        self.delete(stamps)

    def _delete_if(self, path: str, stamp: str) -> None:
        self._claim.confirm_deleting()
        self.backend.delete_if(join(self.path, path), stamp)

    def remove_object(self) -> None:
        paths = {entry.path: entry.stamp for entry in self.backend.walk(self.path)}
        self._claim.update(state=State.PURGING)
        # With its inventory the object leaves readers' view; the rest is then only tidying.
        if stamp := paths.pop(INVENTORY, None):
            self.backend.delete_if(join(self.path, INVENTORY), stamp)
            if self.backend.stat(join(self.path, INVENTORY)):
                self.delete([INVENTORY])
        self.delete(sorted(paths, key=lambda path: version_number(path.partition("/")[0]) == 1))
        self.stage.leftovers = {}
        # A writer that was still publishing its commit may have written the inventory again.
        if self.backend.stat(join(self.path, INVENTORY)):
            self.delete(entry.path for entry in self.backend.walk(self.path))
        if left := next(self.backend.walk(self.path), None):
            self._claim.update()  # if the claim is lost, the file is another writer's
            raise StorageError(
                f"files remain after the purge, such as {self.backend.describe(self.path)}/"
                f"{left.path}; run it again"
            )
        self.drop_markers()
        self._claim.update(state=State.WRITING)

    def _resume_purge(self) -> None:
        # An object that readers still see must not vanish with somebody's later write.
        if self.backend.stat(join(self.path, INVENTORY)):
            self._claim.update(state=State.WRITING)
            self.actions.append(Action(Deed.GIVE_UP_PURGE))
        else:
            self.remove_object()
