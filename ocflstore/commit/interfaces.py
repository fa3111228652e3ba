"""What each kind of write needs of the storage. A `Transaction` offers all that its storage can.

Code that does only one kind of write asks for that interface alone. Paths are those in the object.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractContextManager

from ..backends.base import Backend, WritableBackend
from ..backends.files import Writer
from ..model.inventory import REWRITE_FOLDER, Inventory
from ..model.paths import join
from ..root.drafts import Draft
from ..root.event_log import Event, Occurrence, as_file, event_now
from ..root.plan import DRAFT_PLAN
from ..root.removals import Record
from .actions import Action
from .object_root import ObjectRoot
from .stage import Stage

Sizes = Mapping[str, int]
"""The sizes of the staged files that a version adds, by content path."""


class Write(ABC):
    """Making one version. This is a transaction, or a new object's place in a group."""

    path: str
    stage: Stage
    base: Inventory | None = None
    """The head that the version follows. None for an object that does not exist yet."""
    record: Record | None = None
    """What the removal record says of the object, if that was read along with its claim."""

    @abstractmethod
    def commit(self, inventory: Inventory, content: Sizes) -> None:
        """Make `inventory`, which follows `base`, the object's head."""

    # What a write may be able to do besides. Each is None where it cannot.

    @property
    def seen(self) -> Backend | None:
        """The storage as it was when `base` was read, if asking that spares requests."""
        return None

    @property
    def in_place(self) -> "InPlace | None":
        return None

    @property
    def revising(self) -> "Revising | None":
        return None

    @property
    def moving(self) -> "Moving | None":
        return None

    @property
    def copying(self) -> "Copying | None":
        return None


class InPlace(ABC):
    """Changing an object's files without adding a version, as healing and repair do."""

    backend: WritableBackend
    folder: ObjectRoot
    path: str
    id: str | None
    base: Inventory | None

    @abstractmethod
    def unchanged(self) -> AbstractContextManager[None]:
        """Keep other writers away, and raise a conflict if one has changed the object."""

    def confirm(self) -> None:  # noqa: B027 (a lock needs no confirming)
        """Raise a conflict if this writer has stalled, and another has taken over."""

    @abstractmethod
    def replacing(self, path: str, size: int, *, content: bool) -> AbstractContextManager[Writer]:
        """Write a file anew. It replaces the old one if the block succeeds."""

    def write_file(self, path: str, data: bytes) -> None:
        with self.replacing(path, len(data), content=False) as writer:
            writer.write(data)

    def log_event(self, occurrence: Occurrence, is_success: bool = True) -> Event:
        event = event_now(self.id or "", occurrence, is_success)
        self.write_file(*as_file(event))
        return event

    @abstractmethod
    def check_deleting(self) -> None:
        """Raise now, while nothing has changed, if the object's files may not be deleted."""

    @abstractmethod
    def delete(self, paths: Iterable[str]) -> None:
        """Remove files for good, and the folders that this leaves empty."""

    def remove_files(self, names: Collection[str]) -> None:
        """Remove small files such as sidecars, and leave their folders."""
        self.backend.delete(join(self.path, name) for name in names)


class Planning(InPlace):
    """What revisions and rewrites share: a plan in the object, which any writer carries out."""

    @abstractmethod
    def finish_plan(self) -> Action | None:
        """Carry out the object's plan, or take back what was staged for one. Say which."""

    @abstractmethod
    def drop_folder(self, folder: str, first: str) -> None:
        """Remove a folder. No file goes before those whose paths begin with `first`."""


class Revising(Planning, Write):
    """Changing a draft; see `draft.py`. A new object's draft comes with its first commit."""

    draft: Draft | None

    @abstractmethod
    def prepare_revision(self, content: Sizes, files: Mapping[str, bytes]) -> None:
        """Do all that takes time or space, and raise unless the staged content is whole."""

    @abstractmethod
    def enter_plan(self, plan: bytes, content: Sizes) -> None:
        """Bring the plan and the staged content into the object."""

    @abstractmethod
    def replace_files(self, files: Mapping[str, bytes]) -> None:
        """Write each atomically, durably and in order. A writer that was fenced off writes none."""

    def leave_plan(self) -> None:
        self.drop_folder(REWRITE_FOLDER, first=DRAFT_PLAN)


class Rewriting(Planning):
    """Swapping an object's history for another, or removing the object; see `rewrite.py`."""

    @abstractmethod
    def duplicate(self, files: Mapping[str, tuple[str, int, bool]]) -> None:
        """Give free paths the bytes of files in the root, as in `Plan.incoming`."""

    def write_in_place_of(self, former: str | None, path: str, data: bytes) -> None:
        """As `write_file`, with any retention and holds that the root's file `former` has."""
        self.write_file(path, data)

    def drop_markers(self, *, with_data: bool = False) -> None:
        """Remove other tools' markers of folders that hold no file, since they still name them."""

    @abstractmethod
    def remove_object(self) -> None:
        """Delete the object root, all or nothing as readers see it."""


class Moving(ABC):
    """What a writer can do where whole folders can be renamed."""

    @abstractmethod
    def move_object(self, target: str) -> None:
        """Give the object another path in the root."""

    @abstractmethod
    def stage_anew(self) -> str:
        """Empty the stage for a second attempt. Returns the folder that has what was staged."""


class Copying(InPlace):
    """What a writer can do where the server copies files."""

    @abstractmethod
    def copy_from(self, source: str, path: str, size: int, *, content: bool) -> None:
        """Copy a file of the root to a free path."""

    @abstractmethod
    def leftovers(self) -> Collection[str]:
        """The files that dead writers have uploaded, which are no part of the object."""
