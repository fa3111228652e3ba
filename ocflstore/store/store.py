"""`Store`, the library's front door.

Each method imports what it needs, which keeps a quick command such as `path` quick.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

from ocflstore_layouts import Layout

from ..backends.base import MissingFileError
from ..backends.locate import Location, open_backend
from ..backends.s3.options import S3Options
from ..model.errors import (
    LayoutError,
    ObjectNotFoundError,
    PathNotFoundError,
    RootNotFoundError,
    UsageError,
)
from ..model.inventory import SPECS
from ..model.versions import Metadata
from .layout_file import make_layout, settings_of
from .root import Root

if TYPE_CHECKING:
    from datetime import datetime

    from ..backends.base import Backend
    from ..model.changes import Change
    from ..transfer.pipeline import Pipeline, Progress
    from ..transfer.sources import Source
    from ..validation.report import Validation
    from .edit import Edit
    from .results import GetResult, PutResult, Recovery, RootInfo
    from .stored import StoredObject


def _jobs_for(backend: Backend, jobs: int | None) -> int:
    if jobs is not None and jobs < 1:
        raise UsageError("jobs must be at least 1")
    return jobs or backend.default_jobs()


class Store:
    """An OCFL storage root. One instance may be shared by threads."""

    def __init__(self, root: Root, s3: S3Options | None, jobs: int | None, owned: bool) -> None:
        """Use `Store.open` or `Store.create`."""
        self._root = root
        self._s3 = s3
        self._jobs = jobs
        self._owned = owned

    @classmethod
    def open(
        cls, location: Location, *, s3: S3Options | None = None, jobs: int | None = None
    ) -> Self:
        """Open a folder, an `s3://` or PyFilesystem2 URL, an `fs.base.FS` or a `Backend`."""
        return cls._open(location, s3, jobs, declared=True)

    @classmethod
    def _open(
        cls, location: Location, s3: S3Options | None, jobs: int | None, declared: bool
    ) -> Self:
        try:
            backend = open_backend(location, s3)
        except MissingFileError as error:
            raise RootNotFoundError(f"there is no OCFL storage root: {error}") from error
        root = Root(backend, _jobs_for(backend, jobs), declared=declared)
        return cls(root, s3, jobs, backend is not location)

    @classmethod
    def create(
        cls,
        location: Location,
        *,
        layout: str | Layout = "pairtree",
        layout_options: Mapping[str, Any] | None = None,
        spec: str = "1.1",
        exist_ok: bool = False,
        s3: S3Options | None = None,
        jobs: int | None = None,
    ) -> Self:
        """Make a root in a new or empty place. With `exist_ok`, open one that is there."""
        from .initialise import initialise

        if spec not in SPECS:
            raise UsageError(f"the OCFL version must be one of {', '.join(SPECS)}, not {spec!r}")
        chosen = make_layout(layout, layout_options, spec)
        backend = open_backend(location, s3, create=True)
        workers = _jobs_for(backend, jobs)
        initialise(backend, chosen, spec, exist_ok)
        return cls(Root(backend, workers), s3, jobs, backend is not location)

    def close(self) -> None:
        """Needed only for a root opened from a PyFilesystem2 URL."""
        if self._owned:
            self._root.backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Store {self._root.backend.location}>"

    def __iter__(self) -> Iterator[str]:
        return self._root.identifiers()

    def __contains__(self, object_id: Any) -> bool:
        if not isinstance(object_id, str) or not object_id:
            return False
        try:
            self._root.read(object_id)
        except (ObjectNotFoundError, LayoutError):
            return False
        return True

    def _pipeline(self, progress: Progress | None, *others: Location) -> Pipeline:
        from ..transfer.pipeline import Pipeline

        on_s3 = any(isinstance(other, str) and other.startswith("s3://") for other in others)
        return Pipeline(self._jobs or max(self._root.jobs, 16 if on_s3 else 1), progress)

    def path(self, id: str) -> str:
        """Where the object is or would be, below the root."""
        if (path := self._root.locate(id)) is None:
            raise self._root.no_object(id)
        return path

    def info(self) -> RootInfo:
        from .results import RootInfo

        _, layout, problem, migrating, _ = self._root.arrangement
        return RootInfo(
            root=self._root.backend.location,
            spec=self._root.spec,
            layout=layout.name if layout else None,
            layout_options=settings_of(layout) if layout else {},
            layout_problem=problem or None,
            migrating=migrating,
        )

    def object(self, id: str) -> StoredObject:
        """The object as it is now. Later versions do not change what this returns."""
        from .stored import StoredObject

        return StoredObject(self._root, id)

    def put(
        self,
        source: Source,
        id: str | None = None,
        *,
        message: str | None = None,
        user: str | None = None,
        address: str | None = None,
        created: str | datetime | None = None,
        merge: bool = False,
        prefix: str | None = None,
        name: str | None = None,
        expect_head: str | int | None = None,
        fixity: Iterable[str] = (),
        digest: str = "sha512",
        exclude: Iterable[str] = (),
        symlinks: str = "refuse",
        allow_empty: bool = False,
        dry_run: bool = False,
        unpack: bool = False,
        progress: Progress | None = None,
    ) -> PutResult:
        """Store a folder, file, URL, bytes or binary stream as the object's next version."""
        from ..transfer.sources import SourceOptions, open_source
        from .put import PutOptions, put

        options = PutOptions(
            metadata=Metadata(message, user, address, created),
            merge=merge,
            prefix=(prefix or "").rstrip("/") or (prefix or ""),
            expect_head=expect_head,
            fixity=fixity,
            digest=digest,
            allow_empty=allow_empty,
            dry_run=dry_run,
        )
        reading = SourceOptions(name, exclude, symlinks, unpack, self._s3, self._root.backend)
        with open_source(source, reading) as opened:
            return put(self._root, opened, id, options, self._pipeline(progress, source))

    def get(
        self,
        id: str,
        dest: Any,
        *,
        version: str | int | None = None,
        paths: Iterable[str] = (),
        overwrite: bool = False,
        format: str | None = None,
        progress: Progress | None = None,
    ) -> GetResult:
        """Write a version to a folder, or as a `tar` or `zip` to a file or a binary stream."""
        from ..model.paths import matcher
        from .export import FORMATS, Delivery, Exporter
        from .results import GetResult
        from .version_tree import VersionTree

        format = format or ("tar" if hasattr(dest, "write") else "dir")
        if format not in FORMATS or (format == "dir" and hasattr(dest, "write")):
            raise UsageError("the format must be dir, tar or zip, and a stream cannot take dir")
        stored = self.object(id)
        version = stored._inventory.resolve(version)
        tree = stored._tree(version)
        if patterns := [paths] if isinstance(paths, str) else list(paths):
            for pattern in patterns:
                if not any(map(matcher([pattern]), tree.state)):
                    raise PathNotFoundError(f"nothing in {version} of {id!r} matches {pattern!r}")
            wanted = matcher(patterns)
            tree = VersionTree(tree.content, {p: d for p, d in tree.state.items() if wanted(p)})
        delivery = Delivery(tree, stored._inventory.info(version).created)
        exporter = Exporter(delivery, self._pipeline(progress, dest), self._s3, overwrite)
        if format == "dir":
            exporter.to_folder(dest)
        else:
            exporter.to_archive(dest, format)
        return GetResult(
            id=id, version=version, files=len(tree.files), bytes=sum(tree.files.values())
        )

    def edit(
        self,
        id: str,
        *,
        message: str | None = None,
        user: str | None = None,
        address: str | None = None,
        created: str | datetime | None = None,
        expect_head: str | int | None = None,
        fixity: Iterable[str] = (),
        create: bool = True,
    ) -> Edit:
        """Changes made in the `with` block become one version when it ends."""
        from .edit import Edit
        from .put import fixity_algorithms

        metadata = Metadata(message, user, address, created)
        return Edit(self._root, id, metadata, expect_head, fixity_algorithms(fixity), create)

    def diff(
        self,
        id: str,
        first: str | int | None = None,
        second: str | int | None = None,
        *,
        source: Source = None,
        exclude: Iterable[str] = (),
        symlinks: str = "refuse",
        unpack: bool = False,
    ) -> list[Change]:
        """As `StoredObject.diff`; or with `source`, from `first` or the head to that source."""
        from ..model.changes import compare
        from ..transfer.sources import SourceOptions, open_source

        stored = self.object(id)
        if source is None:
            return stored.diff(first, second)
        if second is not None:
            raise UsageError("a source is compared with one version, not two")
        before, algorithm = stored._state(first), stored.digest_algorithm
        with open_source(
            source, SourceOptions(None, exclude, symlinks, unpack, self._s3)
        ) as opened:
            wanted = dict.fromkeys(opened.tree.files, (algorithm,))
            found = self._pipeline(None, source).digest_tree(opened.tree, wanted)
        return compare(before, {path: digests[algorithm] for path, digests in found.items()})

    def validate(
        self,
        ids: Iterable[str] | None = None,
        *,
        fixity: bool = True,
        strict: bool = False,
        progress: Progress | None = None,
    ) -> Iterator[Validation]:
        """Lazily, a verdict for each object named; or for all, and then for the root."""
        from .validate import Validator

        validator = Validator(self._root, fixity=fixity, strict=strict, progress=progress)
        return validator.whole_root() if ids is None else validator.named(_listed(ids) or ())

    def recover(self, ids: Iterable[str] | None = None, *, force: bool = False) -> list[Recovery]:
        """Finish or remove interrupted writes; return what was done and what needs a person."""
        from .recovery import recover

        return list(recover(self._root, _listed(ids), force))

    def purge(self, id: str) -> None:
        """Delete an object and all its versions, for good."""
        from .maintenance import purge

        purge(self._root, id)

    def upgrade(
        self,
        ids: Iterable[str] | None = None,
        *,
        message: str | None = None,
        user: str | None = None,
        address: str | None = None,
        created: str | datetime | None = None,
    ) -> list[PutResult]:
        """Bring the root, and the objects named or all, to OCFL 1.1."""
        from .maintenance import upgrade

        return list(upgrade(self._root, _listed(ids), Metadata(message, user, address, created)))


def _listed(ids: Iterable[str] | None) -> list[str] | None:
    return None if ids is None else [ids] if isinstance(ids, str) else list(ids)


def validate_object(
    location: Location,
    *,
    fixity: bool = True,
    strict: bool = False,
    s3: S3Options | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Validate an object that need not be in a root."""
    from ..transfer.pipeline import Pipeline
    from .validate import validate_alone

    try:
        backend = open_backend(location, s3)
    except MissingFileError as error:
        raise ObjectNotFoundError(f"there is no such object: {error}") from error
    try:
        pipeline = Pipeline(_jobs_for(backend, jobs), progress) if fixity else None
        return validate_alone(backend, pipeline, strict)
    finally:
        if backend is not location:
            backend.close()
