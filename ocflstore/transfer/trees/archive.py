"""What all archives share as trees: limits, and the rules for member names."""

import re
from abc import abstractmethod
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import BinaryIO, Generic, NamedTuple, TypeVar

from ...model import limits
from ...model.display import count
from ...model.errors import DamagedArchiveError
from ...model.file_facts import Facts
from ...model.findings import Finding
from ...model.paths import folders_of, is_safe, is_utf8, shown
from .tree import Tree, empty_among

Handle = TypeVar("Handle")

# Below this, even the best compression cannot fill a disk.
_HARMLESS_BYTES = 10**9
# What each member may add to the listing at no cost, which is far more than is usual.
_LISTING_PER_MEMBER = 1024
# No archive says which of these its names are in.
_CODE_PAGES = (
    *("cp850", "cp852", "cp857", "cp866", "cp737", "cp775", "cp862", "cp720", "cp437"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "euc-jp", "iso8859-2", "iso8859-15", "koi8-r", "mac-roman"),
)
MACOS = "macOS metadata"
LINK = "a link"
LONGEST_TARGET = 4096
_TICKS_BEFORE_1970 = 116_444_736_000_000_000


def room_for(size: int) -> int:
    """What an archive of this size may unpack to."""
    return max(_HARMLESS_BYTES, limits.EXPANSION.value * size)


def windows_time(ticks: int) -> int:
    return (ticks - _TICKS_BEFORE_1970) * 100


class ArchiveMember(NamedTuple, Generic[Handle]):
    name: str
    kind: str
    """`file`, `folder`, MACOS, or a description of something that cannot be stored."""
    size: int
    handle: Handle
    raw_name: bytes | None = None
    """If `name` is only a guess at what these bytes mean."""
    facts: Facts | None = None
    """Only if the archive is listed to be preserved."""

    @property
    def path(self) -> str:
        return "/".join(part for part in self.name.split("/") if part not in ("", "."))

    def read_as(self, code_page: str) -> "ArchiveMember[Handle]":
        with suppress(UnicodeError):
            if self.raw_name:
                name = self.raw_name.decode(code_page)
                return self._replace(name=name if "\\" in self.name else name.replace("\\", "/"))
        return self


class ArchiveTree(Tree, Generic[Handle]):
    """An archive's members, without a single top folder if it has one.

    Members that cannot be unpacked safely are left out, and are errors in `findings`.
    """

    format: str
    compression: str | None = None
    """Of a tar file as a whole."""
    has_member_checksums = False
    """If so, only reading every member shows that it is sound."""
    lacks_end = False
    """A tar file stops between two members, so it may have been cut off."""
    code_page: str
    """What names that are not UTF-8 are read as."""

    def __init__(self, file: BinaryIO, file_name: str, preserve: bool = False) -> None:
        self._preserve = preserve
        self.file_name = file_name
        self._file = file
        self._size = file.seek(0, 2)
        self._room = room_for(self._size)
        self._warnings: list[Finding] = []
        self._listing_room = limits.LISTING_BYTES.value + self._size
        self._known_folders = {""}
        file.seek(0)
        members = self._members()
        for member in members:  # their names may have been divided anew
            self._count_folders(member.name)
        self._known_folders.clear()
        self._index(members)
        self.has_guesses = any(member.raw_name or member.kind == MACOS for member in members)
        self._listed = members if self.has_guesses else []

    @abstractmethod
    def _members(self) -> list[ArchiveMember[Handle]]: ...

    def reconsider(self, missing: Collection[str]) -> None:
        """Take back the guesses that hide files which a package lists."""

        def is_missed(member: ArchiveMember[Handle]) -> bool:
            return (member.path.partition("/")[2] if self.top_folder else member.path) in missing

        legacy = [member for member in self._listed if member.raw_name]
        # The first of the best, so that the present reading stays unless another does better.
        self.code_page = max(
            (self.code_page, *_CODE_PAGES),
            key=lambda page: sum(is_missed(member.read_as(page)) for member in legacy),
        )
        members = [member.read_as(self.code_page) for member in self._listed]
        if any(map(is_missed, members)):
            self._index(
                [
                    m._replace(kind="file") if m.kind == MACOS and is_missed(m) else m
                    for m in members
                ]
            )
            vars(self).pop("folders", None)

    def _check_expansion(self, size: int) -> None:
        if size > self._room:
            raise limits.EXPANSION.exceeded(f"unpacked, {self.file_name}")

    def _count_listing(self, amount: int) -> None:
        """Count bytes of the listing, which is in memory and can be far larger than the archive."""
        self._listing_room -= amount
        if self._listing_room < 0:
            raise limits.LISTING_BYTES.exceeded(f"the listing of {self.file_name}")

    def _count_member(self, name: str) -> None:
        self._count_listing(len(name) - _LISTING_PER_MEMBER)

    def _count_folders(self, name: str) -> None:
        """Each has a path of its own, so their cost grows with the square of the depth."""
        while (name := name.rpartition("/")[0]) not in self._known_folders:
            self._count_listing(len(name))
            self._known_folders.add(name)

    def _warn(self, code: str, message: str, name: str) -> None:
        self._warnings.append(Finding(code, "warning", message, shown(name)[1:-1]))

    def _warn_of_lost_date(self, name: str) -> None:
        self._warn("not-preserved", "the archive gives it an impossible date, which is lost", name)

    def _damaged(self, cause: object) -> DamagedArchiveError:
        return DamagedArchiveError(f"the archive {self.file_name} is cut off or damaged: {cause}")

    def _fault(self, name: str, message: str) -> None:
        self.findings.append(Finding("archive-member", "error", message, shown(name)[1:-1]))

    def _left_out(self, names: list[str]) -> None:
        if names:
            message = f"left out {len(names)} macOS metadata files, which are not content"
            self.findings.append(Finding("macos-metadata", "note", message, names[0]))

    def _index(self, members: list[ArchiveMember[Handle]]) -> None:
        self.files: dict[str, int] = {}
        self.findings: list[Finding] = list(self._warnings)
        self.facts: dict[str, Facts]
        self.top_folder: str | None = None
        self._handles: dict[str, Handle] = {}
        files: dict[str, ArchiveMember[Handle]] = {}
        folders, links = set(), set[str]()
        macos = []
        facts: dict[str, Facts] = {}
        for member in members:
            path = member.path
            if member.facts and (not path or is_safe(path)) and not path.startswith("__MACOSX"):
                _note_facts(member, facts)
            if not path and member.kind == "folder":
                continue
            if re.match("/|[A-Za-z]:/", member.name) or not is_safe(path):
                self._fault(member.name, "this member leads out of the archive's folder")
            elif member.kind == MACOS or path.partition("/")[0] == "__MACOSX":
                macos += [path] if member.kind != "folder" else []
            elif member.kind == "folder":
                folders.add(path)
            elif member.facts and member.facts.kind == "link":
                links.add(path)
            elif member.kind != "file":
                advice = (
                    "; --preserve keeps it" if member.kind == LINK else "; --exclude leaves it out"
                )
                self._fault(path, f"this member is {member.kind}{advice}")
            elif path in files:
                self._fault(path, "this name occurs twice in the archive")
            else:
                files[path] = member
        for path in sorted(
            (folders_of([*files, *links]) | folders).intersection([*files, *links])
            | links & files.keys()
        ):
            self._fault(path, "this name is both a file and a folder in the archive")
        tops = {path.partition("/")[0] for path in (*files, *folders, *links)} - {".DS_Store"}
        start = 0
        if len(tops) == 1 and (top := tops.pop()) not in files and top not in links:
            self.top_folder = self.name = top
            start = len(top) + 1
            macos += [".DS_Store"] if files.pop(".DS_Store", None) else []
        self._left_out(macos)
        guessed = [p for p, m in files.items() if m.raw_name and not (m.facts and m.facts.raw_name)]
        if guessed:
            message = f"read {count(len(guessed), 'name')} as {self.code_page} instead of UTF-8"
            self.findings.append(Finding("name-encoding", "note", message, guessed[0]))
        self.empty_folders = [path[start:] for path in empty_among(folders, files) if path[start:]]
        kept = (
            (path, each) for path, each in facts.items() if each.kind != "file" or path in files
        )
        self.facts = {path[start:]: each for path, each in kept if path or not start}
        if top_facts := self.facts.get(""):
            self.facts[""] = top_facts._replace(raw_name=None)
        for path, member in files.items():
            self.files[path[start:]] = member.size
            self._handles[path[start:]] = member.handle

    def close(self) -> None:
        self._file.close()


def _note_facts(member: ArchiveMember[Handle], facts: dict[str, Facts]) -> None:
    """A raw name belongs to the folder or file that bears it, and the folder may have no member."""
    assert member.facts
    path, whole = member.path, member.facts.raw_name or ""
    facts[path] = member.facts._replace(raw_name=None)
    names, raws = path.split("/"), [part for part in whole.split("/") if part not in ("", ".")]
    for depth, (name, raw) in enumerate(zip(names, raws, strict=False), 1):
        if len(names) == len(raws) and not is_utf8(raw) and raw != name:
            place = "/".join(names[:depth])
            facts[place] = facts.get(place, Facts("folder"))._replace(raw_name=raw)


def uses_backslashes(names: Iterable[str]) -> bool:
    """Whether no name is divided by slashes, so that backslashes must be the separator."""
    return not any(
        "/" in name.removeprefix("./").strip("/")
        for name in names
        if not name.startswith("__MACOSX")
    )
