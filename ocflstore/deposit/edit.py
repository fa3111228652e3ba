"""Changing some of an object's files, as one new version."""

import os
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain
from types import TracebackType
from typing import Any, Self

from ..model.digests import CORE_ALGORITHMS, HASHERS, Digests, stated_digests
from ..model.errors import (
    ConflictError,
    NotFoundError,
    ObjectNotFoundError,
    PathNotFoundError,
    RefusedError,
    UsageError,
)
from ..model.file_facts import FACTS_FILE, Facts, moved, without
from ..model.findings import Finding
from ..model.inventory import Inventory, State
from ..model.mistakes import naming_mistakes
from ..model.paths import (
    ancestors,
    as_text,
    check_logical_paths,
    folders_of,
    is_within,
    respelled,
    stored_spelling,
)
from ..model.results import PutResult
from ..model.types import Readable
from ..packages.search import folders_with_markers
from ..root.open_object import OpenObject
from ..root.root import Root
from ..root.version_tree import Content, VersionTree
from ..transfer.pipeline import Pipeline
from ..transfer.trees.folder import FolderTree
from ..transfer.trees.stream import Spool, as_stream, callers_errors, stream_chunks
from ..transfer.trees.tree import Tree, View, overlay, take_start
from .attempts import Intent, Opening
from .breakage import breakage
from .edit_sources import Borrowed, StagedStream
from .next_version import NextVersion, check_head, check_revision
from .options import EditOptions
from .preserving import LEFT_BEHIND, store_facts
from .uploads.tree import UploadTree
from .uploads.upload import Upload, tree_of

_COPIED_AT_ONCE = 8 << 20

_File = str | tuple[Tree, str]
"""The digest of stored content, or where new bytes wait."""


@naming_mistakes
class Edit:
    """Get one from `Store.edit`. Nothing shows in the object before the `with` block ends."""

    def __init__(self, root: Root, options: EditOptions) -> None:
        self._root = root
        self._options = options
        self._fixity = list(options.fixity_algorithms)
        options.metadata.block("")  # Bad metadata is refused before any work is done.
        drafted = None
        try:
            current = root.current(options.id, expects_draft=options.draft)
            path, base = current.path, current.inventory
            drafted = base if current.is_draft else None
        except ObjectNotFoundError:
            if not options.create:
                raise root.not_found(options.id) from None
            path, base = "", Inventory.blank(options.id, root.spec, "sha512")
        check_head(base, options.expect_head)
        check_revision(options.id, drafted, options.expect_revision)
        self._begin_at(path, base)
        self._pipeline = Pipeline(root.jobs)
        self._spool = Spool()
        self._stack = ExitStack()
        self._stack.callback(self._spool.close)
        self._opening: Opening | None = None
        self._opening_lock = threading.Lock()
        self._stated: dict[_File, Digests] = {}
        self._ended = False
        # With `Any`, a type checker lets a caller use it after the block without a test.
        self.result: PutResult | Any = None
        """None until the edit has been committed."""

    def _begin_at(self, path: str, base: Inventory) -> None:
        self._base = base
        self._notes: list[Finding] = []
        self._files: dict[str, _File] = dict(base.state(base.head))
        self._content = Content(self._root, path, base)
        self._facts = self._original_facts = self._facts_of(base.head)
        """What `--preserve` has kept, which follows the changes. None if nothing is usable."""
        self._steps: list[tuple[str, Callable[[], None]]] = []
        """Each change in words, and as a call that makes it again."""

    def __enter__(self) -> Self:
        self._check_open()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None = None,
        traceback: TracebackType | None = None,
    ) -> None:
        try:
            if kind is None:
                self.result = self._commit()
            else:
                self._stack.__exit__(kind, error, traceback)
        finally:
            self._ended = True

    def _facts_of(self, version: str) -> dict[str, Facts] | None:
        facts, findings = VersionTree(self._content, self._base.state(version)).read_facts()
        self._notes += (finding for finding in findings if finding not in self._notes)
        return facts

    def _names(self) -> Collection[str]:
        """The files' paths, and those of the links and the folders that only the facts know."""
        if not self._facts:
            return self._files
        return self._files.keys() | (self._facts.keys() - {""})

    def _check_open(self) -> None:
        if self._ended:
            raise UsageError("this edit has ended; begin another with Store.edit")

    def files(self) -> list[str]:
        """The paths as they stand in the edit."""
        return sorted(self._files)

    def add(
        self,
        path: str,
        content: bytes | os.PathLike[str] | Readable | Iterable[bytes] | Upload,
        *,
        checksums: Mapping[str, str] | None = None,
    ) -> None:
        """Add or replace a file. A `Path` of over 8 MiB must stay unchanged until the commit.

        `checksums` has the sender's digests by algorithm. Content that differs is refused.
        """
        self._check_open()
        check_logical_paths([path := as_text(path)])
        stated = stated_digests(checksums or {})
        file: _File
        if isinstance(content, Upload):
            file = tree_of(content, path), path
        elif isinstance(content, os.PathLike):
            source = FolderTree(content)
            if not source.is_file:
                raise UsageError(f"{content} is a folder; add its files, or use put with merge")
            file = source, source.name
            if source.files[source.name] <= _COPIED_AT_ONCE:
                file = self._spooled(_checked(path, source.chunks(source.name), stated))
        elif (stream := as_stream(content)) is not None:
            chunks = _checked(path, stream_chunks(stream, path), stated)
            with callers_errors():
                is_whole = isinstance(content, bytes | bytearray | memoryview)
                file = self._spooled(chunks) if is_whole else self._streamed(path, chunks, stated)
        else:
            raise UsageError(
                f"the content for {path!r} must be bytes, a Path, a binary stream, an iterable "
                f"of bytes or an upload, not {type(content).__name__}"
            )
        self._stated[file] = stated
        self._set(path, file)

    def _spooled(self, chunks: Iterable[bytes]) -> _File:
        self._spool.add(name := os.urandom(8).hex(), chunks)
        return self._spool, name

    def _streamed(self, path: str, chunks: Iterator[bytes], stated: Digests) -> _File:
        """A short stream waits, so that the object is claimed only for the commit."""
        start = take_start(chunks, _COPIED_AT_ONCE + 1)
        whole = chain([start], chunks)
        # A package's checks read its new files again, which an archive tier would not allow.
        is_in_package = folders_with_markers(self._files, ["", *ancestors(path)])
        if len(start) <= _COPIED_AT_ONCE or self._options.reseal or is_in_package:
            return self._spooled(whole)
        return StagedStream(self._opened().version, path, whole, {*self._fixity, *stated}), path

    def _opened(self) -> Opening:
        with self._opening_lock, ExitStack() as stack:
            if self._opening is None:
                intent = Intent(self._options.id, self._options, create=self._options.create)
                self._opening = Opening(self._root, intent, self._pipeline, stack)
                self._stack.enter_context(stack.pop_all())
            return self._opening

    def copy_from(
        self, id: str, path: str, new: str | None = None, *, version: str | int | None = None
    ) -> None:
        """Add a file or a folder of an object in this root, under its own path or as `new`.

        A server that can copy does so unread, unless the edit has `verify=True`.
        """
        self._check_open()
        opened = OpenObject(self._root, id, version)
        state = opened.tree(version).without_facts().state
        old = self._spelled(as_text(path).rstrip("/"), state)
        found = {name: digest for name, digest in state.items() if old and is_within(name, old)}
        if not found:
            where = f"{opened.inventory.resolve(version)} of {id!r}"
            raise PathNotFoundError(f"there is no file or folder {old!r} in {where}")
        new = _destination(old, old if new is None else new)
        source = Borrowed(opened, found)
        if FACTS_FILE in opened.state(version):
            message = f"the dates, modes, links and empty folders that {id!r} keeps are not copied"
            self._notes.append(Finding("not-copied", "warning", message, new))
        for name in sorted(found):
            self._stated[source, name] = {}
            self._set(new + name[len(old) :], (source, name))

    def _set(self, path: str, file: _File) -> None:
        self._files[path] = file
        if path == FACTS_FILE:
            self._facts = None
        elif self._facts and path in self._facts:
            raw_name = self._facts[path].raw_name
            self._facts = without(self._facts, path)
            if raw_name:  # A file with new bytes keeps only its name.
                self._facts[path] = Facts("file", raw_name=raw_name)
        self._steps.append((f"add {path}", partial(self._set, path, file)))

    def _spelled(self, path: str, paths: Collection[str]) -> str:
        if (found := stored_spelling(path, paths)) != path:
            self._notes.append(respelled(found))
        return found

    def _within(self, path: str) -> list[str]:
        self._check_open()
        if path in self._files:
            return [path]
        found = [name for name in self._files if is_within(name, path)]
        if not (path and (found or any(is_within(name, path) for name in self._facts or ()))):
            raise PathNotFoundError(f"there is no file or folder {path!r} in {self._base.id!r}")
        return found

    def remove(self, path: str) -> None:
        """Remove a file, or a folder with all that it holds."""
        place = self._spelled(as_text(path).rstrip("/"), self._names())
        for name in self._within(place):
            del self._files[name]
        if self._facts:
            self._facts = None if place == FACTS_FILE else without(self._facts, place)
        self._steps.append((f"remove {path}", partial(self.remove, path)))

    def rename(self, old: str, new: str) -> None:
        """Move a file or a folder. Nothing is overwritten. With a final `/`, move into `new`."""
        old = self._spelled(as_text(old).rstrip("/"), self._names())
        new = _destination(old, new)
        moves = {name: new + name[len(old) :] for name in self._within(old)}
        links = {path for path, each in (self._facts or {}).items() if each.kind == "link"}
        moving = moves | {name: new + name[len(old) :] for name in links if is_within(name, old)}
        for target in moving.values() or [new]:
            for taken in (target, *ancestors(target)):
                if (taken in self._files or taken in links) and taken not in moving:
                    raise ConflictError(f"{taken!r} exists in {self._base.id!r}; remove it first")
        self._files |= {target: self._files.pop(name) for name, target in moves.items()}
        if self._facts:
            self._facts = None if old == FACTS_FILE else moved(self._facts, old, new)
        self._steps.append((f"rename {old} to {new}", partial(self.rename, old, new)))

    def revert(self, version: str | int, paths: Iterable[str] = ()) -> None:
        """Make the whole state, or these files and folders, as they were in `version`."""
        self._check_open()
        name = self._base.resolve(version)
        earlier = self._base.state(name)
        facts = self._facts_of(name)
        listed = [paths] if isinstance(paths, str | os.PathLike) else paths
        places = [self._spelled(as_text(path).rstrip("/"), earlier) for path in listed]
        for place in places:
            if not (place and any(is_within(path, place) for path in (*earlier, *(facts or ())))):
                raise PathNotFoundError(f"there is no {place!r} in {name} of {self._base.id!r}")
        for place in places or [""]:
            self._files = {p: file for p, file in self._files.items() if not is_within(p, place)}
            self._files |= {p: digest for p, digest in earlier.items() if is_within(p, place)}
            if place in ("", FACTS_FILE):
                self._facts = self._original_facts = facts
            elif self._facts is not None or (facts and FACTS_FILE not in self._files):
                then = {p: each for p, each in (facts or {}).items() if is_within(p, place)}
                above = {p: facts[p] for p in ancestors(place) if facts and p in facts}
                self._facts = above | without(self._facts or {}, place) | then
        words = " ".join(["revert", *places, "to", name])
        self._steps.append((words, partial(self.revert, name, places)))

    def _commit(self) -> PutResult:
        with self._stack:
            check_logical_paths(self._files.keys())
            if not self._base.head and not self._files:
                raise RefusedError(
                    f"there is no object {self._base.id!r}, and the edit adds nothing"
                )
            result = self._opened().carry_out(self._apply)
        trees = {file[0] for file in self._files.values() if isinstance(file, tuple)}
        remarks = [each for tree in trees if isinstance(tree, UploadTree) for each in tree.end()]
        return replace(result, findings=(*result.findings, *remarks))

    def _follow(self, version: NextVersion) -> None:
        """Make the changes again, to the head that another writer has made meanwhile."""
        conflict = f"another writer has changed {self._base.id!r} during the edit"
        if not self._options.retries:
            raise ConflictError(conflict)
        steps = self._steps
        self._begin_at(version.path, version.base)
        try:
            for _, step in steps:
                step()
            check_logical_paths(self._files.keys())
        except (NotFoundError, RefusedError) as error:
            raise ConflictError(f"{conflict}, and now {error}") from error

    def _apply(self, version: NextVersion) -> PutResult:
        if version.base.text != self._base.text:
            self._follow(version)
        block = self._options.metadata.block(_summary([words for words, _ in self._steps]))
        kept = {path: file for path, file in self._files.items() if isinstance(file, str)}
        new = View({path: file for path, file in self._files.items() if isinstance(file, tuple)})
        stated = {path: self._stated[self._files[path]] for path in new.files}
        after = self._stage(version, kept, new, stated)
        state = kept | version.copier.state
        if self._facts is not None and self._facts != self._original_facts:
            state.pop(FACTS_FILE, None)
            state |= store_facts(version, self._facts, state.keys())
        head = version.head_tree()
        changed = {path for path, _ in state.items() ^ head.state.items()} - {FACTS_FILE}
        is_left = self._facts is None and FACTS_FILE in version.before and bool(changed)
        findings = [*self._notes, LEFT_BEHIND] if is_left else list(self._notes)
        if folders_with_markers(head.state, ["", *folders_of(changed)]):
            after = after or overlay(VersionTree(head.content, kept).without_facts(), new)
            findings += breakage(head, after, changed, self._pipeline)
        recorded = {name for each in stated.values() for name in each if name in CORE_ALGORITHMS}
        recorded.update(self._fixity)
        return version.commit(
            state, block, fixity=recorded, findings=findings, strict=self._options.strict
        )

    def _stage(
        self, version: NextVersion, kept: State, new: Tree, stated: Mapping[str, Digests]
    ) -> Tree | None:
        """If bags were resealed, returns all the files that there now are."""
        seals = None
        if self._options.reseal:
            from .resealing import Resealing

            seals = Resealing(version, kept, new, self._pipeline)
        tree = seals.to_copy if seals else new
        wanted = seals.wanted() if seals else {}
        wanted |= {path: {*names, *wanted.get(path, ())} for path, names in stated.items() if names}
        version.copier.copy(tree, self._fixity, wanted)
        for path in tree.files:
            _compare(path, stated[path], version.copier.digests(path))
        if seals is None:
            return None
        unread = {path: stated[path] for path in seals.not_copied if stated[path]}
        for path, found in self._pipeline.digest_tree(new, unread).items():
            _compare(path, stated[path], found)
        after = seals.apply()
        self._fixity += seals.fixity
        self._notes += seals.findings
        for path in seals.rewritten:
            self._facts = self._facts and without(self._facts, path)
        return after


def _destination(old: str, new: str) -> str:
    """With a final `/`, `new` is the folder into which `old` goes."""
    if (new := as_text(new)).endswith("/"):
        new += old.rpartition("/")[2]
    check_logical_paths([new])
    return new


def _summary(changes: list[str]) -> str:
    """The version's message, if the user has given none."""
    text = "; ".join(changes[:3]) + ("; and more" if len(changes) > 3 else "")
    return text[:1].upper() + text[1:]


def _checked(path: str, chunks: Iterable[bytes], stated: Digests) -> Iterator[bytes]:
    hashers = {name: HASHERS[name]() for name in stated}
    for chunk in chunks:
        for hasher in hashers.values():
            hasher.update(chunk)
        yield chunk
    _compare(path, stated, {name: hasher.hexdigest() for name, hasher in hashers.items()})


def _compare(path: str, stated: Digests, found: Digests) -> None:
    for name, value in stated.items():
        if found[name] != value:
            message = f"its {name} is {found[name]}, but the sender's checksum is {value}"
            finding = Finding("checksum-mismatch", "error", message, path)
            raise RefusedError(f"{path!r} was not stored: {message}", findings=[finding])
