"""Placing holds, releasing them and listing them."""

import os
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from math import ceil

from ..commit.begin import begin, changing
from ..commit.rewrite import change_shard
from ..model.errors import (
    CorruptObjectError,
    LayoutError,
    NotFoundError,
    OcflStoreError,
    UsageError,
)
from ..model.findings import Finding
from ..model.hold import HOLD, RELEASE, HoldLine, Holds
from ..model.inventory import DRAFT_INVENTORY, Inventory
from ..model.meter import counted
from ..model.paths import check_id, join
from ..model.removal import Author, short
from ..model.versions import Moment, seconds_at
from ..root.holds import HoldReader, Reading, history_at, shard_of, whole_record
from ..root.inventories import check_identity, read_id
from ..root.root import Root
from ..transfer.concurrency import ordered_map
from .results import Hold, Release


def add_lines(root: Root, lines: Iterable[HoldLine]) -> None:
    texts = defaultdict(list)
    for line in lines:
        texts[shard_of(line.filed_under)].append(line.text())
    for shard, new in texts.items():
        change_shard(partial(changing, root.backend), shard, new)


def _checked(ids: Iterable[str], author: Author) -> list[str]:
    if not (names := list(dict.fromkeys(ids))):
        raise UsageError("name at least one object")
    for name in names:
        check_id(name)
    if not author.line(HOLD, "").reason:
        raise UsageError("give a reason, so that others can tell why this was done")
    return names


def _line(action: str, key: str, object_id: str, origin: str, author: Author) -> HoldLine:
    signed = author.line(action, object_id)
    person = (signed.user, signed.address, signed.reason or "")
    return HoldLine(action, key, object_id, origin, signed.time, *person)


def _result(line: HoldLine, object_id: str, *, is_present: bool = True) -> Hold:
    return Hold(
        id=object_id,
        key=line.key,
        reason=line.reason,
        until=line.until,
        time=line.time,
        user=line.user,
        address=line.address,
        present=is_present,
    )


def _path_if_present(root: Root, object_id: str) -> str | None:
    """A damaged object counts."""
    with suppress(LayoutError):
        if (path := root.locate(object_id)) and any(root.backend.entries(path)):
            return path
    return None


# Placing.


def place(root: Root, ids: Iterable[str], author: Author, until: Moment | None) -> list[Hold]:
    names, end = _checked(ids, author), None if until is None else _end_of(until)
    root.refresh()
    root.require_writable()
    for name in names:  # A mistyped identifier stops the command before it has done anything.
        if not _path_if_present(root, name):
            raise root.not_found(name)
    placed: list[Hold] = []
    for name in counted("Placing holds", iter(names)):
        try:
            placed.append(_place(root, name, author, end))
        except OcflStoreError as error:
            if not placed:
                raise
            message = f"{error}; only the objects named before {name!r} are known to be held"
            raise type(error)(message, findings=error.findings) from error
    return placed


def _end_of(until: Moment) -> str:
    if (seconds := seconds_at(until)) <= time.time():
        raise UsageError(f"a hold until {until} would have ended already; give a later date")
    try:
        return datetime.fromtimestamp(ceil(seconds), UTC).isoformat().replace("+00:00", "Z")
    except (ValueError, OverflowError, OSError):
        raise UsageError(f"{until} is too far ahead; a hold needs no date") from None


def _place(root: Root, object_id: str, author: Author, until: str | None) -> Hold:
    backend = root.backend
    # The object is not settled, because a damaged one can be held too. A removal that has passed
    # its commit point is finished first, and any later one needs the lock that we have.
    with begin(root, object_id, settle=False) as transaction, transaction.exclusive():
        transaction.look()
        if not transaction.folder.holds_object():
            raise root.not_found(object_id)
        path = transaction.path
        check_identity(read_id(backend, path), object_id, backend.describe(path))
        line = _line(HOLD, os.urandom(8).hex(), object_id, object_id, author)
        line = line._replace(until=until, inventories=tuple(sorted(history_at(backend, path))))
        add_lines(root, [line])
        transaction.confirm()  # with an expired claim, a removal may have come first
        has_draft = backend.stat(join(path, DRAFT_INVENTORY)) is not None
    message = "its draft can still be changed or discarded; 'commit' it to have it held"
    findings = (Finding("mutable-head", "warning", message),) if has_draft else ()
    return replace(_result(line, object_id), findings=findings)


def extend_to(root: Root, path: str, object_id: str, renamed: Inventory) -> None:
    """Before a renaming's commit point. Its holds then do not depend on the removal record."""
    holds = HoldReader(root.backend).about(object_id).on_object_at(root.backend, path, object_id)
    if holds:
        history = [short(renamed.as_of(version).digest) for version in renamed.versions]
        add_lines(root, (hold.alias(renamed.id, history) for hold in holds))


# Listing.


def _objects_under(root: Root, holds: Holds, hold: HoldLine) -> list[str]:
    """A replica has an object under two names, until it has carried out the renaming."""
    paths = {name: _path_if_present(root, name) for name in holds.names_of(hold)}
    return [
        name
        for name, path in paths.items()
        if path and holds.is_about(hold, name, history_at(root.backend, path))
    ]


def _holds_on(root: Root, holds: Holds, object_id: str) -> list[Hold]:
    """A hold whose object is not in this root goes by any of that object's names."""
    found = []
    for hold in holds.in_force(time.time()):
        present = _objects_under(root, holds, hold)
        if object_id in (present or holds.names_of(hold)):
            found.append(_result(hold, object_id, is_present=bool(present)))
    return found


def listing(root: Root, ids: Collection[str] | None) -> Iterator[Hold]:
    """Damaged lines are raised at the end, so that they hide no others."""
    root.refresh()
    found, damage = _of_root(root) if ids is None else _of_objects(root, ids)
    yield from sorted(found, key=lambda hold: (hold.id, hold.time, hold.key))
    if damage:
        message = "the record of holds is damaged, so there may be others"
        raise CorruptObjectError(message, findings=dict.fromkeys(damage))


def _of_objects(root: Root, ids: Collection[str]) -> tuple[list[Hold], list[Finding]]:
    reader, found, damage = HoldReader(root.backend), list[Hold](), list[Finding]()
    for name in dict.fromkeys(ids):
        check_id(name)
        reading = reader.about(name)
        found += _holds_on(root, reading.holds, name)
        damage += reading.damage
    return found, damage


def _of_root(root: Root) -> tuple[list[Hold], list[Finding]]:
    items = list(whole_record(root.backend))
    lines: dict[str, list[HoldLine]] = defaultdict(list)
    for item in items:
        if isinstance(item, HoldLine):
            lines[item.key].append(item)
    reader = HoldReader(root.backend)

    def located(hold: HoldLine) -> list[Hold]:
        names = {line.id for line in lines[hold.key]}
        removed = (line for name in names for line in reader.about(name).holds.removals)
        present = _objects_under(root, Holds(lines[hold.key], removed), hold)
        return [_result(hold, name, is_present=bool(present)) for name in present or [hold.origin]]

    in_force = Holds(line for own in lines.values() for line in own).in_force(time.time())
    results = ordered_map(located, counted("Reading holds", iter(in_force)), root.reading_threads)
    damage = [item for item in items if isinstance(item, Finding)]
    return [hold for each in results for hold in each], damage


# Releasing.


def release(root: Root, ids: Iterable[str], author: Author, keys: Collection[str]) -> list[Release]:
    """It needs no lock on the objects, which may be gone, and nothing is written on bad input."""
    names = _checked(ids, author)
    root.refresh()
    root.require_writable()
    reader, results, lines = HoldReader(root.backend), list[Release](), dict[str, HoldLine]()
    for name in counted("Releasing holds", iter(names)):
        reading = reader.about(name)
        results.append(result := _release_of(root, reading, name, keys))
        origins = {hold.key: hold.origin for hold in reading.holds.placed}
        for key in (hold.key for hold in result.released):
            lines.setdefault(key, _line(RELEASE, key, name, origins[key], author))
    if unknown := sorted(set(keys) - lines.keys()):
        raise NotFoundError(
            f"no hold in force on these objects has the key {unknown[0]!r}; nothing was released"
        )
    add_lines(root, lines.values())
    return results


def _release_of(root: Root, reading: Reading, object_id: str, keys: Collection[str]) -> Release:
    holds = _holds_on(root, reading.holds, object_id)
    is_repeated = any(x.action == RELEASE and x.id == object_id for x in reading.holds.lines)
    if not (holds or is_repeated or _path_if_present(root, object_id)):
        raise root.not_found(object_id)
    return Release(
        id=object_id,
        released=tuple(hold for hold in holds if not keys or hold.key in keys),
        remaining=tuple(hold for hold in holds if keys and hold.key not in keys),
        findings=tuple(item._replace(severity="warning") for item in reading.damage),
    )
