"""The one way in which an object gets another history: stage it, write the plan, and finish."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ..backends.base import Backend
from ..commit.actions import Action, Deed
from ..commit.interfaces import Rewriting
from ..commit.object_root import ObjectRoot
from ..commit.rewrite import INTERIM, root_fingerprint, staged_inventory
from ..model import limits
from ..model.errors import (
    ArchivedError,
    ConflictError,
    CorruptObjectError,
    OcflStoreError,
    RefusedError,
    StorageError,
)
from ..model.inventory import INVENTORY, REWRITE_FOLDER, Inventory
from ..model.paths import join
from ..model.removal import Removal, draft_mark, short
from ..model.versions import version_number
from ..root.drafts import revision_of
from ..root.holds import require_unheld
from ..root.plan import PLAN, Plan, fingerprint
from ..root.removal_lines import describe_old
from ..root.removals import any_stated_digest
from ..transfer.pipeline import Pipeline
from ..upkeep.copies import Copy


class NewHistory(NamedTuple):
    """What an object is to become."""

    head: Inventory
    inventory_at: Callable[[str], Inventory]
    kept: int = 0
    """How many of the first versions stay as they are stored."""
    donor: Copy | None = None
    """Another copy, which has the content that the object lacks."""
    made: Mapping[str, bytes] = {}
    """New content that no root has, by digest."""


def describe_change(
    old: Rewriting, head: Inventory, staying: Iterable[str] = (), gone: Collection[str] = ()
) -> dict[str, Any]:
    """`staying` has the digests of inventories that the new history has too.

    `gone` has the content paths that it lacks.
    """
    assert old.base
    fields, kept = (
        describe_old(old.backend, old.path, old.base.id, old.base),
        set(map(short, staying)),
    )
    earlier = [digest for digest in fields["earlier"] if digest not in kept]
    # Only content paths show how far a draft had got, which a replica's copy of it depends on.
    revisions = {(version_number(p.partition("/")[0]) or 0, revision_of(p)) for p in gone}
    earlier += [draft_mark(*pair) for pair in dict(sorted(revisions)).items() if pair[1]]
    after = {"after": head.digest, "versions_after": len(head.versions)}
    return fields | after | {"earlier": tuple(earlier)}


def digests_of(backend: Backend, path: str, versions: Iterable[str]) -> Iterator[str]:
    return (any_stated_digest(backend, join(path, version)) for version in versions)


def sizes_of(folder: ObjectRoot) -> dict[str, int]:
    entries = folder.backend.walk(folder.path)
    return {entry.path: entry.size for entry in entries if entry.kind != "folder"}


def is_metadata(name: str) -> bool:
    """Whether this is a version's inventory or sidecar."""
    version, _, rest = name.partition("/")
    return bool(version_number(version)) and rest.startswith(INVENTORY) and "/" not in rest


def check_readable(transaction: Rewriting, names: Collection[str]) -> None:
    if names and (cold := transaction.backend.cold_storage):
        for name in filter(names.__contains__, cold.may_be_archived(transaction.path)):
            if not cold.coldness(join(transaction.path, name)).is_readable:
                raise ArchivedError(f"{transaction.id!r} has archived files; 'thaw' it first")


@contextmanager
def staging(transaction: Rewriting, line: Removal | None = None) -> Iterator[None]:
    """For a block that ends by writing the plan. Whatever happens, the object is then settled."""

    def finish() -> Action | None:
        transaction.confirm()
        return transaction.finish_plan()

    transaction.check_deleting()
    try:
        yield
    except BaseException as error:
        may_be_decided = True
        with suppress(OcflStoreError):
            may_be_decided = bool(transaction.backend.stat(join(transaction.path, PLAN)))
            may_be_decided = _is_finished(finish())
        if may_be_decided and isinstance(error, StorageError | ConflictError):
            raise _in_doubt(error) from error
        raise
    try:
        action = finish()
    except (StorageError, ConflictError) as error:
        raise _in_doubt(error) from error
    if action and action.cause:
        raise type(action.cause)(f"{action.cause}; nothing was changed") from action.cause
    if not _is_finished(action):
        if line and line.is_destructive:  # a hold may have arrived from another root meanwhile
            require_unheld(transaction.backend, transaction.path, line.id)
        raise StorageError("staged files vanished before the commit; nothing was changed")


def _is_finished(action: Action | None) -> bool:
    return action is not None and action.deed is Deed.FINISH_REWRITE


def _in_doubt(error: OcflStoreError) -> OcflStoreError:
    return type(error)(f"{error}; the change may be decided already, so run 'recover'")


def stage_inventories(transaction: Rewriting, history: NewHistory) -> list[str]:
    """Returns the versions staged. The head always is, since it gives the root inventory."""
    head = history.head
    versions = head.versions[history.kept :] or [head.head]
    for version in versions:
        data = (head if version == head.head else history.inventory_at(version)).data
        limits.INVENTORY_BYTES.check(len(data), f"the inventory of {head.id!r}")
        transaction.write_file(staged_inventory(version), data)
    return versions


def rewrite(transaction: Rewriting, history: NewHistory, line: Removal, pipeline: Pipeline) -> None:
    """Give the object another history, where it lies. The caller is exclusive, and has settled."""
    assert transaction.base
    head, sizes = history.head, sizes_of(transaction.folder)
    needed, doomed, own = _compare(transaction.base, history, sizes)
    _refuse_strays(transaction, sizes.keys() - doomed, head, needed)
    check_readable(transaction, {own[digest] for digest in needed.values() if digest in own})
    with staging(transaction, line):
        versions = stage_inventories(transaction, history)
        staged = {place: f"{REWRITE_FOLDER}/content/{n}" for n, place in enumerate(sorted(needed))}
        wanted = {staged[place]: digest for place, digest in needed.items()}
        lengths = _stage_content(transaction, history, wanted, own, sizes, pipeline)
        interim = head.with_places(staged).data if staged else None
        if interim:
            transaction.write_file(INTERIM, interim)
        plan = Plan(
            path=transaction.path,
            line=line.encode().decode(),
            before=root_fingerprint(transaction),
            after=fingerprint(head.data),
            interim=fingerprint(interim),
            versions=versions,
            doomed=sorted(doomed),
            incoming={
                p: (join(transaction.path, at), lengths[at], True) for p, at in staged.items()
            },
        )
        transaction.write_file(PLAN, plan.encode())  # THE COMMIT POINT


class _ContentChange(NamedTuple):
    needed: dict[str, str]
    """The digests of the content paths that are new, or get other bytes."""
    doomed: set[str]
    """The content and the inventories that go."""
    own: dict[str, str]
    """The content paths that the object has now, by digest."""


def _compare(old: Inventory, history: NewHistory, stored: Collection[str]) -> _ContentChange:
    before, after = old.places, history.head.places
    if old.algorithm != history.head.algorithm and history.donor is None:
        before = {place: after.get(place, "") for place in before}  # they are the same files
    doomed = {
        name
        for name in filter(is_metadata, stored)
        if (version_number(name.partition("/")[0]) or 0) > history.kept
    }
    return _ContentChange(
        needed={place: digest for place, digest in after.items() if before.get(place) != digest},
        doomed=doomed | {place for place, digest in before.items() if after.get(place) != digest},
        own={digest: place for place, digest in before.items() if place in stored},
    )


def _stage_content(
    transaction: Rewriting,
    history: NewHistory,
    wanted: Mapping[str, str],
    own: Mapping[str, str],
    sizes: Mapping[str, int],
    pipeline: Pipeline,
) -> dict[str, int]:
    """Give each `wanted` path the bytes with its digest, and return the sizes."""
    moved = {name: own[digest] for name, digest in wanted.items() if digest in own}
    transaction.duplicate(
        {name: (join(transaction.path, at), sizes[at], False) for name, at in moved.items()}
    )
    lengths = {name: sizes[at] for name, at in moved.items()}
    for name, digest in wanted.items():
        if name not in moved and digest in history.made:
            transaction.write_file(name, history.made[digest])
            lengths[name] = len(history.made[digest])
    lacking = {name: digest for name, digest in wanted.items() if name not in lengths}
    return lengths | _fetch(transaction, history.donor, lacking, pipeline)


def _refuse_strays(
    transaction: Rewriting, staying: Iterable[str], head: Inventory, needed: Collection[str]
) -> None:
    """Files that no inventory lists are not ours to delete, but may be in the new history's way."""
    versions = set(head.versions)
    for name in sorted(staying):
        top = name.partition("/")[0]
        if name in needed or (version_number(top) and top not in versions):
            where = transaction.backend.describe(join(transaction.path, name))
            raise RefusedError(f"{where} is in no inventory; move it away first")


def _fetch(
    transaction: Rewriting, donor: Copy | None, wanted: Mapping[str, str], pipeline: Pipeline
) -> dict[str, int]:
    """Stage content by its digests, verified. Returns the sizes."""
    content = donor.inventory.content if donor else {}
    if not content.keys() >= set(wanted.values()):
        raise CorruptObjectError(f"corrupt object: {transaction.id!r} has lost files; 'repair' it")
    if donor is None:
        return {}
    found = donor.backend.sizes(donor.path, {content[digest] for digest in wanted.values()})
    sizes = {name: found.get(content[digest], 0) for name, digest in wanted.items()}

    def work(name: str) -> None:
        with transaction.replacing(name, sizes[name], content=False) as writer:
            donor.pass_on(content[wanted[name]], wanted[name], pipeline, writer.write)

    pipeline.run(sizes, work, remote=donor.backend.remote or transaction.backend.remote)
    return sizes


def remove(transaction: Rewriting, line: Removal) -> None:
    """The caller is exclusive. The object may be damaged."""
    with staging(transaction, line):
        plan = Plan(transaction.path, line.encode().decode(), root_fingerprint(transaction))
        transaction.write_file(PLAN, plan.encode())  # THE COMMIT POINT
