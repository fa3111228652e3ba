"""How a replica's copy of an object stands to the root's, by their catalogues."""

from collections import Counter
from contextlib import suppress

from ..model.errors import OcflStoreError
from ..model.inventory import INVENTORY
from ..model.paths import base_name, is_within
from ..root.root import Root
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


def is_contained(own: Standing, ours: Catalogued, other: Standing, theirs: Catalogued) -> bool:
    """Whether the other copy's inventory lists all the content that ours does."""
    return theirs.digest == ours.digest or own.digests(ours.id) <= other.digests(ours.id)


def has_files_of_wreck(own: Standing, other: Standing, object_id: str) -> bool:
    """With no inventory to go by, the other copy must have a file for each one that is left."""
    with suppress(OcflStoreError):
        return _content_paths(own.root, object_id) <= _content_paths(other.root, object_id)
    return False


def _content_paths(root: Root, object_id: str) -> set[str]:
    place = root.locate(object_id)
    paths = (
        (entry.path for entry in root.backend.walk(place) if entry.kind == "file") if place else ()
    )
    inner = (path for path in paths if "/" in path and not is_within(path, "logs"))
    return {path for path in inner if not base_name(path).startswith(INVENTORY)}
