"""Changing some of an object's files, as one new version."""

import io
import os
from collections.abc import Collection, Iterable
from typing import BinaryIO, Self

from ..model.errors import (
    ConflictError,
    ObjectNotFoundError,
    PathNotFoundError,
    RefusedError,
    UsageError,
)
from ..model.findings import Finding
from ..model.inventory import Inventory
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
from ..model.versions import Metadata
from ..packages.search import marked_folders
from ..root.root import Root
from ..root.version_tree import VersionTree
from ..transfer.pipeline import Pipeline
from ..transfer.trees.folder import FolderTree
from ..transfer.trees.stream import Spool, stream_chunks
from ..transfer.trees.tree import Tree, View, overlay
from .breakage import breakage
from .next_version import check_head, next_version

_COPIED_AT_ONCE = 8 << 20

_File = str | tuple[Tree, str]
"""The digest of stored content, or where new bytes wait."""


class Edit:
    """Get one from `Store.edit`. The root is not touched before the `with` block ends."""

    def __init__(
        self,
        root: Root,
        object_id: str,
        metadata: Metadata,
        expect_head: str | int | None,
        fixity: Iterable[str],
        create: bool,
        verify: bool | None = None,
        strict: bool = False,
    ) -> None:
        self._verify = verify
        self._strict = strict
        self._notes: list[Finding] = []
        self._root = root
        self._metadata = metadata
        self._fixity = list(fixity)
        metadata.block("")  # refuse bad metadata before any work is done
        try:
            _, self._base = root.read(object_id)
        except ObjectNotFoundError:
            if not create:
                raise root.not_found(object_id) from None
            self._base = Inventory.blank(object_id, root.spec, "sha512")
        check_head(self._base, expect_head)
        self._files: dict[str, _File] = dict(self._base.state(self._base.head))
        self._spool = Spool()
        self._steps: list[str] = []
        self._ended = False
        self.result: PutResult | None = None
        """Set when the edit has been committed."""

    def __enter__(self) -> Self:
        self._check_open()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._ended = True
        try:
            if kind is None:
                self.result = self._commit()
        finally:
            self._spool.close()

    def _check_open(self) -> None:
        if self._ended:
            raise UsageError("this edit has ended; begin another with Store.edit")

    def files(self) -> list[str]:
        """The paths as they stand in the edit."""
        return sorted(self._files)

    def add(self, path: str, content: bytes | os.PathLike[str] | BinaryIO) -> None:
        """Add or replace a file. A `Path` of over 8 MiB must stay unchanged until the commit."""
        self._check_open()
        check_logical_paths([path := as_text(path)])
        if isinstance(content, os.PathLike):
            source = FolderTree(content)
            if not source.is_file:
                raise UsageError(f"{content} is a folder; add its files, or use put with merge")
            if source.files[source.name] > _COPIED_AT_ONCE:
                self._set(path, (source, source.name))
                return
            chunks = source.chunks(source.name)
        elif isinstance(content, bytes | bytearray | memoryview):
            chunks = stream_chunks(io.BytesIO(content), path)
        elif hasattr(content, "read"):
            chunks = stream_chunks(content, path)
        else:
            raise UsageError(f"the content for {path!r} must be bytes, a Path or a binary stream")
        key = str(len(self._spool.files))
        self._spool.add(key, chunks)
        self._set(path, (self._spool, key))

    def _set(self, path: str, file: _File) -> None:
        self._files[path] = file
        self._steps.append(f"add {path}")

    def _spelled(self, path: str, paths: Collection[str]) -> str:
        if (found := stored_spelling(path, paths)) != path:
            self._notes.append(respelled(found))
        return found

    def _within(self, path: str) -> list[str]:
        self._check_open()
        if path in self._files:
            return [path]
        if not (path and (found := [name for name in self._files if is_within(name, path)])):
            raise PathNotFoundError(f"there is no file or folder {path!r} in {self._base.id!r}")
        return found

    def remove(self, path: str) -> None:
        """Remove a file, or a folder with all that it holds."""
        for name in self._within(self._spelled(as_text(path).rstrip("/"), self._files)):
            del self._files[name]
        self._steps.append(f"remove {path}")

    def rename(self, old: str, new: str) -> None:
        """Move a file or a folder. Nothing is overwritten. With a final `/`, move into `new`."""
        old, new = self._spelled(as_text(old).rstrip("/"), self._files), as_text(new)
        new = new + old.rpartition("/")[2] if new.endswith("/") else new
        check_logical_paths([new])
        moves = {name: new + name[len(old) :] for name in self._within(old)}
        for target in moves.values():
            for taken in (target, *ancestors(target)):
                if taken in self._files and taken not in moves:
                    raise ConflictError(f"{taken!r} exists in {self._base.id!r}; remove it first")
        self._files |= {target: self._files.pop(name) for name, target in moves.items()}
        self._steps.append(f"rename {old} to {new}")

    def revert(self, version: str | int, paths: Iterable[str] = ()) -> None:
        """Make the whole state, or these files and folders, as they were in `version`."""
        self._check_open()
        name = self._base.resolve(version)
        earlier = self._base.state(name)
        listed = [paths] if isinstance(paths, str | os.PathLike) else paths
        places = [self._spelled(as_text(path).rstrip("/"), earlier) for path in listed]
        for place in places:
            if not (place and any(is_within(path, place) for path in earlier)):
                raise PathNotFoundError(f"there is no {place!r} in {name} of {self._base.id!r}")
        for place in places or [""]:
            self._files = {p: file for p, file in self._files.items() if not is_within(p, place)}
            self._files |= {p: digest for p, digest in earlier.items() if is_within(p, place)}
        self._steps.append(" ".join(["revert", *places, "to", name]))

    def _commit(self) -> PutResult:
        check_logical_paths(self._files.keys())
        if not self._base.head and not self._files:
            raise RefusedError(f"there is no object {self._base.id!r}, and the edit adds nothing")
        summary = "; ".join(self._steps[:3]) + ("; and more" if self._steps[3:] else "")
        block = self._metadata.block(summary[:1].upper() + summary[1:])
        kept = {path: file for path, file in self._files.items() if isinstance(file, str)}
        new = View({path: file for path, file in self._files.items() if isinstance(file, tuple)})
        pipeline = Pipeline(self._root.jobs)
        with next_version(self._root, self._base.id, pipeline, verify=self._verify) as version:
            if version.base.data != self._base.data:
                raise ConflictError(f"another writer has changed {self._base.id!r} during the edit")
            version.copier.copy(new, self._fixity, {})
            state = kept | version.copier.state
            head = version.head_tree()
            changed = {path for path, _ in state.items() ^ head.state.items()}
            findings = list(self._notes)
            if marked_folders(head.state, ["", *folders_of(changed)]):
                after = overlay(VersionTree(head.content, kept), new)
                findings += breakage(head, after, changed, pipeline)
            return version.commit(
                state, block, fixity=self._fixity, findings=findings, strict=self._strict
            )
