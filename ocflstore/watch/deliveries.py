"""The deliveries that wait or were refused, as a named root's drop folders show them."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

from ..backends.locate import is_local
from ..backends.options import S3Options
from ..jobs.deliveries.receipts import Receipts
from ..jobs.deliveries.wording import Receipt
from ..jobs.ingest.entries import SourceEntry, UnfinishedTransfer, drop_folder
from ..jobs.night.policy import Drop
from ..model.errors import OcflStoreError
from ..model.paths import base_name
from ..model.versions import created_at


class State(StrEnum):
    ARRIVING = "arriving"
    NEW = "new"
    STORED = "stored"
    """It waits for its copies."""
    REFUSED = "refused"


class Delivery(NamedTuple):
    name: str
    state: State
    time: float | None
    reason: str | None = None


class DropFolder(NamedTuple):
    folder: str
    deliveries: list[Delivery]
    """The refused ones come first, and then those that have waited longest."""
    error: str | None = None


def look_into(drop: Drop, s3: S3Options | None, last_night: float) -> DropFolder:
    receipts = Receipts(drop.options.receipts) if drop.options.receipts else None
    try:
        found = [*_in_drop(drop, s3, receipts, last_night), *_rejected(drop, receipts)]
    except (OcflStoreError, OSError) as error:
        return DropFolder(drop.folder, [], str(error))
    found.sort(key=lambda each: (each.state != State.REFUSED, each.time or 0, each.name))
    return DropFolder(drop.folder, found)


def _arrival_of(source: str) -> float | None:
    """A move into a folder leaves the time of modification as it was."""
    with suppress(OSError):
        if is_local(source):
            status = os.lstat(source)
            return max(status.st_mtime, status.st_ctime)
    return None


def _in_drop(
    drop: Drop, s3: S3Options | None, receipts: Receipts | None, last_night: float
) -> Iterator[Delivery]:
    for entry in drop_folder(drop.folder, s3, drop.options.symlinks):
        if isinstance(entry, UnfinishedTransfer):
            yield Delivery(base_name(entry.source), State.ARRIVING, entry.modified or None)
        elif isinstance(entry, SourceEntry):
            arrival = _arrival_of(entry.sources[0])
            receipt = receipts.latest(entry.name) if receipts else None
            if state := _state_of(drop, receipt, arrival, last_night):
                reason = receipt.get("reason") if receipt and state is State.REFUSED else None
                yield Delivery(entry.name, state, arrival, reason)
        elif entry.error and entry.source:
            yield Delivery(base_name(entry.source), State.REFUSED, None, entry.message)


def _state_of(
    drop: Drop, receipt: Receipt | None, arrival: float | None, last_night: float
) -> State | None:
    """None if nothing more is to happen to it. Without `done`, a stored delivery stays."""
    has_met_night = (arrival or 0) < last_night
    if receipt is None:
        return None if has_met_night and not (drop.done or drop.options.receipts) else State.NEW
    if not has_met_night and (created_at(str(receipt.get("time"))) or 0) + 1 < (arrival or 0):
        return State.NEW  # The receipt is that of an earlier one.
    if receipt.get("status") == "refused":
        return State.REFUSED
    return State.STORED if drop.done else None


def _rejected(drop: Drop, receipts: Receipts | None) -> Iterator[Delivery]:
    folder = drop.options.rejected
    for name in os.listdir(folder) if folder and os.path.isdir(folder) else ():
        if not name.startswith("."):
            receipt = receipts.latest(re.sub(r"~[0-9]+\Z", "", name)) if receipts else None
            reason = receipt.get("reason") if receipt else None
            yield Delivery(name, State.REFUSED, _arrival_of(f"{folder}/{name}"), reason)
