"""What two roots' records, taken together, say about their copies. Nothing here reads or writes."""

from collections.abc import Collection

from ..model.lineage import Lineage, Route
from ..model.material import Files, taken_down
from ..model.removal import RESTORATION, Removal, short
from ..model.versions import created_at
from . import drafts
from .state import CopyState, Relation, Side, Situation
from .steps import Lines


def all_content(copy: CopyState | None) -> Files:
    if copy is None:
        return {}
    if copy.draft is None:
        return copy.content
    return {**{digest: path for path, digest in copy.draft.head}, **copy.content}


class Evidence:
    def __init__(self, seen: Situation) -> None:
        self._seen = seen
        self._id = seen.id
        self.lineage = Lineage((*seen.source.lines, *seen.target.lines))

    def covering(self, side: Side) -> Lines:
        """The removals that took away any version which this root has."""
        return tuple(self.lineage.covering(self._id, side.copy.history)) if side.copy else ()

    def ignored_by(self, side: Side) -> Lines:
        """The covering removals that stand in its own record, as after a restore of a backup."""
        return tuple(line for line in self.covering(side) if line in side.lines)

    def pending(self) -> Lines:
        """The source's removals that its own copy has undergone, and the target's has not."""
        seen = self._seen
        if seen.relation in (Relation.SAME, Relation.BEHIND):
            return ()
        lines = (line for line in self.covering(seen.target) if line in seen.source.lines)
        return tuple(line for line in lines if line not in self.covering(seen.source))

    def unheard_by(self, side: Side) -> Lines:
        return tuple(line for line in self.lineage.in_force if line not in side.lines)

    def unheard_of_lineage(self, side: Side) -> Lines:
        names = self.lineage.names_of(self._id)
        return tuple(line for line in self.unheard_by(side) if line.id in names)

    def would_destroy(self, lines: Lines) -> bool:
        """Whether carrying these out takes anything from the target, as a hold forbids.

        A draft goes with a renaming too, if it was committed and then removed in the source.
        """
        target = self._seen.target
        later = self.unheard_of_lineage(target) if target.copy and target.copy.draft else ()
        return any(line.is_destructive for line in (*lines, *later))

    def has_own_rewrite(self) -> bool:
        """Whether the target's history comes of a removal that the source has not heard of."""
        history = self._seen.target.copy.history if self._seen.target.copy else ()
        return any(short(x.after or "-") in history for x in self.unheard_by(self._seen.source))

    def outlived(self) -> Lines:
        """The removals that a person undoes by saying that the target's copy is to stay."""
        return self.ignored_by(self._seen.target) + self.contested()

    def takedowns_undone(self, *, reverse: bool = False) -> Lines:
        """The takedowns that taking the source's copy would undo, or in `reverse` the target's."""
        source, target = self._seen.source, self._seen.target
        giver, taker = (target, source) if reverse else (source, target)
        lines = (*self.following(giver), *self.material(giver, taker))
        return tuple(line for line in dict.fromkeys(lines) if line.is_takedown)

    def route(self, side: Side, other: Side) -> Route | None:
        """From this root's head to the other's history, to another identifier, or to nothing."""
        if side.copy is None:
            return None
        return self.lineage.explain(
            self._id, side.copy.history[-1], other.copy and other.copy.history
        )

    def following(self, side: Side) -> Lines:
        """The removals that cover this root's copy, and all that have followed those."""
        routes = self.lineage.routes(self._id, side.copy.history) if side.copy else []
        return tuple(route.lines[-1] for route in routes)

    def known_versions(self, lines: Lines) -> int:
        """How many of the target's versions there were when these removals were made."""
        history = self._seen.target.copy.history if self._seen.target.copy else ()
        numbered = enumerate(history, 1)
        return max((n for n, digest in numbered for x in lines if digest in x.earlier), default=0)

    def material(self, side: Side, other: Side) -> dict[Removal, list[str]]:
        """The takedowns that this root's copy has escaped, with its files that they are about.

        Other bytes that a root has, although it knows of their takedown, are there on purpose.
        """
        if not self.lineage.takedowns:
            return {}
        own, names = all_content(side.copy), self.lineage.names_of(self._id)
        surplus = own.keys() - all_content(other.copy).keys()
        found = {}
        for line in self.lineage.takedowns:
            if (new := surplus.intersection(line.material)) and self._has_escaped(side, line):
                paths = taken_down(line, own, is_same_object=line.id in names)
                found[line] = sorted({own[digest] for digest in new}.intersection(paths))
        return {line: paths for line, paths in found.items() if paths}

    def _has_escaped(self, side: Side, line: Removal) -> bool:
        """Its root has not heard of the takedown, or this copy has the bytes from before it."""
        if line not in side.lines or side.copy is None:
            return True
        history, after = side.copy.history, short(line.after or "")
        past = Lineage(x for x in self.lineage.lines if x.action != RESTORATION)
        before = set(line.earlier) - {x.check for x in self.lineage.restorations}
        later = Lineage(x for x in past.lines if before.isdisjoint(x.earlier))

        def leads_here(lineage: Lineage, digests: Collection[str]) -> bool:
            return any(x.id and x.digest in history for x in lineage.routes(line.id, digests))

        if after and (after in history or leads_here(later, [after])):
            return False
        # A draft, or a version that was made elsewhere, is linked to the erasure by no line.
        times = (side.copy.stored_at.get(digest) for digest in line.material)
        is_older = any(time is not None and time < _time(line) for time in times)
        is_of_lineage = line.id in self.lineage.names_of(self._id)
        return leads_here(past, before) or (is_older and is_of_lineage and not line.ends_object)

    def ending_draft(self, side: Side, other: Side) -> Lines:
        """The removals that took what this root's draft had become, if it has not heard of them."""
        draft, theirs = side.copy and side.copy.draft, other.copy
        if not (draft and theirs):
            return ()
        if theirs.draft and theirs.draft.fingerprint == draft.fingerprint:
            return ()
        lines = tuple(x for x in self.unheard_of_lineage(side) if not x.ends_object)
        lines = tuple(x for x in lines if x.material and x.versions_before >= draft.version)
        if drafts.has_ended(draft, theirs):
            return tuple(x for x in lines if drafts.content_of(draft).intersection(x.material))
        return lines if drafts.has_ended(draft, theirs, lines) else ()

    def contested(self) -> Lines:
        """The pending removals that a restoration of the same versions may have come after."""
        return tuple(line for line in self.pending() if self._is_contested(line))

    def _is_contested(self, line: Removal) -> bool:
        """A restoration that undid no takedown counts only if its clock says that it was later."""
        for restoration in self.lineage.restorations:
            undone = [x for x in self.lineage.lines if x.check in restoration.earlier]
            rivals = [x for x in undone if x.id == line.id and set(x.earlier) & set(line.earlier)]
            if not rivals or restoration.material or self._follows(line, restoration):
                continue
            if _time(restoration) > _time(line):
                return True
            # Release 1.1.0 wrote another restoration in each root that it gave the object again.
            heard = (x for x in self.lineage.restorations if self._follows(line, x))
            settled = {check for each in heard for check in each.earlier}
            if any(x.is_takedown and x.check not in settled for x in rivals):
                return True
        return False

    def _follows(self, line: Removal, restoration: Removal) -> bool:
        """A line of release 1.1.0 names no restoration, so its place and its time must agree."""
        if restoration.check in line.earlier:
            return True
        order = self._seen.source.lines
        is_below = restoration in order and order.index(restoration) < order.index(line)
        return is_below and _time(restoration) <= _time(line)


def _time(line: Removal) -> float:
    return created_at(line.time) or 0
