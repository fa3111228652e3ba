"""What all archives share as trees: limits, and the rules for member names."""

import re
from abc import abstractmethod
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import BinaryIO, Generic, Literal, NamedTuple, TypeVar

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
# Each member may add this much to the listing for free, which is far more than is usual.
_LISTING_PER_MEMBER = 1024
# An archive does not say which code page its names are in, so these are tried.
_CODE_PAGES = (
    *("cp850", "cp852", "cp857", "cp866", "cp737", "cp775", "cp862", "cp720", "cp437"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "euc-jp", "iso8859-2", "iso8859-15", "koi8-r", "mac-roman"),
)
MemberKind = Literal[
    "file", "folder", "link", "macos", "encrypted", "dangling", "device", "unknown-method"
]
_UNSTORABLE = {
    "link": "a link",
    "encrypted": "encrypted",
    "dangling": "a hard link to no file of the archive",
    "device": "a device or a pipe",
}
LONGEST_TARGET = 4096
_TICKS_BEFORE_1970 = 116_444_736_000_000_000


def room_for(size: int) -> int:
    """What an archive of this size may unpack to."""
    return max(_HARMLESS_BYTES, limits.EXPANSION.value * size)


def windows_time(ticks: int) -> int:
    return (ticks - _TICKS_BEFORE_1970) * 100


class ArchiveMember(NamedTuple, Generic[Handle]):
    name: str
    kind: MemberKind
    size: int
    handle: Handle
    raw_name: bytes | None = None
    """The name's bytes, if `name` is only a guess at what they mean."""
    facts: Facts | None = None
    """None unless the archive is listed for `--preserve`."""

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
    """The compression around a whole tar file."""
    has_member_checksums = False
    """If true, only reading every member shows that the archive is sound."""
    lacks_end = False
    """True if a tar file has no end marker, so that it may have been cut off."""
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
        for member in members:  # only now is it known whether backslashes divide the names
            self._count_folders(member.name)
        self._known_folders.clear()
        self._index(members)
        self.has_guesses = any(member.raw_name or member.kind == "macos" for member in members)
        self._listed = members if self.has_guesses else []

    @abstractmethod
    def _members(self) -> list[ArchiveMember[Handle]]: ...

    def reconsider(self, missing: Collection[str]) -> None:
        """Revise the guessed code page and macOS metadata, if that finds `missing` files."""

        def is_missed(member: ArchiveMember[Handle]) -> bool:
            return (member.path.partition("/")[2] if self.top_folder else member.path) in missing

        legacy = [member for member in self._listed if member.raw_name]
        # `max` takes the first of equals, so the present code page stays unless another is better.
        self.code_page = max(
            (self.code_page, *_CODE_PAGES),
            key=lambda page: sum(is_missed(member.read_as(page)) for member in legacy),
        )
        members = [member.read_as(self.code_page) for member in self._listed]
        if any(map(is_missed, members)):
            for index, member in enumerate(members):
                if member.kind == "macos" and is_missed(member):
                    members[index] = member._replace(kind="file")
            self._index(members)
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
        """Count a name's folders too, since their paths grow with the square of the depth."""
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

    def _in_words(self, member: ArchiveMember[Handle]) -> str:
        """What a member that cannot be stored is."""
        return _UNSTORABLE[member.kind]

    def _index(self, members: list[ArchiveMember[Handle]]) -> None:
        self.findings: list[Finding] = list(self._warnings)
        self.top_folder: str | None = None
        self.has_encrypted_members = False
        files, folders, links, macos = self._sorted_out(members)
        leaves = {*files, *links}
        for path in sorted((folders_of(leaves) | folders) & leaves | links & files.keys()):
            self._fault(path, "this name is both a file and a folder in the archive")
        tops = {path.partition("/")[0] for path in (*leaves, *folders)} - {".DS_Store"}
        start = 0
        if len(tops) == 1 and (top := tops.pop()) not in leaves:
            self.top_folder = self.name = top
            start = len(top) + 1
            if files.pop(".DS_Store", None):
                macos.append(".DS_Store")
        self._note_guesses(files, macos)
        self.empty_folders = [path[start:] for path in empty_among(folders, files) if path[start:]]
        self.facts = _facts_of(members, files, start)
        self.files: dict[str, int] = {path[start:]: each.size for path, each in files.items()}
        self._handles = {path[start:]: each.handle for path, each in files.items()}

    def _sorted_out(
        self, members: list[ArchiveMember[Handle]]
    ) -> tuple[dict[str, ArchiveMember[Handle]], set[str], set[str], list[str]]:
        """Return the files, the folders, the links and macOS's metadata. The rest are faults."""
        files: dict[str, ArchiveMember[Handle]] = {}
        folders, links, macos = set(), set(), []
        for member in members:
            path = member.path
            if not path and member.kind == "folder":
                continue
            if re.match("/|[A-Za-z]:/", member.name) or not is_safe(path):
                self._fault(member.name, "this member leads out of the archive's folder")
            elif member.kind == "macos" or path.partition("/")[0] == "__MACOSX":
                if member.kind != "folder":
                    macos.append(path)
            elif member.kind == "folder":
                folders.add(path)
            elif member.facts and member.facts.kind == "link":
                links.add(path)
            elif member.kind != "file":
                self.has_encrypted_members |= member.kind == "encrypted"
                is_link = member.kind == "link"
                advice = "--preserve keeps it" if is_link else "--exclude leaves it out"
                self._fault(path, f"this member is {self._in_words(member)}; {advice}")
            elif path in files:
                self._fault(path, "this name occurs twice in the archive")
            else:
                files[path] = member
        return files, folders, links, macos

    def _note_guesses(self, files: dict[str, ArchiveMember[Handle]], macos: list[str]) -> None:
        if macos:
            message = f"left out {len(macos)} macOS metadata files, which are not content"
            self.findings.append(Finding("macos-metadata", "note", message, macos[0]))
        guessed = [p for p, m in files.items() if m.raw_name and not (m.facts and m.facts.raw_name)]
        if guessed:
            message = f"read {count(len(guessed), 'name')} as {self.code_page} instead of UTF-8"
            self.findings.append(Finding("name-encoding", "note", message, guessed[0]))

    def close(self) -> None:
        self._file.close()


def _facts_of(
    members: list[ArchiveMember[Handle]], files: Collection[str], start: int
) -> dict[str, Facts]:
    """The first `start` characters of each path are the top folder, and are cut off."""
    found: dict[str, Facts] = {}
    for member in members:
        if member.facts:
            path = member.path
            if (not path or is_safe(path)) and not path.startswith("__MACOSX"):
                _note_facts(member, found)
    kept = ((path, each) for path, each in found.items() if each.kind != "file" or path in files)
    facts = {path[start:]: each for path, each in kept if path or not start}
    if top := facts.get(""):
        facts[""] = top._replace(raw_name=None)
    return facts


def _note_facts(member: ArchiveMember[Handle], facts: dict[str, Facts]) -> None:
    """Give each part of a raw path to its folder or file. A folder may have no member."""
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
