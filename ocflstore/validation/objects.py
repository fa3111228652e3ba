"""The rules for one object: what its folders may hold, and what its inventories promise."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import filterfalse
from typing import NamedTuple

from ..backends.base import CHUNK, Backend
from ..backends.files import Entry
from ..backends.inventory_files import read_text
from ..model import limits
from ..model.digests import CONTENT_ALGORITHMS, FIXITY_ALGORITHMS
from ..model.display import count
from ..model.errors import (
    ArchivedError,
    LaterOcflError,
    MissingFileError,
    Setbacks,
    UnreadableError,
)
from ..model.findings import Finding
from ..model.inventory import (
    DRAFT_FOLDER,
    DRAFT_INVENTORY,
    INVENTORY,
    MUTABLE_HEAD,
    OBJECT_DECLARATION,
    SPECS,
    refuse_later,
    sidecar_digest,
)
from ..model.inventory_text import Text, digest_of_text
from ..model.paths import base_name, is_within, join, parent
from ..model.versions import version_number
from ..transfer.pipeline import Pipeline
from .declaration import OBJECT_RULES, check_declaration
from .fixity import Fixity
from .history import check_against_root
from .inventory import Reading, check_version_names, read_inventory
from .mutable_head import MutableHead
from .report import REGISTERED_EXTENSIONS, UNREADABLE, Report, unchecked

ARCHIVED = "archived"
LATER = "later-ocfl"
_DECLARATIONS = [OBJECT_DECLARATION + spec for spec in SPECS]


class Examination(NamedTuple):
    id: str | None
    spec: str | None
    bytes_read: int
    findings: tuple[Finding, ...]
    unread: Setbacks
    """Content that was not checked, for a cause that says nothing about it."""
    archived: Mapping[str, bool] = {}
    """The files in an archive tier, each with whether the server's checksum stood in for it."""
    content_size: int = 0


def examine_object(backend: Backend, folder: str, pipeline: Pipeline | None) -> Examination:
    """Apply every rule. Without a pipeline, content files are not read."""
    return _Examiner(backend, folder).examine(pipeline)


class _Examiner:
    def __init__(self, backend: Backend, folder: str) -> None:
        self._backend = backend
        self._folder = folder
        self._report = Report()
        self._files: dict[str, int] = {}
        """Sizes by path."""
        self._empty_folders: set[str] = set()
        self._top_files: list[Entry] = []
        self._below: defaultdict[str, list[str]] = defaultdict(list)
        """The paths of all that lies in each folder of the object root."""
        self._fixity = Fixity(self._files, self._report)

    def examine(self, pipeline: Pipeline | None) -> Examination:
        report = self._report
        self._list()
        if later := self._later():
            return Examination(None, None, 0, (later,), Setbacks())
        spec = check_declaration(self._backend, self._folder, self._top_files, OBJECT_RULES, report)
        data = self._read_text(INVENTORY)
        root = Reading(INVENTORY)
        if data is None:
            report.add("E063", "the object has no root inventory", INVENTORY)
            for entry in self._top_files:
                if entry.path.lower() == INVENTORY:
                    report.add("E034", f"the inventory must be named {INVENTORY}", entry.path)
        else:
            root = read_inventory(data, INVENTORY, report)
            self._check_sidecar("", data, root)
            self._fixity.add(root)
        report.spec = spec or root.spec or report.spec
        if spec and root.spec and spec != root.spec:
            report.add("E038", f"the type is for OCFL {root.spec}, the object is {spec}", INVENTORY)
        self._check_top(root)
        size = self._check_versions(root, data)
        self._check_mutable_head(root, data)
        del data  # a large inventory should not stay in memory while the content is read
        read, unread = 0, Setbacks()
        if pipeline:
            read = self._fixity.verify(self._backend, self._folder, pipeline, unread)
        else:
            self._fixity.report_contradictions()
        archived = self._fixity.archived
        if archived:
            report.note(
                ARCHIVED,
                f"the content of {count(len(archived), 'archived file')} was not read; the "
                f"server keeps a digest for {sum(archived.values()):,} of them, which was "
                "compared. 'thaw' makes them readable",
                ".",
            )
        return Examination(root.id, spec, read, report.findings, unread, archived, size)

    def _later(self) -> Finding | None:
        """The finding for an object that declares only a later OCFL.

        If it declares a known one too, the rules of that apply, and the later one is a fault.
        """
        try:
            if self._files.keys().isdisjoint(_DECLARATIONS):
                refuse_later([entry.path for entry in self._top_files], "the object")
        except LaterOcflError as error:
            return unchecked(LATER, error, ".")
        return None

    def _list(self) -> None:
        inodes: dict[int, str] = {}
        for entry in self._backend.walk(self._folder):
            path, kind, size, _, _, inode = entry
            top, slash, _ = path.partition("/")
            if kind == "file":
                self._files[path] = size
                if inode and inodes.setdefault(inode, path) != path:
                    self._report.add("E090", f"this is a hard link to {inodes[inode]}", path)
            elif kind == "folder":
                self._empty_folders.add(path)
            elif kind == "link":
                self._report.add("E090", "this is a symbolic link", path)
            elif kind == "special":
                self._report.add("E089", "this is neither a file nor a folder", path)
            if slash or kind == "folder":
                self._below[top].append(path)
            elif kind == "file":
                self._top_files.append(entry)

    def _read_text(self, path: str, known: Text | None = None) -> Text | None:
        if (size := self._files.get(path)) is None:
            return None
        full = join(self._folder, path)
        # A large file is refused before it is read. For a small one, the reading checks the limit.
        if size > CHUNK:
            limits.INVENTORY_BYTES.check(size, self._backend.describe(full))
        try:
            return read_text(self._backend, full, size, known)
        except MissingFileError:
            return None
        except UnreadableError as error:
            code = "E033" if path.endswith(INVENTORY) else "E061"
            self._report.add(code, f"{UNREADABLE}: {error}", path)
            return b""

    def _read(self, path: str) -> bytes | None:
        text = self._read_text(path)
        return None if text is None else bytes(text)

    def _read_unless_archived(self, path: str, known: Text | None = None) -> Text | None:
        """A lifecycle rule that goes by age takes the inventories of old versions too."""
        try:
            return self._read_text(path, known)
        except ArchivedError:
            self._fixity.archived[path] = False
            return None

    def _sidecars(self, folder: str, reading: Reading) -> list[str]:
        """The sidecar that the inventory calls for, or if it does not say, those present."""
        start = join(folder, INVENTORY) + "."
        if reading.algorithm:
            return [start + reading.algorithm]
        return [start + name for name in CONTENT_ALGORITHMS if start + name in self._files]

    def _check_sidecar(self, folder: str, data: Text, reading: Reading) -> None:
        path = join(folder, INVENTORY)
        names = [name for name in self._sidecars(folder, reading) if name in self._files]
        if not names:
            self._report.add("E058", "this inventory has no sidecar", path)
            for algorithm in FIXITY_ALGORITHMS:
                if f"{path}.{algorithm}" in self._files:
                    message = "the sidecar's algorithm is not the inventory's"
                    self._report.add("E059", message, f"{path}.{algorithm}")
        for name in names:
            algorithm = name[len(path) + 1 :]
            text = self._read_unless_archived(name) if folder else self._read_text(name)
            if name in self._fixity.archived:
                continue
            stated = sidecar_digest(bytes(text or b""))
            if stated is None:
                self._report.add("E061", f"this must hold a digest, a space and {INVENTORY}", name)
            elif algorithm in FIXITY_ALGORITHMS:
                # The head's inventory shares the root's reading if it has the same bytes.
                if algorithm not in reading.digests:
                    reading.digests[algorithm] = digest_of_text(algorithm, data)
                if stated != reading.digests[algorithm]:
                    self._report.add("E060", "the inventory does not have this digest", name)

    def _check_top(self, root: Reading) -> None:
        """Check the object root's files, and its folders that are no versions."""
        allowed = {INVENTORY, *self._sidecars("", root), *_DECLARATIONS}
        for entry in self._top_files:
            if entry.path not in allowed:
                self._report.add("E001", "this file may not be in an object root", entry.path)
        for name in sorted(self._below):
            if name not in ("logs", "extensions") and not version_number(name):
                self._report_stray_folder(name)
        for path in self._below.get("extensions", ()):
            parts = path.split("/")
            if len(parts) == 2 and path not in self._empty_folders:
                self._report.add("E067", "extensions may hold only folders", path)
            elif len(parts) > 1 and parts[1] not in REGISTERED_EXTENSIONS:
                self._report.add("W013", "this is not a registered extension", "/".join(parts[:2]))

    def _report_stray_folder(self, name: str) -> None:
        self._report.add("E001", "this folder may not be in an object root", name)
        if f"{name}/{INVENTORY}" in self._files:
            code = "E105" if name.startswith("v") else "E104"
            self._report.add(code, "a version's name must be 'v' and a positive number", name)
        for path in self._below[name]:
            if base_name(path).startswith(OBJECT_DECLARATION):
                self._report.add("E082", "this object lies inside another", parent(path))

    def _check_version_sequence(self, root: Reading) -> list[str]:
        """Hold the version folders against the root inventory, and return them in order."""
        folders = [name for name in self._below if version_number(name)]
        if not folders and (self._backend.has_folders or not root.blocks):
            self._report.add("E008", "the object has no versions", "v1")
        for name in sorted(root.blocks.keys() - folders):
            # Without real folders, a version with no inventory and no content leaves no trace.
            if self._backend.has_folders or _has_content(root, name):
                codes = "E009 E010 E046" if version_number(name) == 1 else "E010 E046"
                self._report.add(codes, "the inventory has this version, but no folder", name)
            else:
                self._report.add("W010", "this version has no inventory", name)
        if root.blocks and set(folders) <= root.blocks.keys():
            return sorted(folders, key=lambda name: int(name[1:]))
        for name in folders:
            if root.blocks and name not in root.blocks:
                self._report.add("E046", "the root inventory does not have this version", name)
        versions = check_version_names(folders, self._report, ".")
        head = version_number(root.head or "")
        if head and versions and int(versions[-1][1:]) > head:
            self._report.add("E040", f"the head is {root.head}, not {versions[-1]}", INVENTORY)
        return versions

    def _version_inventories(
        self, versions: list[str], root: Reading, root_data: Text | None
    ) -> Iterator[tuple[str, Reading | None]]:
        """Check each version's own inventory, and yield it. It is None if absent or archived."""
        report = self._report
        previous_spec = "1.0"
        previous: tuple[Reading, str] | None = None
        for version in versions:
            path = f"{version}/{INVENTORY}"
            if (data := self._read_unless_archived(path, root_data)) is None:
                if path not in self._fixity.archived:
                    report.add("W010", "this version has no inventory", version)
                yield version, None
                continue
            reading = root
            if data != root_data or version != root.head:
                reading = read_inventory(data, path, report, root if root.blocks else None)
                check_against_root(reading, version, root, report)
                self._fixity.add(reading, root)
            # If the root inventory is unusable, each version's is held against the next one.
            if reading.blocks and not root.blocks:
                if previous:
                    check_against_root(*previous, reading, report)
                previous = reading, version
            self._check_sidecar(version, data, reading)
            is_latest = version == versions[-1] and not _has_later(root, version)
            if is_latest and root_data not in (None, data):
                report.add("E064", f"this differs from the inventory of {version}", INVENTORY)
            if reading.spec and not previous_spec <= reading.spec <= report.spec:
                code = "E103" if reading.spec < previous_spec else "E038"
                report.add(code, f"OCFL {reading.spec} is out of sequence here", path)
            previous_spec = min(reading.spec or previous_spec, report.spec)
            yield version, reading

    def _check_versions(self, root: Reading, root_data: Text | None) -> int:
        """Hold the files in each version against the root inventory and the version's own.

        Returns the size of the content that the root inventory lists.
        """
        report, versions = self._report, self._check_version_sequence(root)
        content: list[str] = []
        listed = set(root.content_paths())
        with_content = {path.partition("/")[0] for path in listed}
        for version, own in self._version_inventories(versions, root, root_data):
            folder = (own if own and not root.blocks else root).content_directory
            new = self._check_version_folder(version, folder, self._metadata_of(version, own))
            if version in with_content and not new:
                message = "this version has lost its content folder"
                report.add("E016", message, f"{version}/{folder}")
            content += new
            if root.manifest is not None:
                for stray in sorted(filterfalse(listed.__contains__, new)):
                    report.add("E023", "this file is not in the root inventory's manifest", stray)
            if own and own is not root and own.manifest is not None:
                absent = set(content).difference(own.content_paths())
                for stray in sorted(absent & listed if listed else absent):
                    report.add("E023", f"this file is not in the manifest of {version}", stray)
        return sum(filter(None, map(self._files.get, listed)))

    def _metadata_of(self, version: str, own: Reading | None) -> set[str]:
        """The files that may lie directly in the version's folder."""
        path = f"{version}/{INVENTORY}"
        if path in self._fixity.archived:  # its algorithm is unknown, so either sidecar will do
            own = Reading(path)
        return {path, *self._sidecars(version, own)} if own else {path}

    def _check_version_folder(self, version: str, folder: str, allowed: set[str]) -> list[str]:
        """Return the files in the version's content folder."""
        content = []
        start = f"{version}/{folder}/"
        for path in self._below[version]:
            is_folder = path in self._empty_folders
            if path.startswith(start):
                if is_folder:
                    self._report.add("E024", "this folder in the content is empty", path)
                else:
                    content.append(path)
            elif is_folder and path + "/" == start:
                self._report.add("W003", "this content folder is empty", path)
            elif path.count("/") == 1 and not is_folder:
                if path not in allowed:
                    self._report.add("E015", "this file may not be in a version folder", path)
            elif path != version:
                name = "/".join(path.split("/")[:2])
                self._report.add("W002", "this is not the version's content folder", name)
        return content

    def _check_mutable_head(self, root: Reading, root_data: Text | None) -> None:
        if "extensions" not in self._below:
            return
        paths = [path for path in self._below["extensions"] if is_within(path, MUTABLE_HEAD)]
        if not (files := [path for path in paths if path in self._files]):
            if paths:
                message = "there is no mutable HEAD, so this folder should not exist"
                self._report.remark("mutable-head-structure", "warning", message, MUTABLE_HEAD)
            return
        rules = MutableHead(files, self._read, self._report)
        if (data := self._read_text(DRAFT_INVENTORY)) is None:
            rules.report_lost_inventory()
            return
        self._report.note("mutable-head", "the current state is in a mutable HEAD", MUTABLE_HEAD)
        reading = read_inventory(data, DRAFT_INVENTORY, self._report, root)
        rules.check(reading, root, root_data)
        self._check_sidecar(DRAFT_FOLDER, data, reading)
        check_against_root(reading, reading.head or "", root, self._report)
        self._fixity.add(reading, root)


def _has_content(reading: Reading, version: str) -> bool:
    return any(path.startswith(version + "/") for path in reading.content_paths())


def _has_later(reading: Reading, version: str) -> bool:
    return version in reading.blocks and version != next(reversed(reading.blocks))
