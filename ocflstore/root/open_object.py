"""An object as a reader found it: its inventory, and each of its versions as a tree."""

from ..model.errors import ObjectNotFoundError
from ..model.inventory import Inventory, State
from ..model.versions import requested_number
from .inventories import read_mutable_head
from .root import Root
from .version_tree import Content, VersionTree

Version = str | int | None


def _is_among(version: Version, inventory: Inventory) -> bool:
    is_number = version is not None and str(version).lower() != "head"
    return is_number and 1 <= requested_number(version or 0) <= len(inventory.versions)


class OpenObject:
    def __init__(
        self, root: Root, object_id: str, version: Version = None, *, may_list: bool = True
    ) -> None:
        """If only a committed `version` is wanted, damage to a mutable HEAD does not matter.

        A listing costs a request on S3, and finds a mutable HEAD that has lost its inventory.
        """
        try:
            self.path, committed = root.read(object_id)
        except ObjectNotFoundError:
            raise root.not_found(object_id) from None
        mutable = None
        if not _is_among(version, committed):
            mutable = read_mutable_head(root.backend, self.path, committed, may_list=may_list)
        self.root = root
        self.inventory = mutable or committed
        self.has_mutable_head = mutable is not None
        self.content = Content(root, self.path, self.inventory)
        self._last_state: dict[str, State] = {}

    def state(self, version: Version) -> State:
        name = self.inventory.resolve(version)
        if (state := self._last_state.get(name)) is None:
            state = self.inventory.state(name)
            self._last_state = {name: state}
        return state

    def tree(self, version: Version) -> VersionTree:
        return VersionTree(self.content, self.state(version))

    def before(self, version: Version) -> str:
        """The name of the version before; empty for the first."""
        names = self.inventory.versions
        return ["", *names][names.index(self.inventory.resolve(version))]
