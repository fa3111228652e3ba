"""Looking at two roots' copies of an object, and at what their records say of its lineage.

The objects are read before the records. A removal is recorded before it can be seen, so the lines
then explain whatever was seen.
"""

from collections.abc import Iterable
from typing import NamedTuple

from ..model.errors import CorruptObjectError, LayoutError
from ..model.findings import Finding
from ..model.inventory import INVENTORY
from ..model.lineage import Lineage
from ..model.paths import is_within
from ..model.removal import Removal
from ..root import event_log
from ..root.record_index import RecordIndex
from ..root.removals import Record, lines_in, read_record, related
from ..root.root import Root
from ..upkeep.copies import Copy
from . import damage, side_files
from .damage import Condition, Damage
from .evidence import all_content
from .holding import Holding, copy_in
from .state import Aim, CopyState, Relation, Side, Situation


class Place(NamedTuple):
    root: Root
    record_index: RecordIndex


class Pair(NamedTuple):
    source: Place
    target: Place
    aim: Aim


class Found(NamedTuple):
    """In one root, what the steps need and the decision does not."""

    own: Holding | None
    relatives: dict[str, Holding]
    record_damage: tuple[Finding, ...] = ()


class Sight(NamedTuple):
    situation: Situation
    source: Found
    target: Found
    damage: Damage
    side_files: list[str]
    """Those to be copied."""
    has_read_record: bool
    wreckage: str
    """Why the target's inventory cannot be read."""


def relation_of(source: Copy | None, target: Copy | None) -> Relation:
    if source is None or target is None:
        return Relation.BEHIND if source else Relation.AHEAD if target else Relation.SAME
    if source.inventory.data == target.inventory.data:
        return Relation.SAME
    if source.continues(target.inventory):
        return Relation.BEHIND
    return Relation.AHEAD if target.continues(source.inventory) else Relation.DIVERGED


def target_of(pair: Pair, object_id: str) -> Holding | str | None:
    """Or why its inventory cannot be read."""
    try:
        copy = copy_in(pair.target.root, object_id)
    except CorruptObjectError as error:
        return str(error)
    return Holding(copy) if copy else None


def observe(
    pair: Pair,
    object_id: str,
    source: Holding | None,
    target: Holding | str | None,
    condition: Condition | None = None,
    *,
    may_mend: bool = True,
) -> Sight:
    """A repair gives the target's `condition`."""
    wreckage = target if isinstance(target, str) else ""
    ours = target if isinstance(target, Holding) else None
    if condition and condition.found and not ours:
        wreckage = wreckage or f"it has no {INVENTORY}"
    relation = relation_of(source.copy if source else None, ours.copy if ours else None)
    is_related = relation is not Relation.DIVERGED
    harm = Damage()
    if may_mend and condition:
        harm = condition.damage
    elif may_mend and source and ours and is_related:
        harm = damage.by_listings(source, ours)
    lacking = _side_files(pair.aim, source, ours, relation) if source and is_related else []
    seen = Situation(
        object_id, Side(), Side(), relation, harm.is_found, bool(wreckage), bool(lacking)
    )
    seen, theirs, own, has_read_record = _with_sides(pair, seen, source, ours)
    return Sight(seen, theirs, own, harm, lacking, has_read_record, wreckage)


def _side_files(aim: Aim, source: Holding, target: Holding | None, relation: Relation) -> list[str]:
    theirs = source.side_files
    if not theirs.files:
        return []
    ours = target.side_files if target else theirs._replace(files={})
    if aim.is_repair:  # the replica has events of its own, and lacking those is no damage
        absent = side_files.absent(theirs, ours)
        return [name for name in absent if not (target and is_within(name, event_log.FOLDER))]
    if relation is Relation.AHEAD:
        return sorted(theirs.files.keys() - ours.files.keys())
    return side_files.outdated(theirs, ours, is_suspect=relation is Relation.BEHIND)


def _with_sides(
    pair: Pair, seen: Situation, source: Holding | None, target: Holding | None
) -> tuple[Situation, Found, Found, bool]:
    is_same = seen.relation is Relation.SAME
    # A repair leaves a draft alone that only this root has, and so need not look for one.
    has_drafts = bool(source and source.draft) or (
        not (pair.aim.is_repair and is_same) and bool(target and target.draft)
    )
    drafts = [each.draft_state if each and has_drafts else None for each in (source, target)]
    is_equal = is_same and len({draft and draft.fingerprint for draft in drafts}) == 1
    is_keeping = pair.aim.is_repair and pair.aim.is_named
    is_plain = is_equal and not (seen.is_damaged or seen.is_wrecked or is_keeping)
    records: list[list[Record]] = [[], []] if is_plain else _records(pair, seen)
    lineage = Lineage(lines_in(record for each in records for record in each))
    needs_content = not is_equal and (
        any(line.material for line in lineage.lines)
        or any(place.record_index.algorithms() for place in _receivers(pair, seen))
    )

    def state_of(own: Holding | None, other: Holding | None) -> CopyState | None:
        if own is None:
            return None
        state = CopyState(
            own.history if lineage.lines else own.head_alone,
            own.content if needs_content else {},
            own.draft_state if has_drafts else None,
        )
        is_needed = has_drafts and not is_equal and other and other.draft
        return own.beside_draft_of(other, state) if other and is_needed else state

    states = [state_of(source, target), state_of(target, source)]
    is_covered = any(lineage.covering(seen.id, state.history) for state in states if state)
    names = sorted(lineage.names_of(seen.id) - {seen.id}) if is_covered or seen.is_damaged else []
    foreign = _foreign(pair, seen, *states) if needs_content else []
    sides, found = [], []
    for place, own, state, read in zip(pair[:2], (source, target), states, records, strict=True):
        relatives = _relatives(place.root, names)
        lines = tuple(dict.fromkeys((*lines_in(read), *_known_of(foreign, place.root))))
        if own and state and needs_content and any(line.is_takedown for line in lines):
            state = state._replace(stored_at=own.stored_at)
        harm = tuple(dict.fromkeys(item for record in read for item in record.damage()))
        theirs = {name: _relative_state(each, target) for name, each in relatives.items()}
        sides.append(Side(state, lines, theirs, bool(harm)))
        found.append(Found(own, {name: each for name, each in relatives.items() if each}, harm))
    return seen._replace(source=sides[0], target=sides[1]), found[0], found[1], not is_plain


def _records(pair: Pair, seen: Situation) -> list[list[Record]]:
    """A first sync must not read the source's record again for each object."""
    source, target = (place.root.backend for place in pair[:2])
    ours = read_record(target, seen.id)
    is_simple = seen.relation is Relation.BEHIND and not ours.lines
    if is_simple and not pair.source.record_index.mentions(seen.id):
        return [[], [ours]]
    return related([read_record(source, seen.id), ours], [source, target])


def _receivers(pair: Pair, seen: Situation) -> list[Place]:
    """The roots that may lack content which the other has."""
    is_new = seen.relation is Relation.BEHIND
    return [pair.target] if is_new else [pair.target, pair.source]


def _foreign(
    pair: Pair, seen: Situation, source: CopyState | None, target: CopyState | None
) -> list[Removal]:
    """Takedowns in one root, of any object, of bytes that only the other root's copy has."""
    theirs, ours = all_content(source).keys(), all_content(target).keys()
    surpluses = (theirs - ours, ours - theirs)
    pairs = zip(_receivers(pair, seen), surpluses, strict=False)
    return [line for place, new in pairs for line in place.record_index.takedowns_of(new)]


def _known_of(takedowns: list[Removal], root: Root) -> Iterable[Removal]:
    """Those of them that this root has, and its restorations of their objects."""
    for name in dict.fromkeys(line.id for line in takedowns):
        own = read_record(root.backend, name).own()
        yield from (line for line in own.lines if line in takedowns)
        yield from own.restorations


def _relatives(root: Root, names: list[str]) -> dict[str, Holding | None]:
    """None for one that is there, but damaged."""
    found: dict[str, Holding | None] = {}
    for name in names:
        try:
            if copy := copy_in(root, name):
                found[name] = Holding(copy)
        except CorruptObjectError:
            found[name] = None
        except LayoutError:
            continue
    return found


def _relative_state(relative: Holding | None, target: Holding | None) -> CopyState:
    state = CopyState(relative.history if relative else ())
    return (
        relative.beside_draft_of(target, state) if relative and target and target.draft else state
    )
