"""How each replica's copies stand to the root's, by their catalogues and their removal records."""

from collections import Counter
from contextlib import suppress
from typing import Literal

from ...catalogue.database import unpacked
from ...model.errors import OcflStoreError
from ...replication.observe import IndexedRoot
from ...replication.pending import is_pending
from ...root.record_index import RecordIndex
from .standing import CataloguedCopy, Standing


def compare(
    own: Standing, others: dict[str, Standing], min_copies: int
) -> tuple[dict[str, Counter[str]], int]:
    """Each replica's counts, and the number of objects that have too few good copies."""
    counts = {name: Counter[str]() for name in others}
    below = 0
    for ours in own.copies():
        current = {own: ours}
        for name, other in others.items():
            theirs = other.copy_of(ours.id)
            relation = _relation(own, ours, other, theirs)
            counts[name][relation] += 1
            if theirs and relation == "current":
                counts[name]["ahead"] += theirs.versions > ours.versions
                current[other] = theirs
        good = {each: held for each, held in current.items() if not held.is_damaged}
        sound = good.keys() - (_resized(good, ours) if own.catalogue.recounts else set())
        for name, other in others.items():
            counts[name]["damaged"] += other in current and other not in sound
        below += len(sound) < min_copies
    for name, other in others.items():
        shared = sum(counts[name][word] for word in ("current", "behind", "diverged"))
        counts[name]["extra"] = max(0, other.totals().objects - shared)
    return counts, below


def _relation(
    own: Standing, ours: CataloguedCopy, other: Standing, theirs: CataloguedCopy | None
) -> Literal["missing", "current", "behind", "diverged"]:
    """The field of `CopyStatus` that the replica's copy counts in."""
    if theirs is None:
        return "missing"
    if theirs.digest == ours.digest:
        return "current"
    committed, copied = ours.versions - ours.is_draft, theirs.versions - theirs.is_draft
    if committed == copied and not (ours.is_draft or theirs.is_draft):
        return "diverged"
    shared = min(committed, copied)
    is_alike = ours.algorithm == theirs.algorithm
    one, two = (each.history_up_to(ours.id, shared, with_digests=is_alike) for each in (own, other))
    if one != two:
        return "diverged"
    return "behind" if copied < committed or ours.is_draft else "current"


def _resized(copies: dict[Standing, CataloguedCopy], ours: CataloguedCopy) -> set[Standing]:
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


def count_pending(own: Standing, other: Standing) -> int:
    """The replica's objects that have yet to undergo a removal which the root has recorded."""
    source, target = (
        IndexedRoot(x.catalogue.root, RecordIndex(x.catalogue.root.backend)) for x in (own, other)
    )
    if source.record_index.is_empty:
        return 0
    number = 0
    for theirs in other.copies():
        object_id, ours = unpacked(theirs.id), own.copy_of(theirs.id)
        if not (ours and ours.digest == theirs.digest) and source.record_index.mentions(object_id):
            with suppress(OcflStoreError):  # its damage is counted elsewhere
                number += is_pending(source, target, object_id)
    return number
