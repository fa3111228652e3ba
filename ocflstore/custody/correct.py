"""Rolling an object back, and giving it another identifier."""

from collections import defaultdict

from ..commit.begin import begin, note_return
from ..commit.rewrite import root_fingerprint
from ..model.errors import ConflictError, CorruptObjectError, LayoutError
from ..model.inventory import INVENTORY, REWRITE_FOLDER
from ..model.paths import ancestors, check_id, is_within, join
from ..model.removal import Author, Removal, disguised
from ..root.drafts import revision_of
from ..root.holds import require_unheld
from ..root.plan import PLAN, Plan, fingerprint
from ..root.removals import read_record
from ..root.root import Root
from ..transfer.pipeline import Pipeline
from ..upkeep.copies import Copy, check_locks_visible
from . import holds, old_versions
from .opening import opened
from .results import RemovedFile, RewriteResult
from .rewriting import (
    NewHistory,
    check_readable,
    describe_change,
    digests_of,
    is_metadata,
    rewrite,
    sizes_of,
    stage_inventories,
    staging,
)


def rollback(
    root: Root,
    object_id: str,
    version: str | int,
    author: Author,
    dry_run: bool,
    pipeline: Pipeline,
) -> RewriteResult:
    with opened(root, object_id, dry_run) as (path, old, transaction):
        if (name := old.resolve(version)) == old.head:
            return RewriteResult(id=object_id, head=name, changed=False)
        require_unheld(root.backend, path, object_id)
        head = Copy(root.backend, path, old).inventory_at(name)
        dropped = old.versions[len(head.versions) :]
        doomed = old.places.keys() - head.places.keys()
        sizes = root.backend.sizes(path, doomed)
        files = defaultdict(list)
        for each in dropped:
            for file, digest in old.state(each).items():
                if old.content[digest] in doomed:
                    files[file].append(each)
        if transaction:
            staying = digests_of(root.backend, path, head.versions)
            fields = describe_change(transaction, head, staying, doomed)
            # A replica may still have these in its copy of the draft that they came from.
            drafted = {disguised(old.places[place]) for place in doomed if revision_of(place)}
            if drafted:
                fields |= {"algorithm": old.algorithm, "material": tuple(sorted(drafted))}
            line = author.line("rollback", object_id, **fields)
            rewrite(transaction, NewHistory(head, head.as_of, len(head.versions)), line, pipeline)
    return RewriteResult(
        id=object_id,
        head=name,
        dropped=tuple(dropped),
        files=tuple(RemovedFile(file, tuple(files[file]), True) for file in sorted(files)),
        bytes=sum(sizes.values()),
        findings=() if dry_run else old_versions.of_files(root, object_id, path, sizes).findings,
    )


def rename(
    root: Root,
    object_id: str,
    new_id: str,
    author: Author,
    dry_run: bool,
    recorded: Removal | None = None,
) -> RewriteResult:
    """The new object is made whole beside the old one, which is then removed.

    `recorded` is another root's line for this renaming, which serves here too if it fits.
    """
    check_id(new_id)
    with opened(root, object_id, dry_run) as (path, inventory, old):
        head, place = inventory.with_id(new_id), _free_place(root, new_id, path)
        result = RewriteResult(id=new_id, head=head.head)
        check_locks_visible(root.backend, path)
        if old is None:
            return result
        sizes, content = sizes_of(old.folder), inventory.places
        if lost := sorted(content.keys() - sizes.keys()):
            raise CorruptObjectError(f"corrupt object: {lost[0]!r} is lost; 'repair' it first")
        incoming = {
            name: (join(path, name), size, name in content)
            for name, size in sizes.items()
            if not (is_metadata(name) or is_within(name, REWRITE_FOLDER))
            if "/" in name or not name.startswith((INVENTORY, inventory.declaration))
        }
        check_readable(old, incoming.keys())
        if not (recorded and recorded.after == head.digest):
            recorded = author.line("rename", object_id, new_id=new_id, **describe_change(old, head))
        line = recorded.encode().decode()
        holds.extend_to(root, path, object_id, head)
        with staging(old):
            # This comes first, and leads whoever settles the old object to the new one.
            old.write_file(PLAN, Plan(path, line, root_fingerprint(old), successor=place).encode())
            with begin(root, new_id, create=True) as new, new.settled():
                if new.base or new.path != place:
                    raise ConflictError(f"another writer has made {new_id!r} meanwhile")
                note_return(read_record(root.backend, new_id), map(head.as_of, head.versions))
                with staging(new):
                    versions = stage_inventories(new, NewHistory(head, head.as_of))
                    after = fingerprint(head.data)
                    plan = Plan(place, line, None, after, versions=versions, incoming=incoming)
                    old.confirm()
                    new.write_file(PLAN, plan.encode())  # THE COMMIT POINT
    return result


def _free_place(root: Root, new_id: str, old_place: str) -> str:
    if root.has(new_id):
        raise ConflictError(f"there is already an object {new_id!r}; nothing was renamed")
    root.check_new(new_id)
    place = root.place_for(new_id)
    is_nested = any(root.backend.stat(join(folder, INVENTORY)) for folder in ancestors(place))
    if is_nested or is_within(old_place, place):
        raise LayoutError(f"cannot place {new_id!r}: an object is in, above or below {place}")
    return place
