"""An object as a reader found it: its inventory, and each of its versions as a tree."""

from ..model.errors import CorruptObjectError, ObjectNotFoundError
from ..model.inventory import Inventory, State
from ..model.paths import join
from ..model.versions import requested_number
from .inventory_cache import Current
from .later import refuse_later_object
from .root import Root
from .version_tree import Content, VersionTree

Version = str | int | None


def _is_among(version: Version, inventory: Inventory) -> bool:
    is_number = version is not None and str(version).lower() != "head"
    return is_number and 1 <= requested_number(version or 0) <= len(inventory.versions)


def _current(root: Root, object_id: str, version: Version, is_wary: bool) -> Current:
    try:
        current = root.current(object_id)
        is_unsure = is_wary and not (root.backend.has_folders or current.is_draft)
        if is_unsure and not root.backend.stat(join(current.path, current.inventory.declaration)):
            refuse_later_object(root.backend, current.path)
        return current
    except ObjectNotFoundError:
        raise root.not_found(object_id) from None
    except CorruptObjectError:
        if version is not None:
            path, committed = root.read(object_id)
            if _is_among(version, committed):
                return Current(path, committed)
        raise


def _committed(root: Root, object_id: str) -> Current:
    try:
        return _current(root, object_id, None, is_wary=False).without_draft
    except CorruptObjectError:  # The damage may be the draft's alone.
        return Current(*root.read(object_id))


class OpenObject:
    def __init__(
        self,
        root: Root,
        object_id: str,
        version: Version = None,
        *,
        is_wary: bool = True,
        with_draft: bool = True,
    ) -> None:
        """If only a committed `version` is wanted, damage to a draft does not matter.

        If it `is_wary`, a further request on S3 shows whether the object is of a later OCFL.
        """
        if with_draft:
            self.current = current = _current(root, object_id, version, is_wary)
        else:
            self.current = current = _committed(root, object_id)
        self.root = root
        self.path = current.path
        self.inventory = current.inventory
        self.content = Content(root, self.path, self.inventory)

    def state(self, version: Version) -> State:
        return self.current.state(self.inventory.resolve(version))

    def tree(self, version: Version) -> VersionTree:
        return VersionTree(self.content, self.state(version))

    def before(self, version: Version) -> str:
        """The name of the version before; empty for the first."""
        names = self.inventory.versions
        index = names.index(self.inventory.resolve(version))
        return names[index - 1] if index else ""
