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
from ..root.holds import HoldReader
from ..root.record_index import RecordIndex
from ..root.removals import Record, blank_record, lines_in, read_record, related
from ..root.root import Root
from ..upkeep.copies import Copy
from . import damage, side_files
from .damage import Condition, Damage
from .evidence import all_content
from .holding import Holding, copy_in
from .state import Aim, CopyState, Relation, Side, Situation


class IndexedRoot(NamedTuple):
    root: Root
    record_index: RecordIndex


class Pair(NamedTuple):
    source: IndexedRoot
    target: IndexedRoot
    aim: Aim


class Found(NamedTuple):
    """In one root, what the steps need and the decision does not."""

    own: Holding | None
    relatives: dict[str, Holding]
    record_damage: tuple[Finding, ...] = ()


class Wreck(NamedTuple):
    """An object whose inventory cannot be read."""

    cause: str


class Sight(NamedTuple):
    """All that one look at both copies has shown. `decide` gets only the `situation`."""

    situation: Situation
    source: Found
    target: Found
    damage: Damage
    side_files: list[str]
    """The side files that are to be copied."""
    has_read_record: bool
    wreckage: str
    """Why the target's inventory cannot be read."""
    hold_damage: tuple[Finding, ...] = ()


def relation_of(source: Copy | None, target: Copy | None) -> Relation:
    if source is None:
        return Relation.AHEAD if target else Relation.SAME
    if target is None:
        return Relation.BEHIND
    if source.inventory.text == target.inventory.text:
        return Relation.SAME
    if source.continues(target.inventory):
        return Relation.BEHIND
    return Relation.AHEAD if target.continues(source.inventory) else Relation.DIVERGED


def target_of(pair: Pair, object_id: str) -> Holding | Wreck | None:
    try:
        copy = copy_in(pair.target.root, object_id)
    except CorruptObjectError as error:
        return Wreck(str(error))
    return Holding(copy) if copy else None


def observe(
    pair: Pair,
    object_id: str,
    source: Holding | None,
    target: Holding | Wreck | None,
    condition: Condition | None = None,
    *,
    may_mend: bool = True,
    is_unheard_of: bool = False,
) -> Sight:
    """A repair gives the target's `condition`. No record is read for what `is_unheard_of`."""
    wreckage = target.cause if isinstance(target, Wreck) else ""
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
    sight = Sight(seen, Found(source, {}), Found(ours, {}), harm, lacking, False, wreckage)
    # A repair leaves a draft alone that only this root has, and so need not look for one.
    is_same = relation is Relation.SAME
    looked_at = (source,) if pair.aim.is_repair and is_same else (source, ours)
    has_drafts = any(each and each.draft for each in looked_at)
    one, two = (_outline(each, has_drafts) for each in (source, ours))
    is_equal = is_same and _fingerprint(one) == _fingerprint(two)
    sight = sight._replace(situation=seen._replace(source=Side(one), target=Side(two)))
    is_keeping = pair.aim.is_repair and pair.aim.is_named
    if is_equal and not (seen.is_damaged or seen.is_wrecked or is_keeping):
        return sight  # no line could make any difference
    if is_unheard_of:
        records = [[], [blank_record(pair.target.root.backend, object_id)]]
    else:
        records = _records(pair, sight.situation)
    return _with_lineage(pair, sight, records, is_equal)


def _outline(own: Holding | None, has_drafts: bool) -> CopyState | None:
    return CopyState(own.head_alone, draft=own.draft_state if has_drafts else None) if own else None


def _fingerprint(copy: CopyState | None) -> str | None:
    return copy.draft.fingerprint if copy and copy.draft else None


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


def _with_lineage(pair: Pair, sight: Sight, records: list[list[Record]], is_equal: bool) -> Sight:
    """Add what the records say, and as much of both copies as their lines can bear on."""
    seen = sight.situation
    source_records, target_records = records
    lineage = Lineage(lines_in(source_records + target_records))
    has_material = not is_equal and (
        any(line.material for line in lineage.lines)
        or any(place.record_index.algorithms() for place in _receivers(pair, seen))
    )
    source, target = sight.source.own, sight.target.own

    def completed(side: Side, own: Holding | None, other: Holding | None) -> CopyState | None:
        if not (own and (state := side.copy)):
            return None
        if lineage.lines:
            state = state._replace(history=own.history)
        if has_material:
            state = state._replace(content=own.content)
        if other and not is_equal and other.draft:
            state = own.beside_draft_of(other, state)
        return state

    source_state = completed(seen.source, source, target)
    target_state = completed(seen.target, target, source)
    states = (source_state, target_state)
    is_covered = any(lineage.covering(seen.id, state.history) for state in states if state)
    names = sorted(lineage.names_of(seen.id) - {seen.id}) if is_covered or seen.is_damaged else []
    foreign = _foreign(pair, seen, *states) if has_material else []

    def in_root(
        root: Root, own: Holding | None, state: CopyState | None, read: list[Record]
    ) -> tuple[Side, Found]:
        lines = tuple(dict.fromkeys((*lines_in(read), *_known_of(foreign, root))))
        if own and state and has_material and any(line.is_takedown for line in lines):
            state = state._replace(stored_at=own.stored_at)
        relatives = _relatives(root, names)
        harm = tuple(dict.fromkeys(item for record in read for item in record.damage()))
        theirs = {name: _relative_state(each, target) for name, each in relatives.items()}
        sound = {name: each for name, each in relatives.items() if each}
        return Side(state, lines, theirs, bool(harm)), Found(own, sound, harm)

    source_side, in_source = in_root(pair.source.root, source, source_state, source_records)
    target_side, in_target = in_root(pair.target.root, target, target_state, target_records)
    seen = seen._replace(source=source_side, target=target_side)
    sight = sight._replace(situation=seen, source=in_source, target=in_target, has_read_record=True)
    may_remove = any(line.is_destructive for line in (*source_side.lines, *target_side.lines))
    return _with_holds(pair, sight) if may_remove else sight


def _with_holds(pair: Pair, sight: Sight) -> Sight:
    if (own := sight.target.own) is None:
        return sight
    seen = sight.situation
    reading = HoldReader(pair.source.root.backend, pair.target.root.backend).about(seen.id)
    holds = reading.on_object_at(own.copy.backend, own.copy.path, seen.id)
    seen = seen._replace(holds=tuple(holds), are_holds_damaged=bool(reading.damage))
    return sight._replace(situation=seen, hold_damage=reading.damage)


def _records(pair: Pair, seen: Situation) -> list[list[Record]]:
    """A first sync must not read the source's record again for each object."""
    source, target = pair.source.root.backend, pair.target.root.backend
    ours = read_record(target, seen.id)
    is_simple = seen.relation is Relation.BEHIND and not ours.lines
    if is_simple and not pair.source.record_index.mentions(seen.id):
        return [[], [ours]]
    return related([read_record(source, seen.id), ours], [source, target])


def _receivers(pair: Pair, seen: Situation) -> list[IndexedRoot]:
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
    """The objects with these identifiers. One that is there but damaged is None."""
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
    if relative and target and target.draft:
        return relative.beside_draft_of(target, state)
    return state
