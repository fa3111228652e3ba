"""The decision without its steps, for the verdict."""

from collections.abc import Iterator

from ..model.removal import Removal
from ..root.removals import whole_record
from .decide import decide
from .holding import Holding, copy_in
from .observe import IndexedRoot, Pair, observe, target_of
from .state import Aim
from .steps import PENDING, Wait


def _waits(source: IndexedRoot, target: IndexedRoot, object_id: str) -> list[Wait]:
    pair = Pair(source, target, Aim())
    own = copy_in(source.root, object_id)
    theirs = Holding(own) if own else None
    sight = observe(pair, object_id, theirs, target_of(pair, object_id), may_mend=False)
    steps = decide(sight.situation, pair.aim)
    return [step for step in steps if isinstance(step, Wait) and step.reason in PENDING]


def is_pending(source: IndexedRoot, target: IndexedRoot, object_id: str) -> bool:
    """Whether a sync would report a removal that the target's copy has yet to undergo."""
    return bool(_waits(source, target, object_id))


def awaits_shared_removal(source: IndexedRoot, target: IndexedRoot, object_id: str) -> bool:
    """Whether that is a takedown or a renaming, and so holds for every copy."""
    return any(line.is_shared for wait in _waits(source, target, object_id) for line in wait.lines)


def with_shared_removals(source: IndexedRoot, target: IndexedRoot) -> Iterator[str]:
    """The target's objects that await one, and the identifiers that they are to get."""
    lines = [x for x in whole_record(source.root.backend) if isinstance(x, Removal) and x.is_shared]
    renamed: dict[str, set[str]] = {}
    for line in lines:
        renamed.setdefault(line.id, set()).update(filter(None, [line.new_id]))
    for name in sorted(renamed):
        if target.root.has(name) and awaits_shared_removal(source, target, name):
            names, seen = [name], {name}
            for each in names:  # The list grows as renamings are followed.
                names += renamed.get(each, set()) - seen
                seen.update(names)
            yield from filter(source.root.has, names[1:])
            yield name
