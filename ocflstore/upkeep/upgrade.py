"""Upgrading to OCFL 1.1, and to another digest algorithm."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ..commit.begin import begin, changing_root
from ..commit.transaction import MisdeclaredError
from ..deposit.attempts import Intent, deposit
from ..deposit.next_version import NextVersion
from ..deposit.options import ObjectOptions
from ..model import limits
from ..model.errors import CorruptObjectError, RefusedError, Setbacks, StorageError
from ..model.inventory import LAYOUT_FILE, ROOT_DECLARATION, SPECS, Inventory, declaration_text
from ..model.meter import counted
from ..model.results import PutResult
from ..model.versions import Metadata
from ..root.inventories import read_committed
from ..root.layout_file import completed_declaration, side_files
from ..root.root import Root, declared_specs
from ..root.version_tree import Content
from ..transfer.pipeline import Pipeline


def upgrade_root(root: Root) -> None:
    """Declare the latest OCFL, and give an early pairtree declaration the keys that it lacks."""
    name = ROOT_DECLARATION + SPECS[-1]
    root.refresh()
    if declared_specs(root.backend) == [SPECS[-1]] and not completed_declaration(root.layout_file):
        root.spec = SPECS[-1]
        return
    with changing_root(root.backend) as transaction:
        root.refresh()
        if (completed := completed_declaration(root.layout_file)) and root.layout_file.layout:
            for path, data in {
                **side_files(root.layout_file.layout),
                LAYOUT_FILE: completed,
            }.items():
                transaction.write_file(path, data)
        transaction.write_file(name, declaration_text(name))
        transaction.remove_files([ROOT_DECLARATION + spec for spec in SPECS[:-1]])
    root.spec = SPECS[-1]


def upgrade(
    root: Root, object_ids: Iterable[str] | None, metadata: Metadata, algorithm: str | None
) -> Iterator[PutResult]:
    """An inventory cannot be rewritten, so each upgraded object gains a version."""
    block = metadata.block(f"Upgrade to OCFL {SPECS[-1]}" + (f" and {algorithm}" * bool(algorithm)))
    if object_ids is not None:
        object_ids = list(object_ids)
        for object_id in object_ids:
            root.read(object_id)
    # An object may not be newer than its root.
    upgrade_root(root)
    setbacks = Setbacks()
    chosen = root.identifiers() if object_ids is None else iter(object_ids)
    for object_id in counted("Upgrading", chosen, ahead=True):
        try:
            try:
                result = _upgrade_object(root, object_id, block, algorithm)
            except MisdeclaredError:
                _declare_as_inventory(root, object_id)
                result = _upgrade_object(root, object_id, block, algorithm)
        except (RefusedError, CorruptObjectError, StorageError) as error:
            setbacks.add(object_id, error)
        else:
            yield result
    setbacks.raise_any()


def _declare_as_inventory(root: Root, object_id: str) -> None:
    with begin(root, object_id, settle=False) as transaction, transaction.exclusive():
        transaction.folder.look()
        if inventory := read_committed(root.backend, transaction.path):
            transaction.install(inventory)


def _upgrade_object(
    root: Root, object_id: str, block: Mapping[str, Any], algorithm: str | None
) -> PutResult:
    pipeline = Pipeline(root.jobs)

    def work(version: NextVersion) -> PutResult:
        base = version.base
        if not algorithm or algorithm == base.algorithm:
            spec = SPECS[-1] if base.spec != SPECS[-1] else None
            return version.commit(version.before, block, spec=spec)
        rekeyed = _rehashed(Content(root, version.path, base), algorithm, pipeline)
        inventory = rekeyed.with_version(block, rekeyed.state(base.head), {}, {}, SPECS[-1])
        limits.INVENTORY_BYTES.check(len(inventory.data), f"the inventory of {base.id!r}")
        assert version.write
        version.write.commit(inventory, {})
        return PutResult(
            id=base.id,
            version=inventory.head,
            changed=True,
            added=0,
            modified=0,
            removed=0,
            bytes_written=0,
        )

    return deposit(
        root, Intent(object_id, ObjectOptions(verify=False), create=False), pipeline, work
    )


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
