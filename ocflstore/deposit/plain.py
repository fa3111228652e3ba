"""The short way into a group, for a small folder of plain files that makes a new object.

Most of what `put` does for such a folder is to find that there is nothing to decide. This only
makes sure of that. Whatever could draw a warning or a refusal is handed back, before anything is
staged, and `put` then deals with it.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields

from ..backends.local.names import decode_name
from ..backends.local.system import system
from ..commit.disk.group import CommitGroup, Member
from ..model import limits
from ..model.changes import compare
from ..model.digests import HASHERS
from ..model.inventory import ROOT_DECLARATION, Inventory, State
from ..model.paths import base_name, check_logical_paths, is_utf8
from ..model.portable import portable_paths
from ..model.removal import disguised
from ..model.results import PutResult
from ..model.versions import Metadata
from ..packages.search import is_only_files
from ..root.record_index import RecordIndex
from ..root.removals import read_record
from ..root.root import Root
from ..transfer.pipeline import are_few_and_small
from ..transfer.trees.folder import FolderTree
from ..transfer.trees.tree import Tree
from .cautions import about_new_id
from .checksums.names import may_be_list
from .options import SourceOptions
from .source_warnings import is_unfinished

_MOST_NAMES = 200
# Any other option, and so also one that is added later, must have its default.
_HEEDED = {"message", "user", "address", "digest"}
_WITHOUT_EFFECT = {"verify", "strict", "symlinks", "allow_empty", "allow_invalid", "allow_remote"}


def allows_short_way(options: SourceOptions) -> bool:
    others = (each for each in fields(SourceOptions) if each.name not in _HEEDED | _WITHOUT_EFFECT)
    # An empty list is as good as the empty tuple that is the default.
    return all((getattr(options, each.name) or None) == (each.default or None) for each in others)


def seems_plain(folder: str) -> bool:
    """Whether its names alone show that a small folder holds no package that could name itself."""
    with suppress(OSError, _MoreThanNamesError):
        names = _Names(folder)
        return bool(names.files) and is_only_files(names)
    return False


class _MoreThanNamesError(Exception):
    """The folder needs a closer look."""


class _Names(Tree):
    def __init__(self, top: str) -> None:
        self.files: dict[str, int] = {}
        folders = [""]
        for folder in folders:
            with system.scandir(system.native(os.fsencode(top) + b"/" + folder.encode())) as items:
                for item in items:
                    path = folder + decode_name(item.name)
                    # A folder that holds the storage root is to be refused.
                    if not is_utf8(path) or ROOT_DECLARATION in path:
                        raise _MoreThanNamesError
                    if item.is_dir(follow_symlinks=False):
                        folders.append(f"{path}/")
                    elif item.is_file(follow_symlinks=False):
                        self.files[path] = 0
                    else:
                        raise _MoreThanNamesError
                    if len(self.files) + len(folders) > _MOST_NAMES:
                        raise _MoreThanNamesError

    def chunks(self, path: str) -> Iterator[bytes]:
        raise _MoreThanNamesError


class PlainDeposits:
    def __init__(self, root: Root, record_index: RecordIndex, algorithm: str) -> None:
        self._root = root
        self._index = record_index
        self._algorithm = algorithm

    def put(
        self, folder: str, object_id: str, metadata: Metadata, group: CommitGroup
    ) -> PutResult | None:
        """The result that `put` would give, or None if this is a case for `put`."""
        with group.joining(object_id) as member:
            if member is None or not self._is_unheard_of(object_id):
                return None
            tree = FolderTree(folder, root=self._root.backend.on_disk)
            if not _is_plain(tree):
                return None
            files = {path: tree.whole(path) for path in tree.files}
            hasher = HASHERS[self._algorithm]
            state = {path: hasher(data).hexdigest() for path, data in files.items()}
            if self._may_be_taken_down(state):
                return None
            label = tree.name.encode(errors="replace").decode()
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
            changes=tuple(compare({}, state)),
            bytes_needed=written,
        )


def _is_plain(tree: FolderTree) -> bool:
    paths = tree.files
    if tree.is_file or tree.refused or tree.empty_folders or not paths:
        return False
    if not are_few_and_small(paths):
        return False
    check_logical_paths(paths)
    if any(may_be_list(name) or is_unfinished(name) for name in map(base_name, paths)):
        return False
    return not portable_paths(paths, aliases=True) and is_only_files(tree)
