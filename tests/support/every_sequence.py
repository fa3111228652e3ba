"""Every short sequence of operations on three copies, with `decide` making the jobs' decisions.

The oracle looks only at which files lie where, and at what people have asked for. To run it alone:

    cd tests && python -m support.every_sequence 5
"""

import itertools
import sys
from functools import cache
from typing import NamedTuple

from ocflstore.model.lineage import Lineage
from ocflstore.replication.state import Aim

from . import paper_roots as paper

IDS = ("a", "b", "c")
JOBS = {
    "sync": Aim(),
    "sync --apply-removals": Aim(applies_removals=True),
    "repair": Aim(is_repair=True),
}
RESTORE = Aim(is_repair=True, is_named=True, undoes_removals=True)


class World(NamedTuple):
    roots: tuple
    """Their numbers in `Search.roots`, sorted, since no copy has a part of its own to play."""
    next_number: int
    named: frozenset = frozenset()
    """The files that people have removed, each with the check of that removal's line."""
    restored: frozenset = frozenset()


def sound(root):
    return frozenset().union(*(each.sound for each in root.objects))


def listed(root):
    return frozenset().union(*(each.files for each in root.objects))


def taken_down(lines):
    takedowns = (line for line in lines if line.action == "erasure" or line.reason)
    return frozenset(int(file) for line in takedowns for file in line.material)


def left(before, after):
    """A takedown warns of the other objects that have its bytes. Those then stay on purpose."""
    is_carried_out = bool(set(before.objects) - set(after.objects))
    new = taken_down(line for line in after.lines if line not in before.lines)
    others = (each.files for each in after.objects if each in before.objects and is_carried_out)
    return new & frozenset().union(*others)


def revoked(before, after):
    """The files of the takedowns that a person's command has recorded as undone."""
    undone = {check for line in after.lines if line not in before.lines for check in line.earlier}
    return taken_down(line for line in before.lines if line.check in undone)


def outline(root):
    return {each.id: (each.versions, each.draft and each.draft.added) for each in root.objects}


def is_held(old, *roots):
    """Only the first object is ever held, and the number of its first version tells it.

    Roots that have a copy under a new name, but no line that leads there, cannot know it.
    After a renaming, nor can they tell a copy with an unheard-of erasure from another object.
    """
    if not any(root.holds for root in roots):
        return False
    renamings = Lineage(line for root in roots for line in root.lines)
    stated = {line.id for root in roots for line in root.holds}
    is_known = not stated.isdisjoint(renamings.names_of(old.id))
    erased = taken_down(line for line in renamings.lines if line.action == "erasure")
    if not (0 in old.files or 0 in erased) and any(line.new_id for line in renamings.lines):
        return False
    actions = {line.action for root in roots for line in root.holds}
    return old.versions[0][0] == 0 and is_known and "release" not in actions


def kept_by_hold(source, target):
    held = (each for each in target.objects if is_held(each, source, target))
    return frozenset().union(*(each.sound & each.committed for each in held))


def acts(root, number):
    """What a person, or time, can do to one root: a name, the root afterwards, the files named."""
    free = [name for name in IDS if not root.get(name)]
    if "a" in free:
        yield "put a anew", paper.put(root, paper.Object("a"), number), ()
    if any(is_held(old, root) for old in root.objects):
        yield "release", paper.release(root), ()
    for old in root.objects:
        is_refused = bool(paper.holds_on(old, root))
        assert is_refused >= is_held(old, root), ("a hold has lost its object", old, root.holds)
        yield f"draft {old.id}", paper.draft(root, old, number), ()
        for reason in () if is_refused else (None, "private"):
            yield f"purge {old.id} ({reason})", paper.purge(root, old, reason), old.files
        for file in _ends(old.sound):
            yield f"damage {file} of {old.id}", root.having(_rotted(old, file)), ()
        yield f"lose {old.id}", root.without(old.id), ()
        if old.draft:
            yield f"commit {old.id}", paper.commit(root, old, number), ()
            yield f"discard {old.id}", paper.discard(root, old, number), old.files - old.committed
            continue
        yield f"put {old.id}", paper.put(root, old, number), ()
        for name in free[:1]:
            yield f"rename {old.id} {name}", paper.rename(root, old, name), ()
        if is_refused:
            continue
        for file in _ends(old.committed):
            yield f"erase {file} of {old.id}", paper.erase(root, old, file), [file]
        if old.versions[1:]:
            yield (
                f"rollback {old.id}",
                paper.rollback(root, old),
                [f for _, f in old.versions[-1][1]],
            )


def _ends(files):
    return sorted({min(files), max(files)}) if files else []


def _rotted(old, file):
    return old._replace(rotten=old.rotten | {file})


class Effect(NamedTuple):
    """Of a job on a pair of roots."""

    name: str
    source: int
    target: int
    lost: frozenset
    regained: frozenset
    """Of what the target knew to be taken down."""
    restored: frozenset = frozenset()
    """By a person."""


class Search:
    def __init__(self):
        self.roots, self._numbers = [], {}
        self.acts, self.effects = cache(self._acts), cache(self._effects)

    def number_of(self, root):
        if (number := self._numbers.setdefault(root, len(self.roots))) == len(self.roots):
            self.roots.append(root)
        return number

    def _acts(self, root, number):
        found = []
        for name, after, files in acts(self.roots[root], number):
            check = after.lines[-1].check if after.lines != self.roots[root].lines else None
            named = frozenset((file, check) for file in files)
            kept = left(self.roots[root], after) | revoked(self.roots[root], after)
            found.append((name, self.number_of(after), named, kept))
        return found

    def _effects(self, one, two):
        source, target = self.roots[one], self.roots[two]
        runs = [(name, aim, None) for name, aim in JOBS.items()]
        runs += [(f"restore {each.id}", RESTORE, each.id) for each in source.objects]
        effects = []
        for name, aim, object_id in runs:
            theirs, ours, _ = paper.job(source, target, aim, object_id)
            assert theirs.objects == source.objects
            assert kept_by_hold(source, target) <= sound(ours), (
                "a hold was outrun",
                name,
                one,
                two,
            )
            for each in (x for x in ours.objects if is_held(x, source, target)):
                assert paper.holds_on(each, ours), ("a hold has lost its object", name, one, two)
            # A purge and a discard name the object's draft, which a mere copy is taken to be.
            is_ended = any(x.action == "purge" for x in ours.lines) or any(
                each.discards for each in source.objects
            )
            copies = (x for x in target.objects if x.draft and x.draft.is_as_synced and is_ended)
            going = frozenset().union(*(each.files - each.committed for each in copies))
            lost, new = sound(target) - sound(ours) - going, listed(ours) - listed(target)
            effect = Effect(name, self.number_of(theirs), self.number_of(ours), lost, frozenset())
            if object_id is None:
                kept = left(target, ours) if aim.applies_removals else frozenset()
                regained = new & taken_down(target.lines)
                effects.append(effect._replace(regained=regained, restored=kept))
                continue
            effects.append(effect._replace(restored=new | revoked(target, ours)))
        restorations = (x for x in (*source.lines, *target.lines) if x.action == "restoration")
        undone = {check for line in restorations for check in line.earlier}
        return effects, undone, self._comes_to_rest(source, target)

    def _comes_to_rest(self, source, target):
        for _ in range(3):
            before = outline(target)
            source, target, unfinished = paper.job(source, target, JOBS["sync --apply-removals"])
            if before == outline(target):
                one, two = outline(source), outline(target)
                return {i for i in IDS if one.get(i) != two.get(i)} <= unfinished
        return False

    def successors(self, world):
        """Each with its operation. Raises `AssertionError` with the rule that one breaks."""
        roots = world.roots

        def with_roots(changes):
            return tuple(sorted(changes.get(place, root) for place, root in enumerate(roots)))

        for place, root in enumerate(roots):
            for name, after, named, kept in self.acts(root, world.next_number):
                number = world.next_number + name.startswith(("put", "draft", "commit", "discard"))
                named = world.named | named if named else world.named
                yield (
                    (name, root),
                    World(with_roots({place: after}), number, named, world.restored | kept),
                )
        for one, two in itertools.permutations(range(3), 2):
            effects, undone, comes_to_rest = self.effects(roots[one], roots[two])
            assert comes_to_rest, ("syncs neither converge nor name it", roots[one], roots[two])
            for effect in effects:
                step = (effect.name, roots[one], roots[two])
                if effect.lost:
                    going = {file for file, check in world.named if check not in undone}
                    assert effect.lost <= going, ("sound bytes were lost", *step)
                assert effect.regained <= world.restored, ("a takedown was undone", *step)
                changed = with_roots({one: effect.source, two: effect.target})
                yield step, world._replace(roots=changed, restored=world.restored | effect.restored)

    def run(self, depth, *, has_draft=False, has_hold=False):
        """From three copies of an object of two versions. Returns the number of steps judged.

        With `has_hold`, one copy has a hold that the others have yet to hear of.
        """
        root = paper.put(paper.Root(), paper.Object("a"), 0)
        root = copy = paper.put(root, root.get("a"), 1)
        if has_draft:
            root = paper.draft(root, root.get("a"), 2)
            copy = paper.job(root, copy, JOBS["sync"])[1]
        third = paper.hold(copy, copy.get("a")) if has_hold else copy
        start = World(tuple(sorted(map(self.number_of, (root, copy, third)))), 3)
        came_from, latest, judged = {start: None}, [start], 0
        for remaining in reversed(range(depth)):
            worlds, latest = latest, []
            for world in worlds:
                try:
                    for step, after in self.successors(world):
                        judged += 1
                        if remaining and after not in came_from:
                            came_from[after] = world, step
                            latest.append(after)
                except AssertionError as error:
                    raise AssertionError(self._story(came_from, world, error)) from None
        return judged

    def _story(self, came_from, world, error):
        """Each root is shown by its number, and then in full."""
        story = [error.args[0]]
        while came_from[world]:
            world, step = came_from[world]
            story.insert(0, step)
        numbers = sorted({part for step in story for part in step if isinstance(part, int)})
        roots = (
            f"{n}: {self.roots[n].objects} {[(x.action, x.id) for x in self.roots[n].lines]}"
            for n in numbers
        )
        return "\n".join([*map(str, story), *roots])


if __name__ == "__main__":
    for has_draft, has_hold in itertools.product((False, True), repeat=2):
        steps = Search().run(int(sys.argv[1]), has_draft=has_draft, has_hold=has_hold)
        start = " after a draft" * has_draft + " under a hold" * has_hold
        print(f"No rule is broken by any of {steps:,} steps{start}")
