"""Every object as a plain folder, with a table that says which is which."""

import csv
import hashlib
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from fnmatch import fnmatchcase
from functools import partial
from typing import IO, NamedTuple
from unicodedata import normalize

from ..backends.base import CHUNK, Backend
from ..backends.locate import open_backend
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import unpacked
from ..catalogue.history.journal import Journal
from ..delivery.get import get, selection_for
from ..delivery.options import GetOptions
from ..delivery.past import Then, head_at
from ..delivery.selection import Selection
from ..health.standing import Standing
from ..journal.findings import LOSSES
from ..model.cells import cell
from ..model.display import count
from ..model.errors import (
    PASSING,
    ConflictError,
    CorruptObjectError,
    NoSpaceError,
    ObjectNotFoundError,
    OcflStoreError,
    Setbacks,
    UsageError,
    VersionNotFoundError,
)
from ..model.findings import Finding
from ..model.meter import counted
from ..model.paths import as_list, folders_of, join
from ..model.versions import Moment, last_second_of
from ..packages.registry import PLAIN
from ..root.context import Context
from ..root.open_object import OpenObject
from ..root.root import Naming
from ..store.store import Store, context_of
from ..transfer.concurrency import ordered_map
from ..transfer.destination import deliver, is_staged, refuse_writing_into
from ..transfer.pipeline import Pipeline
from .local_files import Path
from .report import JobItem, JobSummary, OnItem, Tally, failure

TABLE = "objects.csv"
_COLUMNS = ("id", "folder", "version", "created", "draft", "files", "bytes", "problem")
_OURS = re.compile(r"[\w-]*-[0-9a-f]{16}")
_LONGEST_STEM = 80


def folder_for(object_id: str) -> str:
    """Any disk can hold this name. Its hash keeps it apart from that of any other identifier."""
    stem = re.sub(
        r"[^A-Za-z0-9-]+", "_", re.sub("[\u0300-\u036f]", "", normalize("NFKD", object_id))
    )
    digest = hashlib.sha256(object_id.encode(errors="surrogatepass")).hexdigest()[:16]
    return f"{stem.strip('_-')[:_LONGEST_STEM] or 'object'}-{digest}"


def get_all(
    store: Store,
    dest: Path,
    *,
    at: Moment | None = None,
    id: str | None = None,
    exclude: Iterable[str] = (),
    overwrite: bool = False,
    raw: bool = False,
    safe_names: bool = False,
    strict: bool = False,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Write each object into a folder of its own, and list them in `objects.csv`.

    `id` is a pattern for the identifiers, and the other options are those of `Store.get`.
    Run it again to go on: a folder that is there is read, and is completed if it must be.
    """
    if not isinstance(dest, str | os.PathLike):
        raise UsageError("the destination must be a folder, or the URL of one")
    context, tally, setbacks = context_of(store), Tally(on_item), Setbacks()
    root, second = context.root, None if at is None else last_second_of(at)
    options = GetOptions(
        s3=context.s3, exclude=as_list(exclude), raw=raw, safe_names=safe_names, strict=strict
    )
    with (
        closing(open_backend(dest, context.s3, create=True)) as backend,
        tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace", newline="") as table,
    ):
        refuse_writing_into(root.backend, backend, [TABLE])
        others = _earlier_folders(backend, overwrite)
        export = _Export(context, dest, backend, second, options._replace(overwrite=overwrite))
        writer = csv.writer(table, quoting=csv.QUOTE_NONNUMERIC)
        table.write(",".join(_COLUMNS) + "\r\n")
        for item, row in export.all(id, setbacks):
            tally.add(item)
            if row:
                writer.writerow(map(cell, _COLUMNS, row))
                others.discard(row.folder)
        root.refresh()  # A disk that has gone would pass for a root with no more objects.
        tally.add_setbacks(setbacks)
        if id is not None and not tally.summary().counts:
            raise ObjectNotFoundError(f"no identifier in {root.backend.location} matches {id!r}")
        _write_table(backend, table)
    if others:
        message = (
            f"{count(len(others), 'folder')} of an earlier run is not in {TABLE}, such as this"
        )
        finding = Finding("left-over", "warning", message, min(others))
        tally.add(JobItem(id=None, status="extra", path=os.fspath(dest), findings=(finding,)))
    return tally.summary()


def _earlier_folders(backend: Backend, overwrite: bool) -> set[str]:
    names = {entry.path for entry in backend.entries("") if not is_staged(entry.path)} - {TABLE}
    ours = {name for name in names if _OURS.fullmatch(name)}
    if not overwrite and (foreign := names - ours - {"lost+found"}):
        raise ConflictError(
            f"{backend.location} has {min(foreign)!r}, which is not from 'get --all'; "
            "choose another destination, or use --overwrite"
        )
    return ours


def _write_table(backend: Backend, table: IO[str]) -> None:
    table.seek(0)
    with (
        deliver(backend, [TABLE], overwrite=True, shared=True) as destination,
        destination.writing(TABLE, None) as writer,
    ):
        writer.write("\ufeff".encode())
        for text in iter(partial(table.read, CHUNK), ""):
            writer.write(text.encode())


class _Row(NamedTuple):
    id: str
    folder: str
    version: str = ""
    created: str = ""
    draft: bool = False
    files: int | None = None
    bytes: int | None = None
    problem: str = ""


class _Export:
    def __init__(
        self,
        context: Context,
        dest: Path,
        backend: Backend,
        second: float | None,
        options: GetOptions,
    ) -> None:
        self._context = context
        self._root = context.root
        self._dest = os.fspath(dest)
        self._backend = backend
        self._second = second
        self._options = options

    def all(self, pattern: str | None, setbacks: Setbacks) -> Iterator[tuple[JobItem, _Row | None]]:
        """What the journal knows to be missing fails, or this would pass for the whole archive."""

        def is_wanted(name: str | None) -> bool:
            return name is None or pattern in (None, name) or fnmatchcase(name, pattern or "")

        root, seen = self._root, set[str | None]()
        chosen = (each for each in root.objects(setbacks, Naming.RIGHTFUL) if is_wanted(each[0]))
        with Catalogue(root) as catalogue, Journal(root) as journal:
            for item, row in ordered_map(
                self._one, counted("Fetching", chosen, ahead=True), root.jobs
            ):
                seen.add(item.id)
                yield item, row
            for known in Standing(root.name, catalogue, journal, None).known():
                name = unpacked(known.id)
                has_lost = any(each.code in LOSSES for each in known.findings)
                if is_wanted(name) and (has_lost or name not in seen):
                    error = CorruptObjectError(
                        f"the root has lost {name!r}, or a part of it; 'repair' can restore it"
                    )
                    yield failure(error, id=name), _Row(name, "", problem=str(error))

    def _one(self, found: tuple[str | None, str]) -> tuple[JobItem, _Row | None]:
        object_id, path = found
        if object_id is None:
            item = failure(self._root.unreadable(1, path), path=path)
            return item, _Row("", "", problem=item.message)
        row = _Row(object_id, folder_for(object_id))
        try:
            opened = OpenObject(self._root, object_id, with_draft=self._second is None)
            inventory = opened.inventory
            then = (
                Then(inventory.head, ())
                if self._second is None
                else head_at(inventory, self._second)
            )
            created, is_draft = inventory.info(then.version).created, opened.current.is_draft
            row = row._replace(version=then.version, created=created, draft=is_draft)
            return self._deliver(opened, then, row)
        except (NoSpaceError, *PASSING):
            raise
        except OcflStoreError as error:
            if isinstance(error, VersionNotFoundError) and not row.version:
                return JobItem(id=object_id, status="skipped", message=str(error)), None
            return failure(error, id=object_id, path=row.folder), row._replace(problem=str(error))

    def _deliver(self, opened: OpenObject, then: Then, row: _Row) -> tuple[JobItem, _Row]:
        options, version = self._options, then.version
        place = f"{self._dest.rstrip('/')}/{row.folder}"
        pipeline = Pipeline(self._root.jobs)
        item = partial(JobItem, id=row.id, path=row.folder, versions=(version,))
        present: dict[str, str] = {x.path: x.kind for x in self._backend.walk(row.folder)}
        if present:
            wanted = selection_for(opened.tree(version), version, place, "dir", PLAIN, options)
            if self._is_complete(row.folder, present, wanted, pipeline):
                sizes = wanted.tree.files
                row = row._replace(files=len(sizes), bytes=sum(sizes.values()))
                return item(status="unchanged", findings=(*then.findings, *wanted.notes)), row
        options = options._replace(version=version, overwrite=bool(present))
        result = get(self._root, row.id, place, options, pipeline)
        done = item(
            status="copied", bytes=result.bytes, findings=(*then.findings, *result.findings)
        )
        return done, row._replace(files=result.files, bytes=result.bytes)

    def _is_complete(
        self, folder: str, present: dict[str, str], wanted: Selection, pipeline: Pipeline
    ) -> bool:
        """Raises if the folder has anything else, which may be somebody's work."""
        state, facts = wanted.tree.state, wanted.facts
        algorithm = wanted.tree.content.inventory.algorithm
        staged = {path for path in present if is_staged(path) and path not in state}
        files = {path for path, kind in present.items() if kind != "folder"} - staged
        links = {path for path, each in facts.items() if each.kind == "link"}
        if strangers := files - state.keys() - links:
            raise ConflictError(
                f"{self._backend.describe(join(folder, min(strangers)))} is no part of this "
                "version; move that folder away, and run this again"
            )

        def differing() -> Iterator[str]:
            for path in sorted(files & links):
                place = f"{self._backend.on_disk}{folder}/{path}"
                if present[path] != "link" or os.readlink(place) != facts[path].target:
                    yield path
            for path in sorted(files & state.keys()):
                chunks = self._backend.chunks(join(folder, path))
                if (
                    present[path] != "file"
                    or pipeline.digest(chunks, [algorithm])[algorithm] != state[path]
                ):
                    yield path

        if (other := next(differing(), None)) and not self._options.overwrite:
            raise ConflictError(
                f"{self._backend.describe(join(folder, other))} differs from the stored file; "
                "--overwrite replaces it"
            )
        folders = {path for path, each in facts.items() if path and each.kind == "folder"}
        has_folders = folders <= folders_of(present).union(present)
        return not (other or staged) and files == state.keys() | links and has_folders
