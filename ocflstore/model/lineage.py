"""What lines of the removal record say has become of an object, under all of its names.

Lines are linked by the digests of inventories, and restorations name the lines that they undo.
So no answer depends on the order in which a root has heard of them, or on a clock.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from .removal import RESTORATION, Removal, short


class Route(NamedTuple):
    """Removals that follow each other, and the state that they leave."""

    lines: tuple[Removal, ...]
    id: str | None
    """None after a purge."""
    digest: str
    """The `short` digest of the inventory that is left."""

    def last_of(self, object_id: str) -> Removal:
        return [line for line in self.lines if line.id == object_id][-1]


class Lineage:
    def __init__(self, lines: Iterable[Removal]) -> None:
        self.lines = tuple(dict.fromkeys(lines))
        self.restorations = [line for line in self.lines if line.action == RESTORATION]
        self._returned: dict[str, set[str]] = {}
        undone: set[str] = set()
        for restoration in self.restorations:
            if not restoration.material:
                undone.update(restoration.earlier)
            for check in restoration.earlier:
                self._returned.setdefault(check, set()).update(restoration.material)
        self.in_force = [
            line
            for line in self.lines
            if line.action != RESTORATION and not (undone and line.check in undone)
        ]

    @property
    def takedowns(self) -> list[Removal]:
        return [line for line in self.in_force if line.is_takedown]

    def last_of(self, object_id: str) -> Removal | None:
        """The removal that was recorded last for this identifier, of those not undone at all."""
        own = (line for line in reversed(self.in_force) if line.id == object_id)
        return next((line for line in own if line.check not in self._returned), None)

    def names_of(self, object_id: str) -> set[str]:
        """This identifier, and all others that renamings connect it with."""
        names = {object_id}
        renames = [{line.id, line.new_id} for line in self.lines if line.new_id]
        while more := {name for pair in renames if pair & names for name in pair} - names:
            names |= more
        return names

    def covering(self, object_id: str, history: Collection[str]) -> list[Removal]:
        """The removals that took away any of these inventories, which are `short` digests."""

        def covers(line: Removal) -> bool:
            returned = self._returned.get(line.check, ()) if self._returned else ()
            return any(digest in history and digest not in returned for digest in line.earlier)

        return [line for line in self.in_force if line.id == object_id and covers(line)]

    def routes(self, object_id: str, history: Collection[str]) -> list[Route]:
        """A route to each state that removals have made of these inventories, the nearest first."""
        found = [_onward((), line) for line in self.covering(object_id, history)]
        taken = {route.lines[-1] for route in found}
        for route in found:  # The list grows as routes are continued.
            for line in self._next(route):
                if line not in taken:
                    taken.add(line)
                    found.append(_onward(route.lines, line))
        return found

    def ends(self, object_id: str, history: Collection[str]) -> list[Route]:
        """The routes that no removal continues. Several mean that roots have diverged."""
        return [route for route in self.routes(object_id, history) if not self._next(route)]

    def _next(self, route: Route) -> list[Removal]:
        return self.covering(route.id, [route.digest]) if route.id is not None else []

    def explain(self, object_id: str, digest: str, now: Collection[str] | None) -> Route | None:
        """How the inventory `digest` became the history `now`, or another object, or nothing.

        None if more has happened to it than the record says.
        """
        start = [short(digest)]
        if now:
            for route in self.routes(object_id, start):
                if route.id == object_id and route.digest in now:
                    return route
        ends = [route for route in self.ends(object_id, start) if route.id != object_id]
        return min(ends, key=lambda route: route.id is None, default=None)

    def arrivals(self, object_id: str) -> list[Removal]:
        """The removals that left an object under this identifier, and have no later one."""
        return [
            line
            for line in self.in_force
            if line.after and (line.new_id or line.id) == object_id
            if not self.covering(object_id, [short(line.after)])
        ]

    def heirs(self, object_id: str) -> list[str]:
        """What the objects that were renamed from this identifier are called now, latest first."""
        renames = [line for line in self.in_force if line.id == object_id and line.new_id]
        ends = (route for line in reversed(renames) for route in self.ends(object_id, line.earlier))
        return list(dict.fromkeys(end.id for end in ends if end.id and end.id != object_id))


def _onward(before: tuple[Removal, ...], line: Removal) -> Route:
    name = (line.new_id or line.id) if line.after else None
    return Route((*before, line), name, short(line.after or ""))
