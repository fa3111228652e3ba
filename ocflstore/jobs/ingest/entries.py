"""What there is to ingest in a drop folder."""

import os
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from ...backends.files import Entry
from ...backends.local.system import system
from ...backends.locate import as_local, is_local, open_backend
from ...backends.options import S3Options
from ...catalogue.database import packed, unpacked
from ...catalogue.sqlite import database
from ...deposit.source_warnings import UNFINISHED_ENDINGS, is_unfinished
from ...model.errors import MissingFileError, RefusedError, SourceNotFoundError, UsageError
from ...model.findings import Finding
from ...packages.eark.names import parse_container_name
from ...packages.search import family_of
from ..deliveries.moving import LEFT_BEHIND, OWN_NAMES, left_behind
from ..local_files import Path
from ..report import JobItem, failure

_SCHEMA = "CREATE TABLE names (name BLOB PRIMARY KEY, kind TEXT, modified REAL, family BLOB);"
_LITTER = ("thumbs.db", "desktop.ini", "lost+found")


class SourceEntry(NamedTuple):
    sources: tuple[str, ...]
    """More than one for the containers of a divided package."""
    id: str | None = None
    message: str | None = None
    user: str | None = None
    address: str | None = None
    created: str | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def source(self) -> str | list[str]:
        return self.sources[0] if len(self.sources) == 1 else list(self.sources)

    @property
    def name(self) -> str:
        return self.sources[0].replace(os.sep, "/").rstrip("/").rpartition("/")[2]


class UnfinishedTransfer(NamedTuple):
    """An entry whose name says that its transfer has not ended."""

    source: str
    modified: float


Listed = SourceEntry | UnfinishedTransfer | JobItem


def ignored(source: str, message: str = "by its name it is hidden, or still arriving") -> JobItem:
    return JobItem(id=None, status="ignored", source=source, message=message)


def drop_folder(folder: Path, s3: S3Options | None, symlinks: str) -> Iterator[Listed]:
    folder = as_local(folder)
    start = system.real(folder) if is_local(folder) else str(folder).rstrip("/")
    with database("", _SCHEMA) as db:
        rows = (
            (packed(entry.path), entry.kind, entry.modified, _family(entry.path))
            for entry in _children(folder, s3)
        )
        db.executemany("INSERT OR IGNORE INTO names VALUES (?, ?, ?, ?)", rows)
        listed = db.execute("SELECT name, kind, modified, family FROM names ORDER BY family, name")
        for _, alike in groupby(listed, itemgetter(3)):
            children = [Entry(unpacked(name), kind, modified=time) for name, kind, time, _ in alike]
            yield from _entries(start, children, symlinks)


def _family(name: str) -> bytes | None:
    """The same for the containers of one divided package."""
    parsed = parse_container_name(name)
    return packed(f"{parsed.stem}\0{parsed.version}" if parsed else name)


def _entries(start: str, alike: list[Entry], symlinks: str) -> Iterator[Listed]:
    names = []
    for entry in alike:
        name = entry.path
        is_link = entry.kind == "link"
        is_passed_over = name.startswith(".") or name.lower().endswith(UNFINISHED_ENDINGS)
        if name in OWN_NAMES:
            continue
        if name.startswith(LEFT_BEHIND):
            yield failure(left_behind(f"{start}/{name}"), source=f"{start}/{name}")
        elif is_passed_over and is_unfinished(name):
            yield UnfinishedTransfer(f"{start}/{name}", entry.modified)
        elif is_passed_over or name.lower() in _LITTER:
            yield ignored(f"{start}/{name}")
        elif is_link and symlinks == "skip":
            findings = (Finding("link", "warning", "skipped this symbolic link", name),)
            yield JobItem(id=None, status="ignored", source=f"{start}/{name}", findings=findings)
        elif is_link and symlinks == "refuse":
            message = "it is a symbolic link; use --symlinks follow or --symlinks skip"
            yield failure(RefusedError(message), source=f"{start}/{name}")
        else:
            names.append(name)
    while names:
        family = family_of(names[0], names)
        names = [name for name in names if name not in family]
        yield SourceEntry(tuple(f"{start}/{name}" for name in family))


def _children(folder: Path, s3: S3Options | None) -> Iterator[Entry]:
    try:
        backend = open_backend(folder, s3)
    except MissingFileError as error:
        raise SourceNotFoundError(f"there is no such drop folder: {error}") from error
    try:
        top = backend.stat("")
        if (top and top.kind == "file") or (is_local(folder) and os.path.isfile(folder)):
            raise UsageError(f"{folder} is a file; for a list of sources, use --list")
        if top is None and backend.has_folders:
            raise SourceNotFoundError(f"there is no drop folder {folder}")
        yield from backend.entries("")
    finally:
        backend.close()
