"""The decision without its steps, for `status`."""

from .decide import decide
from .holding import Holding, copy_in
from .observe import IndexedRoot, Pair, observe, target_of
from .state import Aim
from .steps import PENDING, Wait


def is_pending(source: IndexedRoot, target: IndexedRoot, object_id: str) -> bool:
    """Whether a sync would report a removal that the target's copy has yet to undergo."""
    pair = Pair(source, target, Aim())
    own = copy_in(source.root, object_id)
    theirs = Holding(own) if own else None
    sight = observe(pair, object_id, theirs, target_of(pair, object_id), may_mend=False)
    steps = decide(sight.situation, pair.aim)
    return any(isinstance(step, Wait) and step.reason in PENDING for step in steps)
