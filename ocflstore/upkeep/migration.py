"""Moving objects to another layout, and the marks in the root that begin and end that.

While the root is marked, an object is at its old place for as long as that has an inventory.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ocflstore_layouts import Layout

from ..commit.begin import begin, changing_root, transaction_at
from ..commit.disk.workspace import prune
from ..commit.interfaces import Copying
from ..model.errors import (
    PASSING,
    ArchivedError,
    ConflictError,
    CorruptObjectError,
    DivergedError,
    StorageError,
)
from ..model.inventory import INVENTORY, LAYOUT_FILE, Inventory
from ..model.paths import ancestors, join
from ..root.inventories import check_identity, read_id, read_sound_copy
from ..root.layout_check import PREFIX_FILE
from ..root.layout_file import declaration, migration_declaration, side_files
from ..root.root import Root
from ..transfer.pipeline import Pipeline
from .recovery import busy_paths, tidy_up


def is_same_layout(first: Layout | None, second: Layout) -> bool:
    return first is not None and (first.name, first.config) == (second.name, second.config)


def is_settled_in(root: Root, layout: Layout) -> bool:
    return is_same_layout(root.layout_file.layout, layout) and not root.contradiction()


def refuse_other_migration(root: Root, layout: Layout) -> None:
    current = root.layout_file.layout
    if root.layout_file.migrating and current and not is_same_layout(current, layout):
        raise ConflictError(
            f"a migration to {current.name} with {current.config} is unfinished; run that first"
        )


def mark(root: Root, layout: Layout) -> None:
    with changing_root(root.backend) as transaction:
        root.refresh()
        refuse_other_migration(root, layout)
        if not is_settled_in(root, layout):
            # Where the declared layout is wrong, objects must be searched for until they move.
            previous = None if root.contradiction() else root.layout_file.layout
            marker = migration_declaration(previous, layout)
            transaction.write_file(LAYOUT_FILE, marker)
    root.refresh()


def wait_for_writers(root: Root) -> list[str]:
    """Outlast those who began before the mark. Return the paths where one is still at work."""
    if root.backend.conditional:
        return busy_paths(root)
    tidy_up(root)
    return []


def unmark(root: Root, layout: Layout) -> None:
    """The mark goes last, because it alone tells a rerun which files the old layout had."""
    with changing_root(root.backend) as transaction:
        root.refresh()
        layout_file = root.layout_file
        if layout_file.migrating and is_same_layout(layout_file.layout, layout):
            files = side_files(layout)
            for path, data in files.items():
                transaction.write_file(path, data)
            outdated = (
                side_files(layout_file.previous).keys() - files if layout_file.previous else ()
            )
            prefix = [PREFIX_FILE] if root.backend.stat(PREFIX_FILE) else []
            transaction.remove_files([*outdated, *prefix])
            if backend := root.backend.renaming:
                for path in outdated:
                    prune(backend, ancestors(path), until="extensions")
            transaction.write_file(LAYOUT_FILE, declaration(layout))
    root.refresh()


def move(root: Root, object_id: str, target: str, pipeline: Pipeline) -> bool:
    """False if the object is there already."""
    with begin(root, object_id, settle=False) as old, old.exclusive():
        if old.path == target:
            return False
        with suppress(CorruptObjectError):  # a damaged object moves as it is
            old.settle()
        if old.moving:
            old.moving.move_object(target)
            return True
        if not root.backend.stat(join(old.path, INVENTORY)):
            raise CorruptObjectError(f"{object_id!r} has no root inventory; run 'recover'")
        with transaction_at(root.backend, target, object_id) as new:
            assert old.copying and new.copying
            _check_free(old.copying, new.copying)
            _copy_object(old.copying, new.copying, pipeline)
            old.remove_object()
        return True


def _check_free(old: Copying, new: Copying) -> None:
    """Only an earlier attempt's copy may be there."""
    backend, where = new.backend, new.backend.describe(new.path)
    check_identity(read_id(backend, new.path), old.id, where)
    there = read_sound_copy(backend, new.path)
    if there and not (old.base and old.base.continues(there)):
        raise DivergedError(f"{where} holds another history of {old.id!r}; examine both")
    if any(backend.stat(join(folder, INVENTORY)) for folder in ancestors(new.path)):
        raise new.folder.occupied()


def archived_files(root: Root, path: str) -> tuple[int, int]:
    """How many of an object's files are archived, and how many of those are not thawed."""
    if (cold := root.backend.cold_storage) is None:
        return 0, 0
    found = [cold.coldness(join(path, name)) for name in cold.may_be_archived(path)]
    frozen = sum(not item.is_readable for item in found)
    return sum(item.expires or not item.is_readable for item in found), frozen


def _copy_object(old: Copying, new: Copying, pipeline: Pipeline) -> None:
    """The server copies each file, and the copy is read back. A damaged file moves as it is."""
    backend, leftovers = old.backend.conditional, old.leftovers()
    assert backend
    sizes = {entry.path: entry.size for entry in backend.walk(old.path)}
    sizes = {name: size for name, size in sizes.items() if name not in leftovers}
    present = {entry.path for entry in backend.walk(new.path)}
    if not present <= sizes.keys():
        raise new.folder.occupied()
    inventory = old.base or Inventory.blank("", "1.1", "sha512")
    stated = {
        name: digest.lower() for digest, names in inventory.manifest.items() for name in names
    }

    def digest(folder: str, name: str) -> str:
        chunks = backend.chunks(join(folder, name))
        return pipeline.digest(chunks, [inventory.algorithm])[inventory.algorithm]

    def is_faithful(name: str) -> bool:
        try:
            found = digest(new.path, name)
        except ArchivedError:  # the copy was archived at once
            return backend.is_faithful_copy(join(old.path, name), join(new.path, name))
        return found == stated.get(name) or found == digest(old.path, name)

    def work(name: str) -> None:
        if name in present:
            if is_faithful(name):
                return
            new.delete([name])
        new.copy_from(join(old.path, name), name, sizes[name], content=name in stated)
        if not is_faithful(name):
            raise StorageError(f"the copy {backend.describe(join(new.path, name))} is wrong")

    # The first version's inventory comes first, and tells others whose unfinished copy this is.
    # The object root's own files come last, because they make the copy look like an object.
    first = [name for name in sizes if name == f"v1/{INVENTORY}"]
    last = sorted((name for name in sizes if "/" not in name), key=lambda name: name == INVENTORY)
    # The largest content needs the most permissions. If it is refused, no other has been copied.
    middle = sorted(
        sizes.keys() - {*first, *last}, key=lambda name: (name in stated, sizes[name]), reverse=True
    )
    with _taken_back_on_refusal(new, [n for n in (*first, *middle, *last) if n not in present]):
        for names, is_sequential in ((first + middle[:1], True), (middle[1:], False), (last, True)):
            chosen = {name: sizes[name] for name in names}
            pipeline.run(chosen, work, remote=True, sequential=is_sequential)


@contextmanager
def _taken_back_on_refusal(new: Copying, names: list[str]) -> Iterator[None]:
    """Half a copy makes the root invalid, so it stays only if a rerun is likely to finish it."""
    try:
        yield
    except PASSING:
        raise
    except StorageError:
        with suppress(StorageError):
            # Only what is there is deleted, since a late delete could strike a rerun's copy.
            there = new.backend.sizes(new.path, names)
            copied = [name for name in names if name in there]
            for part in (copied[1:][-1:], copied[1:-1], copied[:1]):  # last, middle and then first
                new.delete(part)
        raise
