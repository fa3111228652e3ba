"""How a replica's copy of an object stands to the root's, by their catalogues and their records."""

from collections import Counter
from contextlib import suppress

from ..model.errors import OcflStoreError
from ..replication.observe import IndexedRoot
from ..replication.pending import awaits_shared_removal, is_pending
from .facts import Relation
from .standing import Catalogued, Standing


def relation_of(
    own: Standing, ours: Catalogued | None, other: Standing, theirs: Catalogued | None
) -> Relation | None:
    if not (ours and theirs):
        return Relation.MISSING if ours else Relation.EXTRA if theirs else None
    if theirs.digest == ours.digest:
        return Relation.CURRENT
    if ours.committed == theirs.committed and not (ours.is_draft or theirs.is_draft):
        return Relation.DIVERGED
    shared = min(ours.committed, theirs.committed)
    is_alike = ours.algorithm == theirs.algorithm
    one, two = (each.history_up_to(ours.id, shared, with_digests=is_alike) for each in (own, other))
    if one != two:
        return Relation.DIVERGED
    is_behind = theirs.committed < ours.committed or ours.is_draft
    return Relation.BEHIND if is_behind else Relation.CURRENT


def resized(copies: dict[Standing, Catalogued], ours: Catalogued) -> set[Standing]:
    """The roots in which a file has the wrong size.

    No inventory states a size. The one that most copies have is believed, and in a tie the larger.
    """
    if len({(held.stored_bytes, held.versions) for held in copies.values()}) < 2:
        return set()
    sizes = {each: each.sizes_up_to(ours.id, ours.versions) for each in copies}
    wrong: set[Standing] = set()
    for file in set().union(*sizes.values()):
        found = {each: own[file] for each, own in sizes.items() if file in own}
        votes = Counter(found.values())
        right = max(votes, key=lambda size: (votes[size], size))
        wrong.update(each for each, size in found.items() if size != right)
    return wrong


def replica_awaits(own: Standing, replica: Standing, object_id: str) -> bool:
    """Whether the replica's copy has yet to undergo a removal that the root has recorded."""
    with suppress(OcflStoreError):  # Its damage is counted elsewhere.
        source, target = (IndexedRoot(each.root, each.record) for each in (own, replica))
        return own.record.mentions(object_id) and is_pending(source, target, object_id)
    return False


def root_awaits(own: Standing, replica: Standing, object_id: str) -> bool:
    """A takedown or a renaming in a replica holds for the root too."""
    with suppress(OcflStoreError):
        source, target = (IndexedRoot(each.root, each.record) for each in (replica, own))
        return replica.record.mentions(object_id) and awaits_shared_removal(
            source, target, object_id
        )
    return False
