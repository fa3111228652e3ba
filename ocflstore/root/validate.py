"""Validating objects in their root: each one's own rules, and whether it is in its place."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain, islice

from ..backends.base import Backend
from ..backends.listed import listed
from ..backends.locate import open_backend
from ..model.errors import (
    LayoutError,
    LimitError,
    ObjectNotFoundError,
    OcflStoreError,
    RefusedError,
    Setbacks,
    StorageError,
    UsageError,
)
from ..model.findings import Finding, passes
from ..model.inventory import LAYOUT_FILE, REWRITE_FOLDER
from ..model.meter import counted
from ..model.types import Progress
from ..transfer.concurrency import ordered_map
from ..transfer.pipeline import Pipeline
from ..transfer.worker import can_start_workers, check_interrupted
from ..transfer.worker_pool import map_in_workers
from ..validation.objects import ARCHIVED, Examination, examine_object
from ..validation.report import Report, Validation
from ..validation.root import check_root_files
from . import holds
from .inventories import read_id
from .removals import record_files, whole_record
from .root import MOST_LOOKS, Root, declared_specs
from .walk.uncommitted import is_object_folder
from .work_files import has_work_files, is_claimed

# Starting processes costs about as much as this many small objects.
_MANY_OBJECTS = 200
_MOST_BYTES_IN_WORKER = 4 << 20


def examine(backend: Backend, path: str, pipeline: Pipeline | None) -> Examination:
    try:
        return examine_object(backend, path, pipeline)
    except LimitError as error:
        return Examination(
            None, None, 0, (Finding(error.code, "error", str(error), "."),), Setbacks()
        )


def check_top(root: Root, backend: Backend, report: Report) -> None:
    """Check the root's own files, its records of removals and of holds, and its layout."""
    check_root_files(backend, report)
    files = record_files(backend)
    report.take(item for item in whole_record(backend, files) if isinstance(item, Finding))
    report.take(holds.all_damage(backend, files))
    if problem := root.contradiction():
        report.add("E083", problem, LAYOUT_FILE)


def validate_alone(backend: Backend, pipeline: Pipeline | None, strict: bool) -> Validation:
    if backend.stat("") is None and not any(backend.entries("")):
        raise ObjectNotFoundError(f"there is no object at {backend.location}")
    if backend.stat(LAYOUT_FILE) and declared_specs(backend) in (["1.0"], ["1.1"]):
        raise UsageError(f"{backend.location} is a storage root, not an object; use --root")
    found = examine(backend, "", pipeline)
    if passes(found.findings):
        found.unread.raise_any()
    return Validation(found.id, backend.location, passes(found.findings, strict), found.findings)


class Validator:
    def __init__(
        self, root: Root, *, fixity: bool, strict: bool, progress: Progress | None, uncached: bool
    ) -> None:
        self._root = root
        self._backend = root.backend.uncached() if uncached else root.backend
        self._fixity = fixity
        self._strict = strict
        self._progress = progress
        self._layout_at_start = root.layout_file.data

    def view_of(self, path: str) -> Backend:
        """For a caller that reads the root inventory first, and wants it read only once."""
        return listed(self._backend, path)

    def examine_in_place(
        self, path: str, expected_id: str | None = None, view: Backend | None = None
    ) -> Examination:
        root = self._root
        pipeline = Pipeline(root.jobs, self._progress) if self._fixity else None
        found = examine(view or self._backend, path, pipeline)
        report = Report(root.spec)
        is_rewriting = any(finding.path == REWRITE_FOLDER for finding in found.findings)
        if is_rewriting or (not passes(found.findings) and has_work_files(root.backend, path)):
            report.note("unfinished-write", "a write is running, or needs 'recover'", ".")
        object_id = found.id or read_id(root.backend, path) or expected_id
        if found.spec and found.spec > root.spec:
            root.refresh()  # it may have been upgraded since it was opened
        if found.spec and found.spec > root.spec:
            report.add("E081", f"the object is OCFL {found.spec}, in a root of {root.spec}", ".")
        if expected_id is not None and object_id != expected_id:
            report.add("E083", f"this is the place for {expected_id!r}, not {object_id!r}", ".")
        elif object_id and not self._is_in_place(object_id, path):
            report.add("E083", f"the root's layout does not put {object_id!r} here", ".")
            if twin := self._rightful_holder(object_id):
                report.add("E037", f"{twin} has the same id, {object_id!r}", ".")
        return found._replace(
            id=expected_id or object_id, findings=found.findings + report.findings
        )

    def examine_at_one_look(self, path: str) -> Examination:
        view = self._backend.at_one_look(path) if self._fixity else None
        return self.examine_in_place(path, view=view)

    def _is_in_place(self, object_id: str, path: str) -> bool:
        layout_file = self._root.layout_file
        if layout_file.layout is None or (layout_file.migrating and layout_file.previous is None):
            return True
        for layout in filter(None, (layout_file.layout, layout_file.previous)):
            with suppress(LayoutError):
                if self._root.mapped(layout, object_id) == path:
                    return True
        return self._root.refresh() and self._is_in_place(object_id, path)

    def _rightful_holder(self, object_id: str) -> str | None:
        """The identifier's own path, if the object there has that identifier."""
        with suppress(RefusedError):
            path = self._root.locate(object_id)
            if path and read_id(self._root.backend, path) == object_id:
                return path
        return None

    def _verdict(self, path: str, object_id: str | None, setbacks: Setbacks) -> Validation | None:
        """None if the object is gone, or the storage failed before anything was found wrong."""
        try:
            found = self.examine_in_place(path, object_id)
        except StorageError as error:
            setbacks.add(path, error)
            return None
        if object_id is None and not passes(found.findings) and self._was_purged(path):
            return None
        for name, failure in found.unread.errors.items():
            setbacks.add(f"{path}/{name}", failure)
        if found.unread.errors and passes(found.findings):
            return None
        return Validation(found.id, path, passes(found.findings, self._strict), found.findings)

    def _was_purged(self, path: str) -> bool:
        """Whether it is gone since the walk. One that a migration moved must not go unchecked."""
        root = self._root
        if any(root.backend.entries(path)):
            return False
        root.refresh()
        return root.layout_file.data == self._layout_at_start and not root.layout_file.migrating

    def _place_of(self, object_id: str) -> str:
        root = self._root
        for _ in range(MOST_LOOKS):
            path = root.locate(object_id) or ""
            names = {entry.path for entry in root.backend.entries(path)} if path else set()
            if names and not (all(map(is_object_folder, names)) and is_claimed(root.backend, path)):
                return path
            if not root.refresh():
                raise root.not_found(object_id)
        raise root.keeps_moving(object_id)

    def named(self, object_ids: Iterable[str]) -> Iterator[Validation]:
        setbacks = Setbacks()
        for object_id in object_ids:
            try:
                path = self._place_of(object_id)
            except (ObjectNotFoundError, StorageError) as error:
                setbacks.add(object_id, error)
                continue
            if verdict := self._verdict(path, object_id, setbacks):
                yield verdict
        setbacks.raise_any()

    def _verdicts(self, paths: Iterator[str], setbacks: Setbacks) -> Iterator[Validation | None]:
        """Many small objects on a disk keep Python busy, so they go to other processes."""
        root = self._root

        def alone(path: str) -> Validation | None:
            return self._verdict(path, None, setbacks)

        if not root.backend.on_disk or root.jobs == 1 or not can_start_workers():
            yield from ordered_map(alone, paths, root.reading_threads)
            return
        if len(first := list(islice(paths, _MANY_OBJECTS))) < _MANY_OBJECTS:
            yield from map(alone, first)
            return
        settings = (self._fixity, self._strict, self._backend.skips_cache)
        task = partial(_plainly_valid, root.backend.location, _layout_seen(root), *settings)
        counter = Pipeline(1, self._progress)
        for path, found in map_in_workers(task, chain(first, paths), root.jobs):
            if found is None:
                yield alone(path)
                continue
            verdict, bytes_read = found
            counter.expect([bytes_read])
            counter.count(bytes_read)
            yield verdict

    def whole_root(self) -> Iterator[Validation]:
        """Each object, and last the root, which is valid only if they all are."""
        root = self._root
        root.refresh()
        report, setbacks = Report(), Setbacks()
        check_top(root, self._backend, report)
        if root.layout_file.data and not root.layout_file.layout:
            message = f"{root.layout_file.problem}, so objects' places were not checked"
            report.note("unknown-layout", message, LAYOUT_FILE)
        if root.layout_file.migrating:
            report.add("W014", "a migration is unfinished, so two layouts are in use", LAYOUT_FILE)
        places: dict[str, str] = {}
        depths = set()
        invalid = cold = 0
        paths = counted("Validating", root.object_paths(setbacks, report), ahead=True)
        for result in filter(None, self._verdicts(paths, setbacks)):
            depths.add("/" in result.path)
            invalid += not result.valid
            cold += any(finding.code == ARCHIVED for finding in result.findings)
            if any(finding.code == "E083" for finding in result.findings):
                report.add("W014", "this object does not follow the root's layout", result.path)
            # With a layout, a second copy shows as out of place, and needs no memory.
            if result.id and not root.layout_file.layout:
                first = places.setdefault(result.id, result.path)
                if first != result.path:
                    report.add("E037 E083", f"{first} has the same id, {result.id!r}", result.path)
            yield result
        setbacks.raise_any("; everything else was checked")
        root.refresh()  # its disk may have gone meanwhile, and its objects with it
        if len(depths) > 1:
            report.add("W015", "some objects are directly in the root, and some are not", ".")
        if invalid:
            report.note("invalid-objects", f"{invalid} of the root's objects are invalid", ".")
        if cold:
            report.note(ARCHIVED, f"{cold} of the root's objects have archived files, unread", ".")
        valid = not invalid and passes(report.findings, self._strict)
        yield Validation(None, "", valid, report.findings)


class _LargeError(Exception):
    """Threads serve such an object better, and can show its progress."""


def _stop_if_large(done: int, total: int | None) -> None:
    check_interrupted()
    if total and total > _MOST_BYTES_IN_WORKER:
        raise _LargeError


def _layout_seen(root: Root) -> object:
    """A worker may be unable to load a layout that its host has, and would then check no place."""
    return root.layout_file.data, root.layout_file.config, root.layout_file.layout is None


@lru_cache(1)
def _opened_in_worker(location: str) -> Root:
    """Opening a root lists its top, which may have thousands of folders."""
    return Root(open_backend(location), 1, declared=False)


def _plainly_valid(
    location: str, layout: object, fixity: bool, strict: bool, uncached: bool, paths: list[str]
) -> list[tuple[Validation, int] | None]:
    """This runs in a worker. A verdict comes with the bytes read; anything unusual gives None."""
    root = _opened_in_worker(location)
    root.refresh()
    if _layout_seen(root) != layout:
        return [None for _ in paths]
    validator = Validator(
        root, fixity=fixity, strict=strict, progress=_stop_if_large, uncached=uncached
    )

    def verdict(path: str) -> tuple[Validation, int] | None:
        with suppress(_LargeError, OcflStoreError):
            found = validator.examine_at_one_look(path)
            if passes(found.findings) and not found.unread.errors:
                is_valid = passes(found.findings, strict)
                return Validation(found.id, path, is_valid, found.findings), found.bytes_read
        return None

    return [verdict(path) for path in paths]
