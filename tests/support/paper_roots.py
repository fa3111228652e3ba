"""Roots on paper: values on which people's commands and the steps of `decide` cost microseconds.

A file is a number, which is also its name and its digest. Every line has the same time, so that no
decision can rest on a clock.
"""

from functools import cache
from hashlib import sha256
from typing import NamedTuple

from ocflstore.model.hold import HOLD, RELEASE, HoldLine, Holds
from ocflstore.model.lineage import Lineage
from ocflstore.model.removal import RESTORATION, Removal, draft_mark
from ocflstore.replication import steps
from ocflstore.replication.decide import decide
from ocflstore.replication.state import CopyState, DraftState, Relation, Side, Situation


class Draft(NamedTuple):
    added: frozenset  # of (revision, file)
    is_as_synced: bool = False

    @property
    def revision(self):
        return max(revision for revision, _ in self.added)


class Object(NamedTuple):
    id: str
    versions: tuple = ()  # each a number that tells it from others, and its (revision, file)s
    draft: Draft | None = None
    rotten: frozenset = frozenset()
    discards: frozenset = frozenset()  # of (version, revision, a number)

    @property
    def history(self):
        return _history(self.id, self.versions)

    @property
    def committed(self):
        return {file for _, added in self.versions for _, file in added}

    @property
    def files(self):
        return self.committed | {file for _, file in (self.draft.added if self.draft else ())}

    @property
    def sound(self):
        return self.files - self.rotten


@cache
def _history(object_id, versions):
    texts = (repr((object_id, [(n, sorted(a)) for n, a in versions[:k]])) for k in range(1, 99))
    return tuple(sha256(next(texts).encode()).hexdigest()[:16] for _ in versions)


class Root(NamedTuple):
    objects: tuple = ()
    lines: tuple = ()
    holds: frozenset = frozenset()

    def get(self, object_id):
        return next((each for each in self.objects if each.id == object_id), None)

    def without(self, object_id):
        return self._replace(objects=tuple(x for x in self.objects if x.id != object_id))

    def having(self, new):
        new = new._replace(rotten=new.rotten & new.files)
        objects = (*self.without(new.id).objects, new)
        return self._replace(objects=tuple(sorted(objects, key=lambda each: each.id)))

    def noting(self, *lines):
        return self._replace(lines=tuple(dict.fromkeys((*self.lines, *lines))))

    def undoing(self, object_id, lines, only=()):
        checks = tuple(line.check for line in lines)
        line = _line(RESTORATION, object_id, earlier=checks, material=only)
        return self.noting(line) if checks else self


def holds_on(old, *roots):
    lines = frozenset().union(*(root.holds for root in roots))
    if not (old and lines):
        return ()
    removals = dict.fromkeys(line for root in roots for line in root.lines)
    return tuple(Holds(lines, removals).on(old.id, old.history, 0))


def _line(action, object_id, **fields):
    return Removal("2030-01-01T00:00:00Z", action, object_id, "user", "", **fields)


# What people do.


def _removal(root, action, old, new, **fields):
    staying = new.history if new else ()
    heard = [x.check for x in root.lines if x.action == RESTORATION and x.id == old.id]
    gone = old.committed - new.committed if new else ()
    marks = [
        draft_mark(number, revision)
        for number, (_, added) in enumerate(old.versions, 1)
        for revision, file in sorted(added)
        if revision and file in gone
    ]
    return _line(
        action,
        old.id,
        before=old.history[-1],
        after=staying[-1] if new else None,
        versions_before=len(old.versions),
        versions_after=len(staying),
        earlier=(*(digest for digest in old.history if digest not in staying), *heard, *marks),
        **fields,
    )


def _material(files):
    return {"algorithm": "sha512", "material": tuple(map(str, sorted(files)))}


def hold(root, old):
    line = HoldLine(HOLD, "key", old.id, old.id, "", "user", "", "why", None, old.history)
    return root._replace(holds=root.holds | {line})


def release(root):
    (line,) = Holds(root.holds).placed
    return root._replace(holds=root.holds | {line._replace(action=RELEASE, inventories=())})


def put(root, old, number):
    return root.having(old._replace(versions=(*old.versions, (number, frozenset({(0, number)})))))


def draft(root, old, number):
    added, revision = (old.draft.added, old.draft.revision) if old.draft else (frozenset(), 0)
    return root.having(old._replace(draft=Draft(added | {(revision + 1, number)})))


def commit(root, old, number):
    return root.having(
        old._replace(versions=(*old.versions, (number, old.draft.added)), draft=None)
    )


def discard(root, old, number):
    event = (len(old.versions) + 1, old.draft.revision, number)
    return root.having(old._replace(draft=None, discards=old.discards | {event}))


def rename(root, old, new_id, recorded=None):
    new = old._replace(id=new_id)
    line = _removal(root, "rename", old, new, new_id=new_id)
    line = recorded if recorded and recorded.after == line.after else line
    aliases = {each.alias(new_id, new.history) for each in holds_on(old, root)}
    root = root._replace(holds=root.holds | aliases)
    back = Lineage(root.lines).covering(new_id, new.history)
    root = root.undoing(new_id, [x for x in back if x.new_id], new.history)
    root = root.undoing(new_id, [x for x in back if not x.new_id])
    return root.without(old.id).having(new).noting(line)


def erase(root, old, file):
    versions = tuple((n, frozenset(p for p in added if p[1] != file)) for n, added in old.versions)
    new = old._replace(versions=versions)
    return root.having(new).noting(_removal(root, "erasure", old, new, **_material([file])))


def rollback(root, old):
    new = old._replace(versions=old.versions[:-1])
    drafted = [file for revision, file in old.versions[-1][1] if revision]
    return root.having(new).noting(_removal(root, "rollback", old, new, **_material(drafted)))


def purge(root, old, reason):
    line = _removal(
        root, "purge", old, None, reason=reason, **_material(old.files if reason else ())
    )
    return root.without(old.id).noting(line)


# What jobs do.


class FailedError(Exception):
    """With the target as the step has left it."""


def _state(own, other):
    if own is None:
        return None
    state = None
    if own.draft:
        state = DraftState(
            repr((own.history[-1], sorted(own.draft.added))),
            len(own.versions) + 1,
            own.draft.revision,
            own.draft.is_as_synced,
            {(str(file), str(file)) for file in own.files},
            {(revision, str(file)) for revision, file in own.draft.added},
        )
    numbered = enumerate(own.versions, 1)
    return CopyState(
        own.history,
        {str(file): str(file) for file in own.committed},
        state,
        {str(file): 0 for file in own.files},  # nobody stores a file a second time
        {(n, revision, str(file)) for n, (_, added) in numbered for revision, file in added},
        {("discard", *e[:2]) for e in own.discards - (other.discards if other else set())},
    )


def _observe(source, target, object_id, aim, may_mend):
    theirs, ours = source.get(object_id), target.get(object_id)
    one, two = (each.versions if each else () for each in (theirs, ours))
    relation = Relation.DIVERGED
    if one[: len(two)] == two:
        relation = Relation.SAME if one == two else Relation.BEHIND
    elif two[: len(one)] == one:
        relation = Relation.AHEAD

    def side(root, other):
        relatives = {x.id: _state(x, ours) for x in root.objects if x.id != object_id}
        return Side(_state(root.get(object_id), other), root.lines, relatives)

    # A sync does not read what the target has, and so misses bytes that have rotted.
    is_damaged = bool(may_mend and aim.is_repair and ours and ours.rotten)
    lacks = theirs and theirs.discards - (ours.discards if ours else set())
    lacks = bool(lacks and relation is not Relation.DIVERGED and not (aim.is_repair and ours))
    sides = side(source, ours), side(target, theirs)
    holds = holds_on(ours, source, target)
    return Situation(object_id, *sides, relation, is_damaged, False, lacks, holds)


def _copy_versions(step, source, target, theirs, ours):
    new = ours or Object(theirs.id)
    for version in theirs.versions[len(new.versions) :]:
        if any(file in theirs.rotten for _, file in version[1]):
            raise FailedError(target)
        rotten = new.rotten & new.committed
        new = new._replace(versions=(*new.versions, version), draft=None, rotten=rotten)
        target = target.noting(*Lineage(source.lines).restorations)
        target = target.undoing(new.id, step.undoes).having(new)
    return target


def _recorded(target, route, object_id):
    def covers_another(line):
        other = target.get(line.id) if line.id != object_id else None
        return other and set(other.history) & set(line.earlier)

    return target.noting(*(line for line in route.lines if not covers_another(line)))


def _apply(step, source, target, object_id, aim):
    theirs, ours = source.get(object_id), target.get(object_id)
    match step:
        case steps.Mend():
            donors = set().union(*(each.sound for each in (*source.objects, *target.objects)))
            return target.having(ours._replace(rotten=ours.rotten - donors))
        case steps.Keep(lines):
            return target.undoing(object_id, lines)
        case steps.CopyVersions():
            return _copy_versions(step, source, target, theirs, ours)
        case steps.CopyDraft():
            if (theirs.files - ours.files) & theirs.rotten:
                raise FailedError(target)
            return target.having(ours._replace(draft=Draft(theirs.draft.added, not aim.is_repair)))
        case steps.MarkDraft():
            return target.having(ours._replace(draft=ours.draft._replace(is_as_synced=True)))
        case steps.DropDraft():
            return target.having(ours._replace(draft=None))
        case steps.CopySideFiles():
            return target.having(ours._replace(discards=ours.discards | theirs.discards))
    return _carry_out(step, source, target, object_id)


def _carry_out(step, source, target, object_id):
    theirs, ours = source.get(object_id), target.get(object_id)
    match step:
        case steps.Adopt(route):
            if (theirs.committed - ours.committed) & theirs.rotten:
                raise FailedError(target)
            new = ours._replace(versions=theirs.versions, draft=None)
            new = new._replace(rotten=ours.rotten & ours.committed)
            return _recorded(target, route, object_id).having(new)
        case steps.Purge(route):
            return _recorded(target, route, object_id).without(object_id)
        case steps.Retire(route):
            heir, donor = target.get(route.id), source.get(route.id)
            rotten = heir.rotten - ours.sound - (donor.sound if donor else set())
            target = target.having(heir._replace(rotten=rotten))
            if rotten & heir.committed:
                raise FailedError(target)
            return _recorded(target, route, object_id).without(object_id)
        case steps.Park(line):
            return rename(target, ours, line.new_id, line)
    raise AssertionError(step)


def _visit(source, target, object_id, aim):
    """The target afterwards, and what it waits for: nothing, a `Wait`, or a failure."""
    for look in range(8):
        for step in decide(_observe(source, target, object_id, aim, not look), aim):
            if isinstance(step, steps.Wait):
                return target, step
            try:
                target = _apply(step, source, target, object_id, aim)
            except FailedError as error:
                return error.args[0], steps.Wait(None)
            if isinstance(step, steps.Keep | steps.DropDraft | steps.CarryOut):
                break
        else:
            return target, None
    raise AssertionError("a visit does not end")


def job(source, target, aim, name=None):
    """Both roots afterwards, and the identifiers that the job has named as unfinished."""
    waits = {}
    ids = [name] if name else [*dict.fromkeys(x.id for x in (*source.objects, *target.objects))]
    while ids:
        known = {each.id for each in target.objects}
        for object_id in ids:
            target, waits[object_id] = _visit(source, target, object_id, aim)
        again = [i for i in ids if waits[i] and waits[i].reason is steps.Reason.NO_SUCCESSOR]
        again += [x.id for x in target.objects if x.id not in known and not source.get(x.id)]
        ids = again if again != ids else []
    waits = {object_id: wait for object_id, wait in waits.items() if wait}
    held = {line for wait in waits.values() for line in wait.lines}

    if holds := source.holds | target.holds:
        objects = (*source.objects, *target.objects)
        known = Holds(holds, {*source.lines, *target.lines})
        holds |= set(known.missing_aliases(0, lambda i: (x.history for x in objects if x.id == i)))
        source, target = source._replace(holds=holds), target._replace(holds=holds)
    names = Lineage(source.lines).names_of(name)
    is_visited = not any(map(target.get, names - {name}))

    def is_due(line):
        is_wanted = (
            name is None or (line.id in names and is_visited and not line.is_takedown)
        ) and (line.is_shared or not aim.is_repair)
        return is_wanted and line.id not in waits and line not in held

    restorations = [x for x in Lineage(source.lines).restorations if name is None or x.id in names]
    target = target.noting(*(x for x in source.lines if x in restorations or is_due(x)))
    if not aim.is_repair:
        checks = {line.check for line in source.lines}
        theirs = Lineage(target.lines).restorations
        source = source.noting(*(line for line in theirs if checks.intersection(line.earlier)))
    return source, target, frozenset(waits)
