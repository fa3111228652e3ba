"""What tar and ZIP files share as trees: recognition, and the rules for member names."""

import re
from abc import abstractmethod
from collections.abc import Iterable
from typing import BinaryIO, Generic, NamedTuple, TypeVar

from ..model import limits
from ..model.errors import DamagedArchiveError
from ..model.findings import Finding
from ..model.paths import folders_of, is_safe, shown
from .tree import Tree, empty_among

Handle = TypeVar("Handle")

# Below this, even the best compression cannot fill a disk.
_HARMLESS_BYTES = 10**9


class Member(NamedTuple, Generic[Handle]):
    name: str
    kind: str
    """`file`, `folder`, or a description of something that cannot be stored."""
    size: int
    handle: Handle


class ArchiveTree(Tree, Generic[Handle]):
    """An archive's members, without a single top folder if it has one.

    Members that cannot be unpacked safely are left out, and are errors in `findings`.
    """

    format: str
    compressed = False

    def __init__(self, file: BinaryIO, file_name: str) -> None:
        self.file_name = file_name
        self.files: dict[str, int] = {}
        self.findings: list[Finding] = []
        self.top_folder: str | None = None
        self._file = file
        self._handles: dict[str, Handle] = {}
        self._size = file.seek(0, 2)
        self._room = max(_HARMLESS_BYTES, limits.EXPANSION.value * self._size)
        file.seek(0)
        self._index(self._members())

    @abstractmethod
    def _members(self) -> list[Member[Handle]]: ...

    def _check_expansion(self, size: int) -> None:
        if size > self._room:
            raise limits.EXPANSION.exceeded(f"unpacked, {self.file_name}")

    def _damaged(self, cause: object) -> DamagedArchiveError:
        return DamagedArchiveError(f"the archive {self.file_name} is cut off or damaged: {cause}")

    def _fault(self, name: str, message: str) -> None:
        self.findings.append(Finding("archive-member", "error", message, shown(name)[1:-1]))

    def _left_out(self, names: list[str]) -> None:
        if names:
            message = f"left out {len(names)} macOS metadata files, which are not content"
            self.findings.append(Finding("macos-metadata", "note", message, names[0]))

    def _index(self, members: Iterable[Member[Handle]]) -> None:
        files: dict[str, Member[Handle]] = {}
        folders = set()
        macos = []
        for member in members:
            path = "/".join(part for part in member.name.split("/") if part not in ("", "."))
            if not path and member.kind == "folder":
                continue
            if re.match("/|[A-Za-z]:/", member.name) or not is_safe(path):
                self._fault(member.name, "this member leads out of the archive's folder")
            elif path.partition("/")[0] == "__MACOSX":
                macos += [path] if member.kind == "file" else []
            elif member.kind == "folder":
                folders.add(path)
            elif member.kind != "file":
                self._fault(path, f"this member is {member.kind}")
            elif path in files:
                self._fault(path, "this name occurs twice in the archive")
            else:
                files[path] = member
        for path in sorted((folders_of(files) | folders).intersection(files)):
            self._fault(path, "this name is both a file and a folder in the archive")
        tops = {path.partition("/")[0] for path in (*files, *folders)} - {".DS_Store"}
        start = 0
        if len(tops) == 1 and (top := tops.pop()) not in files:
            self.top_folder = self.name = top
            start = len(top) + 1
            macos += [".DS_Store"] if files.pop(".DS_Store", None) else []
        self._left_out(macos)
        self.empty_folders = [path[start:] for path in empty_among(folders, files) if path[start:]]
        for path, member in files.items():
            self.files[path[start:]] = member.size
            self._handles[path[start:]] = member.handle

    def close(self) -> None:
        self._file.close()


def uses_backslashes(names: Iterable[str]) -> bool:
    """Whether no name is divided by slashes, so that backslashes must be the separator."""
    return not any(
        "/" in name.removeprefix("./").strip("/")
        for name in names
        if not name.startswith("__MACOSX")
    )
