"""Copying an object's missing versions from another root, through the normal commit."""

from collections.abc import Callable, Iterator
from itertools import chain

from ..commit.begin import begin
from ..commit.disk.group import Member
from ..commit.disk.workspace import prune
from ..commit.draft import discard
from ..commit.stage import Stage
from ..commit.transaction import Transaction
from ..model.inventory import INVENTORY, MUTABLE_HEAD, OBJECT_DECLARATION, REWRITE_FOLDER, Inventory
from ..model.paths import ancestors, join
from ..root.inventories import stated_digest
from ..root.root import Root
from ..root.work_files import has_work_files
from ..transfer.pipeline import Pipeline, are_few_and_small, whole
from ..upkeep.copies import Copy, read_content, stage_content
from ..upkeep.upgrade import upgrade_root
from ..validation.history import check_against_root
from ..validation.inventory import UNKNOWN_ALGORITHM, read_inventory, read_parsed
from ..validation.report import Report
from .premise import Premise
from .side_files import Listing, of_object

_MOST_BYTES_WHOLE = 32 << 20


class InventoryRules:
    """A sidecar shows that an inventory is as it was written, not that it was ever valid."""

    def __init__(self, source: Copy) -> None:
        self._source = source
        # OCFL tells clients to ignore a fixity algorithm that they do not know.
        self._report = Report(source.inventory.spec, ignored=[UNKNOWN_ALGORITHM])
        self._root = read_parsed(source.inventory, INVENTORY, self._report)
        self._raise_first()

    def _raise_first(self) -> None:
        for finding in self._report.findings:
            if finding.severity == "error":
                fault = f"breaks the rule {finding.code} ({finding.message})"
                raise self._source.damaged(finding.path or INVENTORY, fault)

    def check(self, inventory: Inventory, base: Inventory | None) -> None:
        """For the inventory of the version that follows `base`."""
        latest = self._source.inventory
        name = join(inventory.head, INVENTORY)
        if base and inventory.spec < base.spec:
            self._report.add("E103", f"OCFL {inventory.spec} is out of sequence here", name)
        if inventory.text != latest.text:
            reading = read_inventory(inventory.text, name, self._report, self._root)
            check_against_root(reading, inventory.head, self._root, self._report)
            versions = set(inventory.versions)
            paths = chain.from_iterable(latest.manifest.values())
            expected = {path for path in paths if path.partition("/")[0] in versions}
            if expected != set(chain.from_iterable(inventory.manifest.values())):
                self._report.add("E023", "it lists other files than the root inventory", name)
        self._raise_first()


def is_unsettled(copy: Copy) -> bool:
    """Whether a writer is at work on the object, or has died at it."""
    backend, path, inventory = copy
    if has_work_files(backend, path) or any(backend.entries(join(path, REWRITE_FOLDER))):
        return True
    # On a disk, any job's tidying removes a dead writer's work files, so look at the object too.
    return backend.has_folders and (
        stated_digest(backend, path, inventory) != inventory.digest
        or {e.path for e in backend.entries(path, OBJECT_DECLARATION)} != {inventory.declaration}
        or len(list(backend.entries(path, INVENTORY))) > 2
    )


def clear_empty_folders(root: Root, path: str) -> None:
    """Where all of an object's files are lost, its folders would be in the way."""
    if backend := root.backend.renaming:
        for entry in list(backend.walk(path)):
            folder = join(path, entry.path)
            prune(backend, (folder, *ancestors(folder)), until=path)


def replicate(
    source: Copy,
    root: Root,
    premise: Premise,
    before_first: Callable[[], None],
    pipeline: Pipeline,
) -> Iterator[tuple[str, int]]:
    """Commit each missing version in turn, and yield it with the bytes that it took.

    Another sync may be at the same work, so any beginning of the source's history will do.
    """
    object_id = source.inventory.id
    if source.inventory.spec > root.spec:
        upgrade_root(root)
    is_fresh = False
    is_first = True
    rules = None
    while True:
        with begin(root, object_id, create=True) as transaction:
            base = transaction.base
            if not (missing := _missing_versions(source, transaction, premise)):
                return
            content = source.inventory.content_added_in(missing[0])
            needed = content.keys() - _adopted(
                transaction.stage, content, source.inventory.algorithm
            )
            # The paths are given, so a dead writer's files in their way must go first.
            if not is_fresh and not all(map(transaction.stage.accepts, needed)):
                is_fresh = True
                continue
            inventory = source.inventory_at(missing[0])
            rules = rules or InventoryRules(source)
            rules.check(inventory, base)
            digests = {path: content[path] for path in sorted(needed)}
            listed = source.backend.sizes(source.path, content)
            sizes = {name: listed.get(name, 0) for name in content}
            stating = {source.inventory, inventory}
            stage_content(source, digests, sizes, stating, transaction.stage, pipeline)
            if transaction.draft:  # only now, since the source's version might have been damaged
                discard(transaction, is_logged=False)
            if is_first:
                before_first()
                is_first = False
            transaction.commit(inventory, sizes)
        yield missing[0], sum(sizes[name] for name in digests)
        if len(missing) == 1:
            return


def _missing_versions(source: Copy, transaction: Transaction, premise: Premise) -> list[str]:
    base = transaction.base
    premise.require_no_new_removal(transaction)
    if base and Copy(transaction.backend, transaction.path, base).continues(source.inventory):
        return []
    if base and not source.continues(base):
        raise premise.changed()
    if transaction.draft:  # only the one that was seen is known to have ended
        premise.require(transaction)
    return source.inventory.versions[len(base.versions) if base else 0 :]


def _adopted(stage: Stage, content: dict[str, str], algorithm: str) -> set[str]:
    found = stage.adoptable(algorithm)
    offers = ((path, found[digest].path) for path, digest in content.items() if digest in found)
    return {path for path, at in offers if stage.adopt(at, path) == path}


def may_go_whole(source: Copy, files: Listing, root: Root) -> bool:
    """Whether an object that `root` lacks can be staged with all its versions at once.

    A large one goes version by version, so that a run that dies leaves the next less to do.
    """
    return (
        source.inventory.spec <= root.spec
        and sum(entry.size for entry in files.values()) <= _MOST_BYTES_WHOLE
        and not any(name.startswith((MUTABLE_HEAD, REWRITE_FOLDER)) for name in files)
    )


def stage_whole(source: Copy, files: Listing, member: Member, pipeline: Pipeline) -> int:
    """With the checks of `replicate`, and with its side files. Returns the bytes of its content."""
    rules = InventoryRules(source)
    inventories: list[Inventory] = []
    for version in source.inventory.versions:
        inventory = source.inventory_at(version)
        rules.check(inventory, inventories[-1] if inventories else None)
        inventories.append(inventory)
    digests = source.inventory.places
    sizes = {name: files[name].size for name in digests}
    others = {
        name: whole(source.backend.chunks(join(source.path, name))) for name in of_object(files)
    }
    for earlier in inventories[:-1]:
        others[join(earlier.head, INVENTORY)] = earlier.data
        others[join(earlier.head, earlier.sidecar_name)] = earlier.sidecar
    stating = {source.inventory, *inventories}
    if are_few_and_small(sizes) and not source.backend.remote:
        content = read_content(source, sizes, stating, member.stage, pipeline)
        member.commit_whole(inventories[-1], content | others)
    else:
        stage_content(source, digests, sizes, stating, member.stage, pipeline)
        for name, data in others.items():
            member.stage.create(name, data, None)
        member.commit(inventories[-1], sizes | {name: len(data) for name, data in others.items()})
    return sum(sizes.values())
