"""Upgrading to OCFL 1.1, and to another digest algorithm."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..commit.begin import begin, changing_root
from ..commit.preview import preview_at
from ..commit.settling import MisdeclaredError
from ..commit.transaction import draft_refusal
from ..deposit.attempts import Intent, deposit
from ..deposit.next_version import NextVersion
from ..deposit.options import ObjectOptions
from ..model import limits
from ..model.errors import (
    CorruptObjectError,
    ObjectNotFoundError,
    RefusedError,
    Setbacks,
    StorageError,
)
from ..model.findings import Finding
from ..model.inventory import LAYOUT_FILE, ROOT_DECLARATION, SPECS, Inventory, declaration_text
from ..model.meter import counted
from ..model.results import PutResult, unchanged
from ..model.versions import Metadata
from ..root.inventories import read_committed
from ..root.layout_file import completed_declaration, side_files
from ..root.root import Root, declared_specs
from ..root.version_tree import Content
from ..transfer.pipeline import Pipeline


def is_outdated(root: Root) -> bool:
    """Whether `upgrade_root` has anything to do."""
    root.refresh()
    is_latest = declared_specs(root.backend) == [SPECS[-1]]
    return not is_latest or bool(completed_declaration(root.layout_file))


def upgrade_root(root: Root) -> None:
    """Declare the latest OCFL, and give an early pairtree declaration the keys that it lacks."""
    name = ROOT_DECLARATION + SPECS[-1]
    if not is_outdated(root):
        root.spec = SPECS[-1]
        return
    with changing_root(root.backend) as transaction:
        root.refresh()
        if (completed := completed_declaration(root.layout_file)) and root.layout_file.layout:
            files = {**side_files(root.layout_file.layout), LAYOUT_FILE: completed}
            for path, data in files.items():
                transaction.write_file(path, data)
        transaction.write_file(name, declaration_text(name))
        transaction.remove_files([ROOT_DECLARATION + spec for spec in SPECS[:-1]])
    root.spec = SPECS[-1]


def upgrade(
    root: Root,
    object_ids: Iterable[str] | None,
    metadata: Metadata,
    algorithm: str | None,
    dry_run: bool = False,
) -> Iterator[PutResult]:
    """An inventory cannot be rewritten, so each upgraded object gains a version."""
    goal = f"OCFL {SPECS[-1]} and {algorithm}" if algorithm else f"OCFL {SPECS[-1]}"
    block = metadata.block(f"Upgrade to {goal}")
    if object_ids is not None:
        object_ids = list(object_ids)
        for object_id in object_ids:
            root.read(object_id)
    if dry_run:
        root.refresh()
        root.refuse_later()
    else:
        upgrade_root(root)  # this comes first, since an object may not be newer than its root
    setbacks, upgrader = Setbacks(), _Upgrader(root, block, algorithm)
    chosen = root.identifiers() if object_ids is None else iter(object_ids)
    for object_id in counted("Upgrading", chosen, ahead=True):
        try:
            result = upgrader.preview(object_id) if dry_run else upgrader.upgrade(object_id)
        except ObjectNotFoundError:
            # One that the walk has found may have been removed since, and needs no upgrade.
            if object_ids is not None:
                raise
        except (RefusedError, CorruptObjectError, StorageError) as error:
            setbacks.add(object_id, error)
        else:
            yield result
    setbacks.raise_any()


class _Upgrader:
    def __init__(self, root: Root, block: Mapping[str, Any], algorithm: str | None) -> None:
        self._root = root
        self._block = block
        self._algorithm = algorithm
        self._swept: set[str] = set()

    def upgrade(self, object_id: str) -> PutResult:
        intent = Intent(object_id, ObjectOptions(verify=False), create=False)
        pipeline = Pipeline(self._root.jobs)
        work = partial(self._commit, pipeline=pipeline)
        try:
            return deposit(self._root, intent, pipeline, work)
        except MisdeclaredError:
            _declare_as_inventory(self._root, object_id)
            return deposit(self._root, intent, pipeline, work)

    def preview(self, object_id: str) -> PutResult:
        """No content is read, so damage that would stop a change of digest is not found."""
        root, pipeline, findings = self._root, Pipeline(self._root.jobs), []
        preview = preview_at(root.backend, root.locate(object_id) or "", object_id, self._swept)
        try:
            preview.settle()
        except MisdeclaredError:
            message = "the declaration would be made to agree with the inventory"
            findings.append(Finding("misdeclared", "warning", message))
        if preview.is_removed:
            raise root.not_found(object_id)
        if preview.has_draft:
            raise draft_refusal(object_id)
        for action in preview.actions:
            message = f"the upgrade {action.text(dry_run=True)}"
            findings.append(Finding("interrupted-write", "warning", message))
        base = preview.base or root.read(object_id)[1]
        version = NextVersion(root, preview.path, base, None, None, pipeline, verify=False)
        result = self._commit(version, pipeline)
        return replace(result, findings=(*findings, *result.findings))

    def _commit(self, version: NextVersion, pipeline: Pipeline) -> PutResult:
        base, algorithm = version.base, self._algorithm
        if not algorithm or algorithm == base.algorithm:
            spec = SPECS[-1] if base.spec != SPECS[-1] else None
            return version.commit(version.before, self._block, spec=spec)
        if version.write:
            rekeyed = _rehashed(Content(self._root, version.path, base), algorithm, pipeline)
            state = rekeyed.state(base.head)
            inventory = rekeyed.with_version(self._block, state, {}, {}, SPECS[-1])
            limits.INVENTORY_BYTES.check(len(inventory.text), f"the inventory of {base.id!r}")
            version.write.commit(inventory, {})
        result = unchanged(base.id, base.next_version, verified=version.write is not None)
        return replace(result, changed=True)


def _declare_as_inventory(root: Root, object_id: str) -> None:
    with begin(root, object_id, settle=False) as transaction, transaction.exclusive():
        transaction.folder.look()
        if inventory := read_committed(root.backend, transaction.path):
            transaction.install(inventory)


def _rehashed(content: Content, algorithm: str, pipeline: Pipeline) -> Inventory:
    """Each file is held to its old digest, so that no damage gains a new one."""
    base = content.inventory
    known = content.sizes(base.content)
    sizes = {digest: known.get(digest, 0) for digest in base.content}
    digests = {}

    def work(digest: str) -> None:
        chunks = content.chunks(digest, place := base.content[digest])
        found = pipeline.digest_file(chunks, sizes[digest], (base.algorithm, algorithm))
        if found[base.algorithm] != digest:
            raise content.damaged(digest, place)
        digests[digest] = found[algorithm]

    pipeline.run(sizes, work, remote=content.backend.remote)
    return base.rekeyed(algorithm, digests)
