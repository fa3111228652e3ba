"""What the jobs would decide about an object, without their steps, for the verdict."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ..model.errors import OcflStoreError, Setbacks
from ..model.removal import Removal
from ..root.removals import whole_record
from .decide import decide
from .holding import Holding, copy_in
from .observe import IndexedRoot, Pair, observe, target_of
from .state import Aim, Situation
from .steps import PENDING, CopySideFiles, Lines, MarkDraft, Mend, Reason, Step, Wait


class Prospect(NamedTuple):
    """What one job would do to the target's history or draft."""

    acts: bool
    wait: Wait | None


class Prospects(NamedTuple):
    awaited: Lines
    """The removals that the target's copy has yet to undergo."""
    of_sync: Prospect
    """If it applies removals."""
    of_repair: Prospect
    of_reconciling: Prospect


def prospects(source: IndexedRoot, target: IndexedRoot, object_id: str) -> Prospects:
    seen = _situation(source, target, object_id)
    of_sync = _prospect(decide(seen, Aim(applies_removals=True)))
    if (wait := of_sync.wait) and wait.reason is Reason.NO_SUCCESSOR:
        of_sync = of_sync._replace(acts=_can_arrive(source, target, wait.names[0]))
    return Prospects(
        _awaited(seen),
        of_sync,
        _prospect(decide(seen, Aim(is_repair=True))),
        _prospect(decide(seen, Aim(is_repair=True, reconciles=True))),
    )


def _situation(source: IndexedRoot, target: IndexedRoot, object_id: str) -> Situation:
    pair = Pair(source, target, Aim())
    own = copy_in(source.root, object_id)
    theirs = Holding(own) if own else None
    return observe(pair, object_id, theirs, target_of(pair, object_id), may_mend=False).situation


def _prospect(steps: list[Step]) -> Prospect:
    acts = any(not isinstance(step, Wait | Mend | CopySideFiles | MarkDraft) for step in steps)
    return Prospect(acts, next((step for step in steps if isinstance(step, Wait)), None))


def _awaited(seen: Situation) -> Lines:
    wait = _prospect(decide(seen, Aim())).wait
    return wait.lines if wait and wait.reason in PENDING else ()


def _can_arrive(source: IndexedRoot, target: IndexedRoot, successor: str) -> bool:
    """Whether a sync would do anything about the identifier that a renaming waits for."""
    steps = decide(_situation(source, target, successor), Aim(applies_removals=True))
    return _prospect(steps).acts


def with_shared_removals(source: IndexedRoot, target: IndexedRoot) -> Iterator[str]:
    """The target's objects that await a takedown or a renaming, and the ids that they are to get.

    A takedown that is news to the target may be about bytes in any of its objects.
    """
    lines = _shared_lines(source)
    renamed: dict[str, set[str]] = {}
    for line in lines:
        renamed.setdefault(line.id, set()).update(filter(None, [line.new_id]))
    suspects = set(renamed)
    if any(line.is_takedown for line in lines - _shared_lines(target)):
        unlisted = Setbacks()
        suspects.update(name for name, _ in target.root.objects(unlisted) if name)
        unlisted.raise_any("; a takedown may be about the objects there")
    # Once the target has a line, other objects with those bytes count as kept. So they come first.
    for name in sorted(suspects, key=lambda each: (each in renamed, each)):
        if _awaits_shared_removal(source, target, name):
            yield from filter(source.root.has, _later_names(name, renamed))
            yield name


def _shared_lines(place: IndexedRoot) -> set[Removal]:
    return {x for x in whole_record(place.root.backend) if isinstance(x, Removal) and x.is_shared}


def _awaits_shared_removal(source: IndexedRoot, target: IndexedRoot, object_id: str) -> bool:
    """If that cannot be told, the visit meets the error again, and reports it."""
    with suppress(OcflStoreError):
        return any(line.is_shared for line in _awaited(_situation(source, target, object_id)))
    return True


def _later_names(name: str, renamed: dict[str, set[str]]) -> list[str]:
    names = [name]
    for each in names:  # The list grows as renamings are followed.
        names += sorted(renamed.get(each, set()).difference(names))
    return names[1:]
