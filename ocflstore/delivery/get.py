"""Deciding what `get` delivers: a version's files as they are, or as a package."""

import os
import re
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from ..backends.locate import as_local, is_local
from ..backends.s3.options import S3Options
from ..model.errors import ArchivedError, CorruptObjectError, RefusedError, UsageError
from ..model.file_facts import FACTS_FILE
from ..model.findings import Finding
from ..model.paths import join
from ..model.results import GetResult
from ..model.versions import VersionInfo
from ..packages import search
from ..packages.bagit.wrap import wrap
from ..packages.eark.names import name_for, without_extension
from ..packages.kind import Shape
from ..packages.layer import Layer
from ..packages.package import Package
from ..packages.registry import AUTO, KINDS, PLAIN, choose_kind, implied_folders
from ..packages.ucf import MIMETYPE
from ..root.version_tree import VersionTree
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import Tree, View
from .export import Delivery, Exporter, split_location
from .selection import Selection, on_disks, select

_FORMATS = ("dir", "tar", "zip")
_ZIP_RULES = ("RO-1", "RO-3", "II-11", "II-12")


class GetOptions(NamedTuple):
    paths: Iterable[str]
    overwrite: bool
    format: str | None
    kind: str | None
    s3: S3Options | None
    exclude: Iterable[str]
    raw: bool


def get(
    tree: VersionTree, version: VersionInfo, dest: Any, options: GetOptions, pipeline: Pipeline
) -> GetResult:
    object_id = tree.content.inventory.id
    kind = choose_kind(options.kind or PLAIN, PLAIN)
    form = _format(options.format, kind, dest)
    if options.raw and kind != PLAIN:
        raise UsageError("--raw gives the stored files as they are, so it does not go with --as")
    (tree, facts, notes), is_whole = _chosen(tree, version.version, dest, form, kind, options)
    with ExitStack() as stack:
        plan = _Plan(tree, version, form, pipeline)
        if kind == PLAIN:
            folders = {path for path, each in facts.items() if path and each.kind == "folder"}
            implied = implied_folders(tree.state) if is_whole and not options.raw else []
            plan.folders = sorted(folders.union(implied).difference(facts.keys() - folders))
        else:
            plan.as_package(kind, stack)
        target, file_name = _archive_target(dest, plan, form) if form != "dir" else (dest, None)
        delivery = plan.delivery(file_name)._replace(facts=facts)
        exporter = Exporter(delivery, tree.content.backend, pipeline, options.s3, options.overwrite)
        if form == "dir":
            exporter.to_folder(dest)
        else:
            exporter.to_archive(target, form)
    is_named_by_us = isinstance(target, tuple) and target[0] is dest
    return GetResult(
        id=object_id,
        version=version.version,
        files=len(delivery.tree.files) + len(delivery.generated),
        bytes=sum(filter(None, delivery.tree.files.values()))
        + sum(map(len, delivery.generated.values())),
        destination=f"{str(dest).rstrip('/')}/{file_name}" if is_named_by_us else None,
        findings=(*notes, *plan.findings, *exporter.findings),
    )


def _format(chosen: str | None, kind: str, dest: Any) -> str:
    is_stream = hasattr(dest, "write")
    if chosen is None:
        chosen = KINDS[kind].default_format if kind != PLAIN else "dir"
        if kind != PLAIN and str(dest)[-4:].lower() in (".tar", ".zip"):
            chosen = str(dest)[-3:].lower()
        elif kind != PLAIN and without_extension(str(dest)) != str(dest):
            raise UsageError("get does not compress a tar; pipe DEST '-' through a compressor")
        elif is_stream and chosen == "dir":
            chosen = "tar"
    if chosen not in _FORMATS or (chosen == "dir" and is_stream):
        raise UsageError("the format must be dir, tar or zip, and a stream cannot take dir")
    return chosen


def _chosen(
    tree: VersionTree, version: str, dest: Any, form: str, kind: str, options: GetOptions
) -> tuple[Selection, bool]:
    """With whether that is the whole version."""
    facts = None
    notes: list[Finding] = []
    can_restore = form == "tar" or (form == "dir" and is_local(as_local(dest)))
    if kind == PLAIN and not options.raw and can_restore:
        facts, notes = tree.read_facts()
        tree = tree.without_facts() if facts is not None or not _is_sound(tree) else tree
    elif kind != PLAIN and FACTS_FILE in tree.state:
        message = "a package comes without its preserved dates, modes and links; leave out --as"
        notes.append(Finding("not-restored", "warning", message, FACTS_FILE))
    elif not options.raw and FACTS_FILE in tree.state:
        message = (
            "only a local folder or a tar takes dates, modes and links, so they are in this file"
        )
        notes.append(Finding("not-restored", "warning", message, FACTS_FILE))
    if form == "dir" and options.format is None and re.search(r"\.(zip|tar)$", str(dest), re.I):
        message = f"this is a folder; for an archive, add --format {str(dest)[-3:].lower()}"
        notes.append(Finding("is-folder", "note", message))
    chosen = select(tree, facts or {}, options.paths, options.exclude, version)
    chosen = chosen.restored()
    kept, lost = on_disks(chosen.facts) if form == "dir" else (chosen.facts, [])
    return Selection(chosen.tree, kept, notes + chosen.notes + lost), not options.paths


def _is_sound(tree: VersionTree) -> bool:
    """A file that merely has the name of the facts' file is somebody's data, and is delivered."""
    with suppress(CorruptObjectError, ArchivedError):
        for _ in tree.chunks(FACTS_FILE) if FACTS_FILE in tree.state else ():
            pass
        return True
    return False


def _archive_target(dest: Any, plan: "_Plan", form: str) -> tuple[Any, str | None]:
    """A stream, or a location and a name. In a folder, the archive is named after its content."""
    if hasattr(dest, "write"):
        return dest, None
    is_path = isinstance(dest, str | os.PathLike)
    if not is_path or str(dest).endswith("/") or (is_local(dest) and os.path.isdir(dest)):
        name = plan.shape.name + (plan.shape.zip_extension if form == "zip" else ".tar")
        return (dest, name), name
    target = split_location(dest)
    return target, target[1]


class _Plan:
    def __init__(
        self, stored: VersionTree, version: VersionInfo, form: str, pipeline: Pipeline
    ) -> None:
        self._stored = stored
        self._id = stored.content.inventory.id
        self._version = version
        self._form = form
        self._pipeline = pipeline
        self._tree: Tree = stored
        self._generated: dict[str, bytes] = {}
        self._package: Package | None = None
        self.shape = Shape(name_for(self._id), top_folder=False)
        self.folders: list[str] = []
        self.findings: list[Finding] = []

    def as_package(self, kind: str, stack: ExitStack) -> None:
        stored = self._stored.without_facts()
        packages = search.in_version(stored, AUTO, stack)
        for package in packages:
            package.require_readable()
        faults = [f for item in packages for f in item.own_findings if f.severity == "error"]
        packages = [package for package in packages if package.layer(kind)]
        if kind == "bagit" and not (
            len(packages) == 1 and all(map(packages[0].holds, stored.state))
        ):
            self._wrap_in_bag()
        elif len(packages) == 1 and (layer := packages[0].layer(kind)):
            self._take(packages[0], layer)
        elif packages:
            places = ", ".join(package.place for package in packages[:5])
            raise RefusedError(f"{self._id!r} holds several packages; choose with --path: {places}")
        else:
            message = f"{self._version.version} of {self._id!r} holds no {kind} package"
            raise RefusedError(f"{message}: {faults[0].message}" if faults else message)

    def _wrap_in_bag(self) -> None:
        stored = self._stored
        folder, generated = wrap(stored, self._id, self._version)
        state = {join(folder, path): digest for path, digest in stored.state.items()}
        self._tree, self._generated = VersionTree(stored.content, state), dict(generated)
        self.folders = [] if state else [folder]
        self.shape = Shape(self.shape.name, named_by_user=True)

    def _take(self, package: Package, layer: Layer) -> None:
        stored = self._stored
        package.judge(package.tree.known_digests)
        self.findings = [
            item._replace(severity="warning", message=f"the package is broken: {item.message}")
            for item in package.findings
            if item.severity == "error"
        ]
        self._package = package
        # A profile of a bag, which shares its folder, knows better what the bag is called.
        alike = [other for other in package.layers if other.tree is layer.tree]
        self.shape = KINDS[alike[-1].kind].shape(alike[-1], self.shape.name)
        implied = (folder for other in alike for folder in other.implied_folders)
        self.folders = sorted({*implied, *layer.tree.empty_folders})
        paths = list(layer.tree.files)
        if self._form == "zip" and self.shape.mimetype and MIMETYPE in paths:
            paths.remove(MIMETYPE)
        if package.containers:
            self._tree = View({path: (layer.tree, path) for path in paths})
        else:
            top = join(package.folder, layer.folder)
            self._tree = VersionTree(stored.content, {p: stored.state[join(top, p)] for p in paths})

    def delivery(self, file_name: str | None) -> Delivery:
        shape, package, stored = self.shape, self._package, self._stored
        top = shape.name if shape.top_folder else ""
        if shape.named_by_user and file_name:
            top = without_extension(file_name).strip(".") or top
        created = self._version.created
        if package and package.containers:
            containers = VersionTree(
                stored.content, {p: stored.state[p] for p in package.containers}
            )
            if self._is_as_wanted(package, top):
                return Delivery(containers, created, verbatim=True)
            # Members are read by seeking, which checks no digest.
            for path in package.containers:
                self._pipeline.digest(containers.chunks(path), ())
        return Delivery(self._tree, created, self._generated, self.folders, top, shape.mimetype)

    def _is_as_wanted(self, package: Package, top: str) -> bool:
        """Whether the stored archive is already what would be made."""
        archive = package.archive
        if not archive or archive.format != self._form or archive.compressed:
            return False
        is_everything = len(self._tree.files) >= len(archive.files) - bool(self.shape.mimetype)
        is_named_well = (archive.top_folder or "") == top
        is_sound = not any(finding.code in _ZIP_RULES for finding in package.findings)
        return is_everything and is_named_well and is_sound
