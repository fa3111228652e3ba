"""What one root has of an object, read only as far as it is asked for."""

from contextlib import suppress
from functools import cached_property

from ..model.digests import CONTENT_ALGORITHMS
from ..model.errors import ConflictError, CorruptObjectError, ObjectNotFoundError
from ..model.inventory import DRAFT_FOLDER, DRAFT_INVENTORY, MUTABLE_HEAD, Inventory, refuse_later
from ..model.material import Files
from ..model.paths import is_within, join
from ..model.removal import disguised, short
from ..model.versions import created_at, version_number
from ..root import event_log
from ..root.drafts import Draft, read_draft, revision_of
from ..root.plan import fingerprint, read_draft_plan
from ..root.removals import history_of
from ..root.root import Root
from ..upkeep.copies import Copy
from . import side_files
from .state import CopyState, DraftState


def copy_in(root: Root, object_id: str) -> Copy | None:
    with suppress(ObjectNotFoundError):
        return Copy(root.backend, *root.read(object_id))
    return None


class Holding:
    def __init__(self, copy: Copy) -> None:
        self.copy = copy
        self.inventory = copy.inventory

    @cached_property
    def files(self) -> side_files.Listing:
        entries = self.copy.backend.walk(self.copy.path)
        files = {entry.path: entry for entry in entries if entry.kind == "file"}
        refuse_later(files, self.copy.backend.describe(self.copy.path))
        return files

    @cached_property
    def side_files(self) -> side_files.Folder:
        return side_files.Folder(
            self.copy.backend, self.copy.path, side_files.of_object(self.files)
        )

    @cached_property
    def has_draft_files(self) -> bool:
        return any(is_within(name, MUTABLE_HEAD) for name in self.files)

    @cached_property
    def _draft_and_damage(self) -> tuple[Draft | None, str]:
        try:
            return _sound_draft(self.copy) if self.has_draft_files else None, ""
        except CorruptObjectError as error:
            return Draft(*self.copy), str(error)

    @property
    def draft(self) -> Draft | None:
        """The draft, whether it is sound or not."""
        draft, _ = self._draft_and_damage
        return draft

    def with_draft(self) -> list[Copy]:
        """Itself, and its draft if that is sound, as places to find content in."""
        draft, damage = self._draft_and_damage
        if draft and not damage:
            return [self.copy, self.copy._replace(inventory=draft.inventory)]
        return [self.copy]

    @property
    def latest(self) -> Copy:
        """With its draft as the head, if it has a sound one."""
        return self.with_draft()[-1]

    @cached_property
    def history(self) -> tuple[str, ...]:
        return history_of(*self.copy)

    @property
    def head_alone(self) -> tuple[str, ...]:
        """Stands for the history where no removal could name any of it, and costs no reading."""
        return (*("" for _ in self.inventory.versions[1:]), short(self.inventory.digest))

    @cached_property
    def content(self) -> Files:
        return _content_of(self.inventory)

    @property
    def stored_at(self) -> dict[str, float]:
        inventory = self.latest.inventory
        found: dict[str, float] = {}
        for version in reversed(inventory.versions):
            time = created_at(inventory.info(version).created) or 0
            found |= dict.fromkeys(inventory.state(version).values(), time)
        return {disguised(digest): time for digest, time in found.items()}

    @cached_property
    def draft_state(self) -> DraftState | None:
        draft, damage = self._draft_and_damage
        if draft is None:
            return None
        version = len(self.inventory.versions) + 1
        state = DraftState(
            fingerprint(draft.data) or "", version, draft.revision, draft.is_as_synced
        )
        if damage:
            return state._replace(damage=damage)
        head = draft.inventory.state(draft.inventory.head)
        return state._replace(
            head={(path, disguised(digest)) for path, digest in head.items()},
            added=_by_revision(draft.inventory, DRAFT_FOLDER),
        )

    def beside_draft_of(self, other: "Holding", state: CopyState) -> CopyState:
        """Add to `state` all that shows whether the other's draft has ended here."""
        number = len(other.inventory.versions) + 1
        names = self.inventory.versions[number - 1 : number]
        drafted = {(number, *pair) for name in names for pair in _by_revision(self.inventory, name)}
        return state._replace(content=self.content, drafted=drafted, endings=self._endings(other))

    def _endings(self, other: "Holding") -> set[tuple[str, int, int]]:
        folder = join(self.copy.path, event_log.FOLDER)
        listed = {f"{event_log.FOLDER}/{e.path}" for e in self.copy.backend.entries(folder)}
        unheard = listed - other.files.keys()
        ended = event_log.read_draft_endings(self.copy.backend, self.copy.path, unheard)
        return {(kind, version_number(version) or 0, last) for kind, version, last in ended}


def _sound_draft(copy: Copy) -> Draft | None:
    """Files of a revision that is still being written are left out of the draft."""
    committed, draft = read_draft(*copy)
    plan = read_draft_plan(copy.backend, copy.path) if draft else None
    if draft and plan and plan.contents().get(DRAFT_INVENTORY) != draft.data:
        draft.files = {n: s for n, s in draft.files.items() if n not in plan.paths()} | {
            name: draft.files[name] for name in draft.files.keys() & draft.inventory.places
        }
    is_whole = draft is None or (draft.files and Draft(*copy).data == draft.data)
    if committed is not copy.inventory or not is_whole:
        raise ConflictError(f"another writer has changed {committed.id!r} meanwhile; try again")
    return draft


def _by_revision(inventory: Inventory, folder: str) -> set[tuple[int, str]]:
    added = inventory.content_added_in(folder)
    return {(revision_of(path), disguised(digest)) for path, digest in added.items()}


def _content_of(inventory: Inventory) -> Files:
    """A takedown may have been recorded in another algorithm, which a fixity block may have."""
    paths: dict[str, str] = {}
    for version in inventory.versions:
        paths.update((digest, path) for path, digest in inventory.state(version).items())
    found = {disguised(digest): path for digest, path in paths.items()}
    for algorithm in inventory.fixity.keys() & set(CONTENT_ALGORITHMS):
        digests = inventory.places
        for value, places in inventory.fixity[algorithm].items():
            known = (paths[digests[at]] for at in places if digests.get(at) in paths)
            found.update((disguised(value.lower()), path) for path in known)
    return found
