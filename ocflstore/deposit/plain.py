"""The short way into a group, for a small folder of plain files that makes a new object.

Most of what `put` does for such a folder is to find that there is nothing to decide. This only
makes sure of that. Whatever could draw a warning or a refusal is handed back, before anything is
staged, and `put` then deals with it.
"""

import os
from dataclasses import fields

from ..backends.local.names import decode_name
from ..backends.local.small_folder import contents_of
from ..commit.disk.group import CommitGroup, Member
from ..model import limits
from ..model.digests import HASHERS
from ..model.inventory import Inventory, State
from ..model.removal import disguised
from ..model.results import PutResult
from ..model.versions import Metadata
from ..root.record_index import RecordIndex
from ..root.removals import read_record
from ..root.root import Root
from .cautions import about_new_id
from .options import SourceOptions
from .plain_names import fingerprint

# Any other option, and so also one that is added later, must have its default.
_HEEDED = {"message", "user", "address", "digest"}
_WITHOUT_EFFECT = {"verify", "strict", "symlinks", "allow_empty", "allow_invalid", "allow_remote"}


def allows_short_way(options: SourceOptions) -> bool:
    others = (each for each in fields(SourceOptions) if each.name not in _HEEDED | _WITHOUT_EFFECT)
    # An empty list is as good as the empty tuple that is the default.
    return all((getattr(options, each.name) or None) == (each.default or None) for each in others)


class PlainDeposits:
    def __init__(self, root: Root, record_index: RecordIndex, algorithm: str) -> None:
        self._root = root
        self._index = record_index
        self._algorithm = algorithm

    def put(
        self, folder: str, names: str, object_id: str, metadata: Metadata, group: CommitGroup
    ) -> PutResult | None:
        """What `put` would give, without the list of changes, or None if this is a case for `put`.

        `names` is what `plain_names` has said of the folder.
        """
        with group.joining(object_id) as member:
            if member is None or not self._is_unheard_of(object_id):
                return None
            contents = contents_of(os.fsencode(folder), at_rest=True)
            if contents is None or fingerprint(files := contents.data) != names:
                return None
            hasher = HASHERS[self._algorithm]
            state = {path: hasher(data).hexdigest() for path, data in files.items()}
            if self._may_be_taken_down(state):
                return None
            name = decode_name(os.fsencode(os.path.basename(os.path.abspath(folder))))
            label = name.encode(errors="replace").decode()
            return self._stage(member, files, state, metadata.block(f"Put {label}".strip()))

    def _is_unheard_of(self, object_id: str) -> bool:
        record = read_record(self._root.backend, object_id)
        return record.is_silent and not any(about_new_id(object_id, self._root.has))

    def _may_be_taken_down(self, state: State) -> bool:
        if not (algorithms := self._index.algorithms()):
            return False
        material = [disguised(digest) for digest in state.values()]
        return algorithms != {self._algorithm} or bool(self._index.takedowns_of(material))

    def _stage(
        self, member: Member, files: dict[str, bytes], state: State, block: dict[str, object]
    ) -> PutResult | None:
        places: dict[str, str] = {}
        content: dict[str, bytes] = {}
        for path, digest in state.items():
            if digest not in places:
                places[digest] = place = f"v1/content/{path}"
                content[place] = files[path]
        if not all(map(member.stage.accepts, content)):
            return None
        blank = Inventory.blank(member.id, self._root.spec, self._algorithm)
        inventory = blank.with_version(block, state, places, {})
        limits.INVENTORY_BYTES.check(len(inventory.text), f"the inventory of {member.id!r}")
        member.commit_whole(inventory, content)
        return PutResult(
            id=member.id,
            version=inventory.head,
            changed=True,
            added=len(state),
            modified=0,
            removed=0,
            bytes_written=(written := sum(map(len, content.values()))),
            deduplicated=len(state) - len(places),
            bytes_needed=written,
        )
