"""Differences between two states."""

from collections import defaultdict, deque
from typing import Literal, NamedTuple

from .inventory import State


class Change(NamedTuple):
    """What happened to `path`. A renamed file came from `old_path`."""

    change: Literal["added", "modified", "removed", "renamed"]
    path: str
    old_path: str | None = None


def compare(before: State, after: State, *, renames: bool = True) -> list[Change]:
    """The changes, by path. A rename is a removal and an addition of the same bytes."""
    gone: defaultdict[str, deque[str]] = defaultdict(deque)
    for path in sorted(path for path in before if path not in after):
        gone[before[path]].append(path)
    changes = []
    for path in sorted(after):
        digest = after[path]
        if path in before:
            if before[path] != digest:
                changes.append(Change("modified", path))
        elif renames and gone.get(digest):
            changes.append(Change("renamed", path, gone[digest].popleft()))
        else:
            changes.append(Change("added", path))
    removed = [Change("removed", path) for paths in gone.values() for path in paths]
    return sorted(changes + removed, key=lambda change: change.path) if removed else changes
