"""The pages about one stored file: its facts, its preview, its members and its download."""

import io
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

from flask import Response

from ..model.errors import (
    ArchivedError,
    DamagedContentError,
    PathNotFoundError,
    RefusedError,
    UnreadableArchiveError,
)
from ..model.findings import Finding
from ..model.paths import base_name, children_of, count_below, parent
from ..store.descriptions import FolderEntry
from ..transfer.trees.archive import ArchiveTree
from ..transfer.trees.recognition import may_be_archive, open_archive
from ..watch.archive import Archive
from ..watch.copy import PATIENCE
from ..watch.errands import ErrandsBy
from ..watch.soundness import StoredFile
from . import downloads, media, pictures, texts
from .asking import Pager, crumbs, given, needed, number, page, waiting_page
from .remembered import Remembered, asked_object


class _Members(NamedTuple):
    sizes: dict[str, int]
    paths: list[str]
    """Sorted."""
    left_out: list[Finding]
    has_checksums: bool

    def entries(self, path: str) -> Iterator[FolderEntry]:
        """In an archive, a name can be both a file and a folder."""
        name = base_name(path)
        if path in self.sizes:
            yield FolderEntry(name=name, path=path, kind="file", size=self.sizes[path])
        if files := count_below(self.paths, path):
            yield FolderEntry(name=name, path=path, kind="folder", files=files)


def _opened_archive(file: StoredFile) -> ArchiveTree[Any]:
    reader = io.BufferedReader(file.content.open(file.info.digest, file.info.path))
    if (archive := open_archive(reader, base_name(file.info.path))) is None:
        raise UnreadableArchiveError(f"{file.info.path} is neither a tar nor a ZIP or 7z file")
    return archive


def _members_of(file: StoredFile) -> _Members:
    with closing(_opened_archive(file)) as archive:
        faults = [each for each in archive.findings if each.severity != "note"]
        return _Members(archive.files, sorted(archive.files), faults, archive.has_member_checksums)


class FilePages:
    """Previews and listings are kept by digest, and reached only through the current object."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._soundness = archive.soundness
        self._pictures = ErrandsBy[pictures.Picture](8)
        self._listings = ErrandsBy[_Members](4)

    @contextmanager
    def _asked_file(self) -> Iterator[tuple[Remembered, str, StoredFile]]:
        """Any damage that the block meets is remembered."""
        found, version = asked_object(self._archive.root)
        content, stamp = found.opened.content, None
        try:
            file = self._soundness.look_at(content, found.stored.stat(needed("path"), version))
            stamp = file.stamp
            file.refuse_if_damaged()
            yield found, version, file
        except DamagedContentError as error:
            self._soundness.note_damage(content, error.digest, stamp)
            raise

    def _facts(self, found: Remembered, version: str, file: StoredFile) -> dict[str, Any]:
        return {
            "id": found.stored.id,
            "version": version,
            "head": found.stored.head,
            "is_draft": found.is_draft(version),
            "file": file.info,
            "has_failed": bool(self._soundness.failed_in(file.content, [file.info.digest])),
            "name": base_name(file.info.path),
            "crumbs": crumbs(parent(file.info.path)),
        }

    def view(self) -> Response:
        with self._asked_file() as (found, version, file):
            try:
                preview = self._preview_of(found, version, file)
            except (RefusedError, ArchivedError) as error:
                preview = {"kind": "none", "reason": str(error)}
            facts = self._facts(found, version, file)
            return page(
                "file.html", algorithm=found.stored.digest_algorithm, preview=preview, **facts
            )

    def _preview_of(self, found: Remembered, version: str, file: StoredFile) -> dict[str, Any]:
        info = file.info
        if media.is_image(info):
            self._soundness.verify(file)
            return {"kind": "image"}
        with found.stored.open(info.path, version) as reader:
            start = reader.read(texts.TEXT_BYTES + 1)[: texts.TEXT_BYTES]
        if pictures.can_show(start):
            return {"kind": "picture", "picture": self._picture_of(file)}
        if player := media.player_for(info.path):
            return {"kind": player}
        is_cut = info.size > texts.TEXT_BYTES
        if text := texts.text_in(start, is_cut, given("encoding")):
            return {"kind": "text", "text": text, "is_cut": is_cut, "encodings": texts.ENCODINGS}
        if may_be_archive(io.BytesIO(start), info.path):
            return {"kind": "archive"}
        return {"kind": "none", "reason": ""}

    def _picture_of(self, file: StoredFile) -> pictures.Picture:
        chunks = partial(file.content.verified, file.info.digest, file.info.path)
        call = partial(pictures.picture_of, chunks, file.info.size)
        errand = self._pictures[file.key].awaited(call, file.stamp)
        assert errand
        return errand.result()

    def preview(self) -> Response:
        with self._asked_file() as (_, _, file):
            return downloads.send_picture(self._picture_of(file).jpeg)

    def file(self) -> Response:
        with self._asked_file() as (_, _, file):
            return downloads.send_file(file, self._soundness)

    def members(self) -> Response:
        with self._asked_file() as (found, version, file):
            call = partial(self._blaming_damage, file)
            listing = self._listings[file.key].awaited(call, file.stamp, patience=PATIENCE)
            if listing is None:
                return waiting_page(f"Listing {base_name(file.info.path)}")
            members, folder = listing.result(), (given("folder") or "").strip("/")
        paths = list(dict.fromkeys(children_of(members.paths, folder, None)))
        if folder and not paths:
            raise PathNotFoundError(f"there is no folder {folder!r} in {file.info.path!r}")
        pager = Pager(number("skip"), len(paths))
        return page(
            "members.html",
            members=members,
            entries=[x for path in paths[pager.skip : pager.end] for x in members.entries(path)],
            inner_crumbs=crumbs(folder),
            pager=pager,
            **self._facts(found, version, file),
        )

    def _blaming_damage(self, file: StoredFile) -> _Members:
        with self._soundness.suspecting(file):
            return _members_of(file)

    def member(self) -> Response:
        name = needed("member")
        with self._asked_file() as (_, _, file), self._soundness.suspecting(file):
            archive = _opened_archive(file)
        if name not in archive.files:
            archive.close()
            raise PathNotFoundError(f"there is no file {name!r} in {file.info.path!r}")

        def chunks() -> Iterator[bytes]:
            with self._soundness.suspecting(file):
                yield from archive.chunks(name)
            if not archive.has_member_checksums:
                self._soundness.verify(file)

        return downloads.send_member(name, archive.files[name], chunks(), archive.close)
