"""Writing a version out: as a folder, a tar or a ZIP, with every digest verified."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ..backends.base import Backend
from ..backends.locate import as_local, is_local, open_backend
from ..backends.oserrors import is_closed_pipe, storage_error
from ..model.errors import (
    ConflictError,
    CorruptObjectError,
    MissingFileError,
    RefusedError,
    Setbacks,
    StorageError,
    UsageError,
)
from ..model.file_facts import NO_FACTS, FactsByPath
from ..model.findings import Finding, urgent
from ..model.paths import base_name, join, parent
from ..root.version_tree import VersionTree
from ..transfer.destination import Destination, deliver, refuse_writing_into
from ..transfer.pipeline import InBulk, Pipeline, is_small
from ..transfer.restoring import Restorer
from ..transfer.trees.tree import Tree
from .leftovers import about_leftovers
from .options import GetOptions

if TYPE_CHECKING:
    from ..transfer.packing import Packed
    from ..transfer.small_files import FileWorker

Write = Callable[[bytes], object]
_Damage = dict[str, CorruptObjectError]


class Deliverable(NamedTuple):
    """What is to be written: files under their delivered paths, and additions."""

    tree: Tree
    created: str
    generated: Mapping[str, bytes] = {}
    folders: Collection[str] = ()
    top_folder: str = ""
    """In an archive, everything lies in this folder."""
    mimetype: bytes | None = None
    """A ZIP file's first member."""
    verbatim: bool = False
    """True if the tree's one file is the archive itself, and is copied as it is."""
    facts: FactsByPath = NO_FACTS
    """These are keyed by delivered path. Every folder among them is also in `folders`."""
    packages: Mapping[str, str] = {}
    """The folders that are to be a package, each with the kind that was asked for."""


class _UnreadError(Exception):
    """A failure of the storage that was read, as opposed to the destination."""

    def __init__(self, cause: StorageError) -> None:
        self.cause = cause


def _reading(chunks: Callable[[str], Iterator[bytes]], path: str) -> Iterator[bytes]:
    try:
        yield from chunks(path)
    except StorageError as error:
        raise _UnreadError(error) from error


class Exporter:
    def __init__(
        self, delivery: Deliverable, root: Backend, pipeline: Pipeline, options: GetOptions
    ) -> None:
        self._delivery = delivery
        self._tree = delivery.tree
        self._root = root
        self._pipeline = pipeline
        self._options = options
        self.findings: list[Finding] = []

    @contextmanager
    def _opened(self, location: Any, paths: Collection[str]) -> Iterator[Backend]:
        place = as_local(location)
        try:
            backend = open_backend(place, self._options.s3, create=True)
        except MissingFileError as error:
            raise StorageError(str(error)) from error
        try:
            refuse_writing_into(self._root, backend, paths)
            yield backend
        finally:
            if backend is not location:
                backend.close()

    def _read_small(self, path: str) -> bytes:
        data = b"".join(_reading(self._tree.chunks, path))
        self._pipeline.count(len(data))
        return data

    def _copy(self, path: str, write: Write) -> None:
        tree = self._tree
        if is_small(tree.files[path]):
            write(self._read_small(path))
        elif isinstance(tree, VersionTree):  # hashed in the pipeline, beside the writing
            content, digest = tree.content, tree.state[path]
            algorithm = content.inventory.algorithm
            found = self._pipeline.digest(
                _reading(partial(content.chunks, digest), path), [algorithm], write
            )
            if found[algorithm] != digest:
                raise content.damaged(digest, path)
        else:
            self._pipeline.digest(_reading(tree.chunks, path), (), write)

    def to_folder(self, location: Any) -> None:
        """Damaged files are left out and reported, so that the sound ones can be had."""
        delivery, overwrite, strict = self._delivery, self._options.overwrite, self._options.strict
        facts, folders = delivery.facts, delivery.folders
        links = [path for path in facts if facts[path].kind == "link"]
        paths = [*self._tree.files, *delivery.generated, *links]
        with self._opened(location, [*paths, *folders]) as backend:
            restorer = Restorer(backend.on_disk, facts) if facts and backend.on_disk else None
            with deliver(
                backend, paths, overwrite=overwrite, folders=folders, restorer=restorer
            ) as destination:
                if overwrite:
                    self.findings += about_leftovers(backend, delivery.packages, {*paths, *folders})
                    fail_if_urgent(self.findings, strict)
                damage, unread = self._write_files(destination)
        if restorer:
            self.findings += restorer.findings
        _raise_for_left_out(damage, unread)
        fail_if_urgent(self.findings, strict, "the files were written, but not as recorded")

    def _write_files(self, destination: Destination) -> tuple[_Damage, Setbacks]:
        """Return the files that are damaged, and those that the storage did not give."""
        sizes = self._tree.files
        damage: _Damage = {}
        unread = Setbacks()

        def work(path: str) -> None:
            try:
                if is_small(sizes[path]):
                    destination.create(path, self._read_small(path))
                else:
                    with destination.writing(path, sizes[path]) as writer:
                        self._copy(path, writer.write)
            except CorruptObjectError as error:
                damage[path] = error
            except _UnreadError as error:
                unread.add(path, error.cause)

        self._pipeline.run(
            sizes,
            work,
            sequential=self._tree.sequential,
            remote=self._tree.remote or destination.remote,
            in_bulk=self._in_bulk(destination),
        )
        for path, data in self._delivery.generated.items():
            destination.create(path, data)
        return damage, unread

    def _in_bulk(self, destination: Destination) -> InBulk | None:
        tree, folder = self._tree, destination.on_disk
        if not (isinstance(tree, VersionTree) and self._root.on_disk and folder):
            return None
        name = tree.content.inventory.algorithm
        algorithms = (name,)

        def in_bulk(worker: "FileWorker", paths: list[str]) -> Collection[str]:
            place, state, sizes = tree.content.on_disk, tree.state, tree.files
            read = worker.read({p: ((place(state[p]), sizes[p], None), algorithms) for p in paths})
            sound = {path: path for path, digests in read.items() if digests[name] == state[path]}
            for path in worker.write(folder, sound):
                del sound[path]
            destination.written.extend(sound)
            return sound

        return in_bulk

    def to_stream(self, stream: Any, archive_format: str) -> None:
        try:
            self._pack(partial(_write_to_stream, stream), archive_format)
        except _UnreadError as error:
            raise error.cause from None

    @contextmanager
    def receiving(self, location: Any, names: list[str], advice: str = "") -> Iterator[Destination]:
        """Open a folder for archives. A disk gets all or none. `advice` is for a taken name."""
        with self._opened(location, names) as backend, ExitStack() as stack:
            try:
                destination = stack.enter_context(
                    deliver(backend, names, overwrite=self._options.overwrite, shared=True)
                )
            except ConflictError as error:
                raise ConflictError("; ".join(filter(None, (str(error), advice)))) from None
            yield destination

    def into(self, destination: Destination, name: str, archive_format: str) -> None:
        try:
            with destination.writing(name, None) as writer:
                self._pack(writer.write, archive_format)
        except _UnreadError as error:
            raise error.cause from None

    def _pack(self, write: Write, archive_format: str) -> None:
        from ..transfer.packing import write_tar, write_zip

        delivery, sizes = self._delivery, self._tree.files
        self._pipeline.expect(sizes.values())
        if delivery.verbatim:
            self._copy(next(iter(sizes)), write)
            return
        try:
            when = datetime.fromisoformat(delivery.created.upper()).astimezone(UTC)
        except (ValueError, OverflowError):
            when = datetime.now(UTC)
        members = self._members()
        if archive_format == "tar":
            _swap_dot_underscore_files(members)
            write_tar(write, members, when)
        else:
            write_zip(write, members, when, delivery.mimetype)

    def _members(self) -> "list[Packed]":
        from ..transfer.packing import Packed

        delivery, sizes = self._delivery, self._tree.files
        top, facts = delivery.top_folder, delivery.facts
        members = [Packed(top, 0, None)] if top else []
        members += [Packed(join(top, path), 0, None, facts.get(path)) for path in delivery.folders]
        members += [
            Packed(join(top, path), len(data), partial(_write_whole, data))
            for path, data in delivery.generated.items()
        ]
        members += [
            Packed(join(top, path), sizes[path] or 0, partial(self._copy, path), facts.get(path))
            for path in sizes
        ]
        members += [Packed(path, 0, None, each) for path, each in facts.items() if each.target]
        if facts:  # tar sets a folder's time once it meets something outside of that folder
            members.sort(key=lambda member: member.path.split("/"))
        return members


def _raise_for_left_out(damage: _Damage, unread: Setbacks) -> None:
    if len(damage) == 1 and not unread.errors:
        raise CorruptObjectError(f"{damage.popitem()[1]}; the rest was written")
    if damage:
        message = f"{damage[min(damage)]} ({len(damage)} files are damaged in all)"
        failures = sorted((damage | unread.errors).items())
        findings = (Finding(error.code, "error", str(error), path) for path, error in failures)
        raise CorruptObjectError(f"{message}; the rest was written", findings=findings)
    unread.raise_any("; the rest was written")


def fail_if_urgent(
    findings: Iterable[Finding], strict: bool, outcome: str = "nothing was written"
) -> None:
    if strict and (doubts := urgent(findings)):
        raise RefusedError(f"with --strict, a warning is a failure; {outcome}", findings=doubts)


def _swap_dot_underscore_files(members: "list[Packed]") -> None:
    """In a tar, a `._name` right before `name` would be taken for macOS's metadata."""
    for index in range(len(members) - 1):
        first, second = members[index : index + 2]
        if first.path == join(parent(second.path), "._" + base_name(second.path)):
            members[index : index + 2] = second, first


def is_folder(dest: Any) -> bool:
    """Whether a destination for an archive is the folder for it, and not its name."""
    is_path = isinstance(dest, str | os.PathLike)
    return (
        not is_path or str(dest).endswith(("/", os.sep)) or (is_local(dest) and os.path.isdir(dest))
    )


def split_location(target: Any) -> tuple[str, str]:
    """A file's location, as that of its folder and its name."""
    folder = name = ""
    if is_local(target):
        folder, name = os.path.split(os.fspath(target))
    elif isinstance(target, str):
        scheme, _, rest = target.partition("://")
        folder, _, name = rest.rpartition("/")
        if not folder:
            name = ""
        folder = f"{scheme}://{folder}"
    if name in ("", ".", ".."):
        raise UsageError(f"an archive needs a file name, and {target} has none")
    return folder or ".", name


def _write_whole(data: bytes, write: Write) -> None:
    write(data)


def _write_to_stream(stream: Any, data: bytes) -> None:
    try:
        # An unbuffered stream may take only a part.
        while isinstance(written := stream.write(data), int) and written < len(data):
            data = data[written:]
    except OSError as error:
        if is_closed_pipe(error):
            raise
        raise storage_error(error, "write", "the archive") from error
    except TypeError as error:
        raise UsageError(f"an archive needs a binary stream: {error}") from error
