"""Reading an object's draft: the mutable HEAD of extension 0005."""

import re
from collections.abc import Collection
from functools import cached_property

from ..backends.base import Backend
from ..backends.files import Entry
from ..model.errors import CorruptObjectError, ObjectNotFoundError
from ..model.inventory import (
    DRAFT_FOLDER,
    DRAFT_INVENTORY,
    MUTABLE_HEAD,
    Inventory,
    sidecar_digest,
)
from ..model.paths import join
from .inventories import read_committed, read_or_empty, read_unverified, stated_digest
from .plan import fingerprint, read_draft_plan
from .work_files import has_work_files

COPY_NOTE = "logs/ocflstore-draft-copy"
"""`sync` leaves the fingerprint of the draft here, until that draft ends."""
_MARKERS = f"{MUTABLE_HEAD}/revisions/"
_REVISION = re.compile(rf"(?:{_MARKERS}|(?:{DRAFT_FOLDER}|v[0-9]+)/[^/]+/)r([0-9]{{1,18}})(?:/|$)")
_OWN_CONTENT = re.compile(rf"{DRAFT_FOLDER}/[^/]+/r[0-9]+/[0-9a-f]{{8}}/")


def revision_of(path: str) -> int:
    """The revision that a marker or a content path belongs to; 0 if none."""
    match = _REVISION.match(path)
    return int(match[1]) if match else 0


def revision_name(drafted: Inventory) -> str:
    """It never comes back, since each draft's inventory is made unique."""
    return drafted.digest[:24]


def is_draft_content(path: str) -> bool:
    return path.startswith(f"{DRAFT_FOLDER}/") and path.count("/") > 3


def is_own_content(path: str) -> bool:
    """Other tools give a revision's files no folder with a random name."""
    return bool(_OWN_CONTENT.match(path))


def base_copy_name(committed: Inventory) -> str:
    return f"{MUTABLE_HEAD}/root-{committed.sidecar_name}"


def draft_files(
    committed: Inventory, inventory: Inventory, revision: int, present: Collection[str] = ()
) -> dict[str, bytes]:
    """All of a draft but its content, in the order of writing. Only its inventory ever changes."""
    fixed = {f"{_MARKERS}r{n}": b"r%d" % n for n in range(1, revision + 1)}
    fixed[base_copy_name(committed)] = committed.sidecar
    return {name: data for name, data in fixed.items() if name not in present} | {
        DRAFT_INVENTORY: inventory.data,
        f"{DRAFT_FOLDER}/{inventory.sidecar_name}": inventory.sidecar,
    }


def copy_note(data: bytes | None) -> bytes:
    return f"{fingerprint(data)}\n".encode()


def has_draft_files(backend: Backend, path: str) -> bool:
    return any(entry.kind != "folder" for entry in backend.walk(join(path, MUTABLE_HEAD)))


def is_remnant(files: Collection[str]) -> bool:
    """Whether this may be no more than a writer's uploads, or one write that came late."""
    return all(map(is_draft_content, files)) or len(files) == 1


class Draft:
    """What lies in the extension's folder, be it sound or not."""

    def __init__(self, backend: Backend, path: str, committed: Inventory) -> None:
        self.backend = backend
        self.path = path
        self.committed = committed
        self.data = read_or_empty(backend, join(path, DRAFT_INVENTORY))

    @cached_property
    def files(self) -> dict[str, Entry]:
        """By their paths in the object."""
        entries = self.backend.walk(join(self.path, MUTABLE_HEAD))
        return {f"{MUTABLE_HEAD}/{e.path}": e for e in entries if e.kind != "folder"}

    @property
    def exists(self) -> bool:
        return self.data is not None or bool(self.files)

    @cached_property
    def revision(self) -> int:
        return max(map(revision_of, self.files), default=0)

    @cached_property
    def unverified(self) -> Inventory | None:
        try:
            return Inventory.parse(self.data, "") if self.data else None
        except CorruptObjectError:
            return None

    @cached_property
    def is_based_on_head(self) -> bool:
        name = join(self.path, base_copy_name(self.committed))
        if self.backend.is_known_to_hold(name, self.committed.sidecar):
            return True
        return sidecar_digest(read_or_empty(self.backend, name) or b"") == self.committed.digest

    @property
    def is_spent(self) -> bool:
        """Whether it has become a version, so that only its removal is still to come."""
        return self.unverified is not None and self.committed.continues(self.unverified)

    @property
    def is_as_synced(self) -> bool:
        """Whether it is just as a sync's source had it, so that nobody has changed it here."""
        return read_or_empty(self.backend, join(self.path, COPY_NOTE)) == copy_note(self.data)

    def _is_vouched_for(self, inventory: Inventory) -> bool:
        folder = join(self.path, DRAFT_FOLDER)
        if stated_digest(self.backend, folder, inventory) == inventory.digest:
            return True
        plan = read_draft_plan(self.backend, self.path)  # until the sidecar has followed
        return plan is not None and plan.after == fingerprint(self.data)

    @cached_property
    def inventory(self) -> Inventory:
        """The draft's inventory, verified. Raises if it is damaged."""
        inventory, head = self.unverified, self.committed.head
        if inventory is None:
            fault = "has no inventory" if self.data is None else "has an unusable inventory"
        elif not self._is_vouched_for(inventory):
            fault = "does not match its sidecar"
        elif not inventory.follows(self.committed):
            fault = "does not follow the object's last version"
        else:
            return inventory
        raise CorruptObjectError(
            f"corrupt object: the draft (mutable HEAD) in "
            f"{self.backend.describe(join(self.path, MUTABLE_HEAD))} {fault}; 'repair' or "
            f"'discard' it, or use 'get --version {head}' for the state before it"
        )

    def counts(self) -> bool:
        """For a reader: False while a writer has yet to finish making it, or removing it."""
        if not self.exists or self.is_spent:
            return False
        try:
            return bool(self.inventory)
        except CorruptObjectError:
            if self.data is None and read_draft_plan(self.backend, self.path):
                return False
            is_passing = not self.backend.has_folders and is_remnant(self.files)
            if is_passing and has_work_files(self.backend, self.path):
                return False
            raise

    def outline(self) -> object:
        """Differs once anybody has changed the draft."""
        return self.data, sorted(self.files)


def read_draft(backend: Backend, path: str, committed: Inventory) -> tuple[Inventory, Draft | None]:
    """The root inventory and the sound draft, as they were at one moment. Takes no lock."""
    seen = None
    while True:
        draft, damage = Draft(backend, path, committed), None
        try:
            if draft.counts():
                return committed, draft
        except CorruptObjectError as error:
            damage = error
        # A draft that has been committed meanwhile is gone, and its state is in a new version.
        if read_unverified(backend, path, committed) is not committed:
            if (later := read_committed(backend, path)) is None:
                raise ObjectNotFoundError(f"{committed.id!r} was removed while it was read")
            committed = later
        elif damage is None:
            return committed, None
        elif seen == draft.outline():  # otherwise it may have been a revision in passing
            raise damage
        seen = draft.outline()


def draft_stamp(backend: Backend, path: str) -> str:
    return backend.stamp(join(path, DRAFT_INVENTORY))
