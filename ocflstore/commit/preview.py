"""What opening a transaction and settling would do to an object, found without a single write.

The decisions are those of `plans.py` and `settling.py`, on which a transaction acts. No lock or
claim is taken, so beside a living writer the answer may be out of date at once.
"""

from ..backends.base import Backend, ConditionalBackend
from ..model.inventory import INVENTORY, Inventory
from ..model.paths import join
from ..root.drafts import Draft
from .actions import Action, Deed
from .bucket.claim import Claim
from .bucket.leftovers import find_draft_strays, find_leftovers, find_strays
from .bucket.publishing import Publisher
from .bucket.record import State
from .bucket.turn import Turn
from .disk.workspace import Workspace
from .object_root import ObjectRoot
from .plans import find_plan
from .rewrite import PendingRewrite, is_successor
from .settling import find_head, needs_install, version_made_from


def preview_at(
    backend: Backend, path: str, object_id: str | None, swept: set[str], *, force: bool = False
) -> "Preview":
    """One run's previews share `swept`, so that each staging folder is named only once."""
    if backend.conditional:
        return _BucketPreview(backend.conditional, path, object_id, force)
    return Preview(backend, path, object_id, swept)


class Preview:
    def __init__(self, backend: Backend, path: str, object_id: str | None, swept: set[str]) -> None:
        self._swept = swept
        self.backend = backend
        self.path = path
        self.folder = ObjectRoot(backend, path, object_id)
        self.actions: list[Action] = []
        self.base: Inventory | None = None
        """The head. None if there is no object, or if a rewrite must be finished to tell."""
        self.has_draft = False
        self.is_removed = False
        """Whether a plan that is due takes the object away from here."""
        self._is_draft_removed = False

    def settle(self, *, restore: bool = False) -> None:
        """Fill in the attributes, or raise what a transaction would."""
        disk = self.backend.renaming
        if disk and (folders := Workspace(disk).staging_folders(self.path) - self._swept):
            self._swept |= folders
            self.actions.append(Action(Deed.REMOVE_WORK_FILES))
        if self.path and self._foresee_plan():
            self._foresee_head(restore)

    def _foresee_plan(self) -> bool:
        """False if the plan would leave the object so different that nothing more can be told."""
        self.folder.look()
        if "extensions" not in self.folder.listing:
            return True
        pending = find_plan(self.backend, self.path, self._has_successor, self.folder.seen)
        if pending is None:
            return True
        if action := pending.action:
            self.actions.append(action)
        if pending.is_due and pending.plan and pending.plan.after is None:
            self.is_removed = isinstance(pending, PendingRewrite)
            self._is_draft_removed = not self.is_removed
        is_rewritten = action is not None and action.deed is Deed.FINISH_REWRITE
        return self.folder.holds_object() and not is_rewritten

    def _has_successor(self, path: str, digest: str | None) -> bool:
        pending = find_plan(self.backend, path, self._has_successor)
        if pending and pending.is_due:
            return True
        folder = ObjectRoot(self.backend, path, None)
        folder.look()
        return is_successor(folder, digest)

    def _foresee_head(self, restore: bool) -> None:
        if head := find_head(self.folder, None, self._meet_unfinished, restore=restore):
            was_interrupted = bool(self.actions)
            if needs_install(self.folder, head, was_interrupted):
                self.actions += head.actions(was_interrupted)
            self._foresee_draft(head.inventory)

    def _meet_unfinished(self, version: str) -> None:
        raise self.folder.foreign(version)

    def _foresee_draft(self, head: Inventory) -> None:
        self.base = head
        if "extensions" not in self.folder.listing:
            return
        draft = Draft(self.folder.seen, self.path, head)
        if draft.files and (version := version_made_from(draft)):
            self.actions.append(Action(Deed.REMOVE_SPENT_DRAFT, version))
        else:
            self.has_draft = bool(draft.files) and not self._is_draft_removed


class _BucketPreview(Preview):
    backend: ConditionalBackend

    def __init__(
        self, backend: ConditionalBackend, path: str, object_id: str | None, force: bool
    ) -> None:
        super().__init__(backend, path, object_id, set())
        self._turn = Turn(backend, Claim(backend, path), lambda rival: None, force)
        self._follows_a_death = False

    def settle(self, *, restore: bool = False) -> None:
        claims = [rival.record for rival in self._turn.watch()]
        for record in claims:
            if record.state is State.COMMITTED:
                self._foresee_commit(Inventory.parse(record.inventory, f"the claim on {self.path}"))
        states = {record.state for record in claims} - {State.COMMITTED}
        if states:
            self.actions.append(Action(Deed.TAKE_OVER))
        if State.PURGING in states:
            if not self.backend.stat(join(self.path, INVENTORY)):
                return
            self.actions.append(Action(Deed.GIVE_UP_PURGE))
        self._follows_a_death = bool(states or self._turn.notes())
        if self.path and not self.base and self._foresee_plan() and self._foresee_draft_strays():
            self._foresee_head(restore)
        if self.base and (restore or self._turn.notes()):
            self._note_removed(len(find_strays(self.backend, self.path, self.base, "")))

    def _foresee_commit(self, inventory: Inventory) -> None:
        self.folder.look()
        if Publisher(self.backend, self.folder, lambda: True).is_due(inventory):
            self.actions.append(Action(Deed.FINISH_COMMIT, inventory.head))
            self._foresee_draft(inventory)

    def _foresee_draft_strays(self) -> bool:
        """False if they are all that would make the folder look occupied."""
        # Until a revision's plan has run, the files that come and go by it look like strays.
        planned = (Deed.FINISH_REVISION, Deed.UNDO_REVISION)
        if not self._follows_a_death or any(action.deed in planned for action in self.actions):
            return True
        strays = find_draft_strays(self.backend, self.folder)
        self._note_removed(len(strays))
        return not strays or self.folder.holds_object()

    def _meet_unfinished(self, version: str) -> None:
        leftovers = find_leftovers(self.backend, self.folder, version, self._follows_a_death)
        self._note_removed(len(leftovers))

    def _note_removed(self, count: int) -> None:
        if count:
            self.actions.append(Action(Deed.REMOVE_UPLOADS, count))
