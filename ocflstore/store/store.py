"""`Store`, the library's front door.

Each method imports the folder that does its work, which keeps a quick command such as `path` quick.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Literal, Self

from ocflstore_layouts import Layout

from ..backends.locate import Deposited, Location, Place, open_backend
from ..backends.lone_object import LoneObject, is_object
from ..backends.options import S3Options
from ..deposit.options import ANY_REVISION, EditOptions, PutOptions
from ..model.changes import Change, compare
from ..model.digests import choose_algorithm, digest_of
from ..model.errors import MissingFileError, RootNotFoundError, UsageError
from ..model.file_facts import FACTS_FILE, encode_facts, fitting
from ..model.inventory import SPECS
from ..model.keywords import takes
from ..model.mistakes import naming_mistakes
from ..model.paths import as_list
from ..model.removal import Author
from ..model.types import (
    BagitVersion,
    Format,
    Json,
    KindChoice,
    PackageKind,
    Progress,
    Spec,
    Symlinks,
    Tier,
    Writable,
)
from ..model.versions import Metadata, Moment
from ..root.context import Context
from ..root.layout_file import make_layout, settings_of
from ..root.root import Root

if TYPE_CHECKING:
    import os
    from datetime import datetime

    from ..catalogue.answers import (
        ChangePage,
        FormatSurvey,
        FoundFile,
        LoggedVersion,
        ObjectSummary,
    )
    from ..custody.results import Hold, Release, RewriteResult
    from ..deposit.edit import Edit
    from ..deposit.uploads.upload import Upload
    from ..model.findings import Finding
    from ..model.results import (
        DiscardResult,
        GetResult,
        PurgeResult,
        PutResult,
        Recovery,
        ThawResult,
    )
    from ..model.types import Concurrency
    from ..validation.report import Validation
    from .descriptions import PackageCheck, RootInfo
    from .stored import StoredObject


def checked_jobs(jobs: int | None) -> int | None:
    if jobs is not None and jobs < 1:
        raise UsageError("jobs must be at least 1")
    return jobs


def _place_of(location: Location, s3: S3Options | None) -> tuple[Location, S3Options | None]:
    """A named root's settings are its own: sources and destinations on S3 keep to `s3`."""
    if isinstance(location, str) and location.startswith("@"):
        from .named_roots import resolve

        return resolve(location, s3)[:2]
    return location, s3


def _name(location: Location, place: Location) -> str | None:
    return None if place is location else str(location)


@naming_mistakes
class Store:
    """An OCFL storage root. One instance may be shared by threads."""

    def __init__(self, context: Context) -> None:
        if not isinstance(context, Context):
            raise UsageError("use Store.open or Store.create")
        self._context = context
        self._root = context.root

    @classmethod
    def open(
        cls,
        location: Place,
        *,
        s3: S3Options | None = None,
        jobs: int | None = None,
        allow_undeclared: bool = False,
    ) -> Self:
        """Open a folder, the URL of a bucket or of PyFilesystem2, `@name`, an `FS` or a `Backend`.

        An object's own folder opens as a root of that one object, which can only be read.
        With `allow_undeclared`, a root that has lost its declaration opens, for `recover`.
        """
        place, options = _place_of(location, s3)
        try:
            backend = open_backend(place, options)
        except MissingFileError as error:
            raise RootNotFoundError(f"there is no OCFL storage root: {error}") from error
        workers = checked_jobs(jobs) or backend.default_jobs()
        try:
            root = Root(backend, workers, declared=not allow_undeclared)
        except RootNotFoundError:
            if not is_object(backend):
                raise
            root = Root(LoneObject(backend), workers)
        return cls(Context(root, s3, jobs, backend is not location, _name(location, place)))

    @classmethod
    def create(
        cls,
        location: Place,
        *,
        layout: str | Layout = "pairtree",
        layout_options: Mapping[str, Json] | None = None,
        spec: Spec = "1.1",
        exist_ok: bool = False,
        journal: bool = True,
        s3: S3Options | None = None,
        jobs: int | None = None,
    ) -> Self:
        """Make a root in a new or empty place. With `exist_ok`, open one that is there."""
        from ..upkeep.initialise import initialise

        if spec not in SPECS:
            raise UsageError(f"the OCFL version must be one of {', '.join(SPECS)}, not {spec!r}")
        chosen = make_layout(layout, layout_options, spec)
        place, options = _place_of(location, s3)
        backend = open_backend(place, options, create=True)
        workers = checked_jobs(jobs) or backend.default_jobs()
        backend.allow_parallel_calls(workers)
        initialise(backend, chosen, spec, exist_ok, journal)
        root = Root(backend, workers)
        return cls(Context(root, s3, jobs, backend is not location, _name(location, place)))

    def close(self) -> None:
        """Needed only for a root opened from a PyFilesystem2 URL."""
        if self._context.owns_backend:
            self._root.backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Store {self._root.backend.location}>"

    def __iter__(self) -> Iterator[str]:
        return self._root.identifiers()

    def __contains__(self, object_id: object) -> bool:
        return isinstance(object_id, str) and bool(object_id) and self._root.has(object_id)

    def ids(
        self, prefix: str = "", after: str | None = None, limit: int | None = None
    ) -> list[str]:
        """A page of identifiers, in the layout's order. Give its last one as the next `after`."""
        from ..root.paging import page_of_ids

        return page_of_ids(self._root, prefix, after, limit)

    def path(self, id: str) -> str:
        """Where the object is or would be, below the root."""
        self._root.refresh()
        if (path := self._root.locate(id)) is None:
            raise self._root.no_object(id)
        return path

    def info(self, *, probe: bool = False) -> RootInfo:
        """With `probe`, try with scratch files what the storage lacks."""
        from .descriptions import RootInfo

        self._root.refresh()
        concurrency: Concurrency | None = None
        findings: tuple[Finding, ...] = ()
        if probe:
            from ..commit import probing

            concurrency, findings = probing.probe(self._root.backend)
        layout_file = self._root.layout_file
        layout = layout_file.layout
        return RootInfo(
            root=self._root.backend.location,
            spec=self._root.spec,
            layout=layout.name if layout else None,
            layout_options=settings_of(layout) if layout else {},
            layout_problem=layout_file.problem or self._root.contradiction(),
            migrating=layout_file.migrating,
            concurrency=concurrency,
            findings=findings,
        )

    def object(self, id: str, *, draft: bool = True) -> StoredObject:
        """The object as it is now. Later versions do not change what this returns.

        Asking again is cheap: the inventory is read anew only if the storage shows a change.
        With `draft=False`, the head is the last committed version, whatever a draft has.
        """
        from ..root.open_object import OpenObject
        from .stored import StoredObject

        return StoredObject(OpenObject(self._root, id, is_wary=False, with_draft=draft))

    def find(
        self,
        glob: str | None = None,
        *,
        id: str | None = None,
        digest: str | None = None,
        like: str | os.PathLike[str] | None = None,
        larger: int | None = None,
        since: Moment | None = None,
        all_versions: bool = False,
        format: str | None = None,
        misnamed: bool = False,
        cached: bool = False,
    ) -> Iterator[FoundFile]:
        """The files that meet every criterion. With `cached`, the root is not looked at first.

        `format` is a PUID, a MIME type or `unknown`. A `misnamed` file's extension misleads.
        """
        from ..catalogue.formats.survey import find
        from ..catalogue.questions import Criteria

        criteria = Criteria(glob, id, digest, like, larger, since, all_versions)
        return find(self._root, criteria, format, misnamed, cached)

    def formats(
        self,
        id: str | None = None,
        *,
        max_time: float | None = None,
        max_bytes: int | None = None,
        cached: bool = False,
    ) -> FormatSurvey:
        """The heads' files by format. Unless `cached`, those that are new are identified first.

        No file is begun after `max_time` seconds, or beyond `max_bytes`. The next call goes on.
        """
        from ..catalogue.formats.identifying import Budget
        from ..catalogue.formats.survey import survey

        return survey(self._root, id, Budget(max_time, max_bytes), cached)

    def summaries(self, *, cached: bool = False) -> Iterator[ObjectSummary]:
        """Each object with its head and its size, sorted by identifier."""
        from ..catalogue.questions import summaries

        return summaries(self._root, cached)

    def log(self, since: Moment, *, cached: bool = False) -> Iterator[LoggedVersion]:
        """The versions of all objects that were created since that moment, oldest first."""
        from ..catalogue.questions import log

        return log(self._root, since, cached)

    def changes(
        self, after: str | None = None, limit: int = 500, *, cached: bool = False
    ) -> ChangePage:
        """The objects that were created, updated, removed or renamed since the cursor `after`.

        Each change is given at least once. A page with fewer than `limit` is the last for now.
        """
        from ..catalogue.feed import changes

        return changes(self._root, after, limit, cached)

    @takes(PutOptions)
    def put(self, options: PutOptions) -> PutResult:
        """Store a folder, file, URL, bytes, binary stream or upload as the object's next version.

        A list of files stands for the containers of one divided package. With `draft`, the
        object's draft changes instead. With `retries`, a conflict is met by trying again.
        `checksums` is the sender's list, or "auto" for whatever lists came with the source.
        """
        from ..deposit.put import put

        return put(self._context, options)

    def upload(self, token: str | None = None) -> Upload:
        """Begin a file that arrives in pieces, or go on with the one that has this `token`."""
        from ..deposit.uploads.upload import Upload

        return Upload(self._root, token)

    def get(
        self,
        id: str,
        dest: Place | Writable,
        *,
        version: str | int | None = None,
        at: Moment | None = None,
        paths: Iterable[str] = (),
        overwrite: bool = False,
        format: Format | None = None,
        kind: PackageKind | Literal["plain"] | None = None,
        exclude: Iterable[str] = (),
        raw: bool = False,
        split: int | None = None,
        since: str | int | None = None,
        children: bool = False,
        numbered: bool = False,
        bagit_version: BagitVersion | None = None,
        safe_names: bool = False,
        strict: bool = False,
        progress: Progress | None = None,
    ) -> GetResult:
        """Write a version to a folder, or as a `tar` or `zip` to a file or a binary stream.

        `at` chooses the version that was the head at that time, or at the end of that day.
        With `kind`, deliver the package of that kind that the version holds. With `raw`, what
        `preserve` has kept is not restored, and its file is delivered like any other. With
        `safe_names`, names that Windows or macOS cannot hold are changed, and reported. With
        `strict`, an urgent warning, such as that of a missing child, is a failure.

        For `eark`, `split` gives parts of at most that many bytes, `since` the difference from
        that version, and `children` all descendants too. `numbered` puts `_vN` into the name.
        """
        from ..delivery.get import get, get_as_of
        from ..delivery.options import GetOptions

        options = GetOptions(
            version=version,
            paths=paths,
            overwrite=overwrite,
            format=format,
            kind=kind,
            s3=self._context.s3,
            exclude=exclude,
            raw=raw,
            split=split,
            since=since,
            children=children,
            numbered=numbered,
            bagit_version=bagit_version,
            safe_names=safe_names,
            strict=strict,
        )
        pipeline = self._context.pipeline(progress, dest)
        if at is not None:
            return get_as_of(self._root, id, dest, at, options, pipeline)
        return get(self._root, id, dest, options, pipeline)

    def check(
        self,
        id: str,
        *,
        version: str | int | None = None,
        kind: KindChoice = "auto",
        strict: bool = False,
        profile: str | os.PathLike[str] | None = None,
        allow_remote: bool = False,
        progress: Progress | None = None,
    ) -> PackageCheck:
        """Check the packages that a version holds, unpacked or as archives."""
        from ..packages.policy import make_policy
        from ..packages.registry import AUTO, PLAIN, choose_kind
        from ..root.open_object import OpenObject
        from .checking import check_version

        chosen = choose_kind(kind, AUTO, PLAIN)
        opened = OpenObject(self._root, id, version)
        earlier = opened.before(version)
        previous = opened.tree(earlier).without_facts() if earlier else None
        return check_version(
            opened.tree(version).without_facts(),
            previous,
            chosen,
            strict,
            make_policy(profile, allow_remote),
            self._context.pipeline(progress),
        )

    @takes(EditOptions)
    def edit(self, options: EditOptions) -> Edit:
        """Changes made in the `with` block become one version, or join the `draft`, when it ends.

        With `reseal`, the manifests of the object's bags follow the changes.
        """
        from ..deposit.edit import Edit

        return Edit(self._root, options)

    def commit(
        self,
        id: str,
        *,
        message: str | None = None,
        user: str | None = None,
        address: str | None = None,
        created: str | datetime | None = None,
        expect_head: str | int | None = None,
        expect_revision: str | None = ANY_REVISION,
        verify: bool | None = None,
        progress: Progress | None = None,
    ) -> PutResult:
        """Make the object's draft its next version. If it has none, nothing is `changed`."""
        from ..upkeep.drafts import commit

        metadata = Metadata(message, user, address, created)
        pipeline = self._context.pipeline(progress)
        return commit(self._root, id, metadata, expect_head, expect_revision, verify, pipeline)

    def discard(
        self, id: str, *, expect_revision: str | None = ANY_REVISION, dry_run: bool = False
    ) -> DiscardResult:
        """Delete the object's draft, with the files that only it has."""
        from ..upkeep.drafts import discard

        return discard(self._root, id, expect_revision, dry_run)

    def diff(
        self,
        id: str,
        first: str | int | None = None,
        second: str | int | None = None,
        *,
        source: Deposited | None = None,
        exclude: Iterable[str] = (),
        symlinks: Symlinks = "refuse",
        unpack: bool = False,
    ) -> list[Change]:
        """As `StoredObject.diff`; or with `source`, from `first` or the head to that source."""
        from ..transfer.trees.sources import Listing, open_source

        stored = look_at_object(self, id)
        if source is None:
            return stored.diff(first, second)
        if second is not None:
            raise UsageError("a source is compared with one version, not two")
        before = stored.files(first)
        algorithm = stored.digest_algorithm
        is_preserved = FACTS_FILE in before
        listing = Listing(None, exclude, symlinks, unpack, self._context.s3, preserve=is_preserved)
        with open_source(source, listing) as opened:
            wanted = dict.fromkeys(opened.tree.files, (algorithm,))
            found = self._context.pipeline(None, source).digest_tree(opened.tree, wanted)
        after = {path: digests[algorithm] for path, digests in found.items()}
        if is_preserved and (facts := fitting(opened.tree.facts, after.keys())):
            after[FACTS_FILE] = digest_of(algorithm, encode_facts(facts))
        return compare(before, after)

    def validate(
        self,
        ids: Iterable[str] | None = None,
        *,
        fixity: bool = True,
        strict: bool = False,
        uncached: bool = False,
        progress: Progress | None = None,
    ) -> Iterator[Validation]:
        """Lazily, a verdict for each object named; or for all, and then for the root."""
        from ..root.validate import Validator

        validator = Validator(
            self._root, fixity=fixity, strict=strict, progress=progress, uncached=uncached
        )
        return validator.whole_root() if ids is None else validator.named(as_list(ids))

    def recover(
        self,
        ids: Iterable[str] | None = None,
        *,
        force: bool = False,
        dry_run: bool = False,
        uploads_after: float | None = None,
    ) -> list[Recovery]:
        """Finish or remove interrupted writes; return what was done and what needs a person.

        Without `ids`, an upload goes once it has been idle for `uploads_after` seconds, or a week.
        """
        from ..custody.traces import clean_after_deaths
        from ..upkeep.recovery import recover

        names = listed(ids)
        results = list(recover(self._root, names, force, dry_run, uploads_after))
        return results if dry_run else [*results, *clean_after_deaths(self._root, names)]

    def purge(
        self,
        id: str,
        *,
        reason: str | None = None,
        user: str | None = None,
        address: str | None = None,
        dry_run: bool = False,
        state: str | os.PathLike[str] | None = None,
        cache: str | os.PathLike[str] | None = None,
    ) -> PurgeResult:
        """Delete an object and all its versions. With a `reason`, `ingest` keeps it down.

        `state` and `cache` are as for `erase`.
        """
        from ..custody.purge import purge
        from .custody import concluded

        result = purge(self._root, id, Author(reason, user, address), dry_run)
        if not (reason or state or cache):
            return result
        return concluded(self._context, result, dry_run, state, cache)

    def erase(
        self,
        id: str,
        paths: Iterable[str],
        *,
        reason: str | None = None,
        user: str | None = None,
        address: str | None = None,
        dry_run: bool = False,
        state: str | os.PathLike[str] | None = None,
        cache: str | os.PathLike[str] | None = None,
    ) -> RewriteResult:
        """Remove files or folders from every version, with all files that have the same bytes.

        `state` and `cache` are the audit's history and the ingest cache, if not the usual ones.
        """
        from ..custody.erase import erase
        from .custody import concluded

        author = Author(reason, user, address)
        pipeline = self._context.pipeline(None)
        result = erase(self._root, id, listed(paths) or (), author, dry_run, pipeline)
        return concluded(self._context, result, dry_run, state, cache)

    def rollback(
        self,
        id: str,
        version: str | int,
        *,
        reason: str | None = None,
        user: str | None = None,
        address: str | None = None,
        dry_run: bool = False,
    ) -> RewriteResult:
        """Drop the versions after `version`, with the content that only they have."""
        from ..custody.correct import rollback

        author = Author(reason, user, address)
        return rollback(self._root, id, version, author, dry_run, self._context.pipeline(None))

    def rename(
        self,
        id: str,
        new_id: str,
        *,
        reason: str | None = None,
        user: str | None = None,
        address: str | None = None,
        dry_run: bool = False,
    ) -> RewriteResult:
        """Give an object, with its whole history, another identifier."""
        from ..custody.correct import rename

        return rename(self._root, id, new_id, Author(reason, user, address), dry_run)

    def hold(
        self,
        ids: Iterable[str],
        *,
        reason: str,
        until: Moment | None = None,
        user: str | None = None,
        address: str | None = None,
    ) -> list[Hold]:
        """Keep objects from `purge`, `erase` and `rollback`, until a release or that moment."""
        from ..custody.holds import place
        from .custody import with_replicas_named

        holds = place(self._root, as_list(ids), Author(reason, user, address), until)
        return with_replicas_named(self._context, holds)

    def release(
        self,
        ids: Iterable[str],
        *,
        reason: str,
        keys: Iterable[str] = (),
        user: str | None = None,
        address: str | None = None,
    ) -> list[Release]:
        """End all holds on these objects, or only those with these `keys`."""
        from ..custody.holds import release

        return release(self._root, as_list(ids), Author(reason, user, address), as_list(keys))

    def holds(self, ids: Iterable[str] | None = None) -> Iterator[Hold]:
        """The holds in force, on all objects or on these, sorted by identifier."""
        from ..custody.holds import listing

        return listing(self._root, listed(ids))

    def thaw(
        self,
        id: str,
        *,
        version: str | int | None = None,
        days: int = 7,
        tier: Tier = "Standard",
    ) -> ThawResult:
        """Ask for an object's archived files, or one version's, and count those that are ready."""
        from ..upkeep.thaw import thaw

        return thaw(self._root, id, version, days, tier)

    def upgrade(
        self,
        ids: Iterable[str] | None = None,
        *,
        message: str | None = None,
        user: str | None = None,
        address: str | None = None,
        created: str | datetime | None = None,
        root_only: bool = False,
        digest: Literal["sha512"] | None = None,
        dry_run: bool = False,
        journal: bool = False,
        state: str | os.PathLike[str] | None = None,
    ) -> list[PutResult]:
        """Bring the root, and the objects named or all, to OCFL 1.1 and perhaps to sha512.

        With `journal`, only give the root a journal, with what the file `state` knows of it.
        """
        from ..upkeep.upgrade import upgrade

        if journal:
            from ..catalogue.history.starting import start_journal
            from ..upkeep.recovery import tidy_up

            if ids is not None or digest:
                raise UsageError("giving the root a journal takes neither ids nor a digest")
            start_journal(self._root, state, dry_run)
            if not dry_run:
                tidy_up(self._root)  # A run that was killed may have left its work folder.
            return []
        if state:
            raise UsageError("a state file is only for giving the root a journal")
        if root_only and (ids is not None or digest):
            raise UsageError("an upgrade of only the root takes neither ids nor a digest")
        algorithm = choose_algorithm(digest, ("sha512",)) if digest else None
        metadata = Metadata(message, user, address, created)
        names = [] if root_only else listed(ids)
        return list(upgrade(self._root, names, metadata, algorithm, dry_run))


def context_of(store: Store) -> Context:
    """For the jobs and the command line, which need more than the public methods."""
    return store._context  # noqa: SLF001 (the one seam, beside its class)


def look_at_object(store: Store, id: str, version: str | int | None = None) -> StoredObject:
    """Like `Store.object`, but it may cost a further request on S3; see `OpenObject`."""
    from ..root.open_object import OpenObject
    from .stored import StoredObject

    return StoredObject(OpenObject(context_of(store).root, id, version))


def listed(ids: Iterable[str] | None) -> list[str] | None:
    return None if ids is None else as_list(ids)
