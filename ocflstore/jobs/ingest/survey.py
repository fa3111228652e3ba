"""The first look at each source: whether it is at rest, and which object it is for."""

import hashlib
import os
import time
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

from ...backends.locate import is_local
from ...deposit.checksums.lists import ChecksumList
from ...deposit.checksums.names import is_worth_listing, may_be_list
from ...deposit.plain_names import plain_names
from ...model.errors import RefusedError
from ...model.paths import check_id, is_utf8
from ...packages.eark.names import parse_container_name
from ...packages.registry import PLAIN
from ...packages.search import family_of, in_source
from ...root.context import Context
from ...transfer.trees.sources import Listing, OpenSource, open_source
from ..deliveries.moving import names_on_the_move
from ..deliveries.stamps import Stamp, stamp_of
from ..handle import Handle
from ..report import IdOrigin, JobItem, failure
from ..runner import Task
from .cache import StoredSource
from .entries import SourceEntry
from .faults import Refusal, refusal_for
from .options import IngestRules


class Delivery(NamedTuple):
    """A source, with what the survey has learnt of it."""

    entry: SourceEntry
    known: StoredSource | None = None
    lists_beside: tuple[ChecksumList, ...] = ()
    id_from: IdOrigin | None = None
    fingerprint: str = ""
    unpack: bool = False
    is_waiting: bool = False
    last_change: float | None = None
    """Set with a minimum age, so that a change between the survey and the put is noticed."""
    stamps: Mapping[str, Stamp] | None = None
    """Of its sources and the lists beside them, by path, from before they were read."""
    has_unstorable_names: bool = False
    plain_names: str = ""
    """The fingerprint of its names, if it is a folder on this machine and they are plain."""

    @property
    def is_divided(self) -> bool:
        name = parse_container_name(self.entry.name)
        return len(self.entry.sources) > 1 or bool(name and name.is_piece)

    @property
    def list_paths(self) -> list[str]:
        folder = os.path.dirname(self.source)
        return sorted({f"{folder}/{each.name}" for each in self.lists_beside})

    @property
    def source(self) -> str:
        """What reports call it: for a divided package, its first container."""
        return self.entry.sources[0]

    def failure(self, error: Exception) -> JobItem:
        return failure(error, id=self.entry.id, source=self.source, id_from=self.id_from)

    def failed(self, error: Exception) -> "JobItem | Refused":
        # Senders often upload a list of checksums before the files that it is about.
        if may_be_list(self.entry.name) and not os.path.isdir(self.source):
            return self.failure(error)
        refusal = refusal_for(
            error, is_divided=self.is_divided, has_unstorable_names=self.has_unstorable_names
        )
        return Refused(self, self.failure(error), refusal) if refusal else self.failure(error)

    def waiting(self) -> JobItem:
        message = "it changed too recently, and may still be arriving"
        return JobItem(id=self.entry.id, status="waiting", source=self.source, message=message)


class Refused(NamedTuple):
    """A delivery that has failed by its own fault."""

    delivery: Delivery
    item: JobItem
    refusal: Refusal


def fingerprint_of(values: Iterable[object]) -> str:
    hasher = hashlib.sha256()
    for value in values:
        hasher.update(ascii(value).encode())
    return hasher.hexdigest()


def opened(
    entry: SourceEntry, rules: IngestRules, context: Context, *, unpack: bool = False
) -> AbstractContextManager[OpenSource]:
    options = rules.options
    listing = Listing(
        exclude=options.exclude,
        symlinks=options.symlinks,
        unpack=unpack,
        s3=context.s3,
        root=context.root.backend,
        preserve=options.preserve,
        is_kept_in_view=is_worth_listing,
    )
    return open_source(entry.source, listing)


def _is_half_moved(item: Delivery) -> bool:
    """Another run moves the parts of a delivery one by one, and may put them back."""
    folder = os.path.dirname(item.source)
    names = {os.path.basename(source) for source in item.entry.sources}
    if not names.isdisjoint(names_on_the_move(folder)):
        return True
    if item.is_divided:
        with suppress(OSError):
            return not names.issuperset(family_of(item.entry.name, _usable_names(folder, names)))
    return False


def _usable_names(folder: str, own: set[str]) -> list[str]:
    """A link that the listing has passed over is no part of a package."""
    with os.scandir(folder) as entries:
        return [each.name for each in entries if each.name in own or not each.is_symlink()]


def _plain_names(entry: SourceEntry) -> str:
    is_here = len(entry.sources) == 1 and is_local(entry.source)
    return plain_names(entry.sources[0]) if is_here else ""


def _stamps(item: Delivery) -> dict[str, Stamp] | None:
    """None if it cannot be told later whether the delivery has changed."""
    if is_local(item.source):
        with suppress(OSError):
            return {path: stamp_of(path) for path in (*item.entry.sources, *item.list_paths)}
    return None


@dataclass
class SurveyTask(Task[Delivery, Delivery | JobItem | Refused]):
    label = "Looking at the sources"

    handle: Handle
    rules: IngestRules

    def failed(self, item: Delivery, error: Exception) -> JobItem:
        return item.failure(error)

    def one(self, item: Delivery) -> Delivery | JobItem | Refused:
        self.handle.check_stop()
        if self.rules.has_local_drop and _is_half_moved(item):
            message = "it is being moved, or its parts have changed since they were listed"
            return replace(item.waiting(), message=message)
        if self.rules.follows_up:
            item = item._replace(stamps=_stamps(item))
        try:
            return self._surveyed(item)
        except RefusedError as error:
            return item.failed(error)

    def _surveyed(self, item: Delivery) -> Delivery:
        entry = item.entry
        min_age = self.rules.min_age
        if self.rules.allows_short_way and (names := _plain_names(entry)):
            item = item._replace(plain_names=names)
            if not (min_age or self.rules.options.trust_mtime):
                return self._named_unseen(item)
        with opened(entry, self.rules, self.handle.context) as source, ExitStack() as stack:
            age = time.time() - source.last_change
            if min_age and source.last_change and age < min_age:
                # It stays in the queue, so that another source with the same id is noticed.
                return item._replace(is_waiting=True, last_change=source.last_change)
            # Where times are in whole seconds, a file may yet change and keep its time.
            is_settled = age > 2 or source.last_change % 1 != 0
            is_trusted = self.rules.options.trust_mtime and is_settled
            fingerprint = self._fingerprint(item, source) if is_trusted else ""
            known = item.known if item.known and item.known.fingerprint == fingerprint else None
            object_id, id_from = self._identify(entry, source, known, stack)
            unpack = self.rules.options.unpack and (not source.is_file or source.can_unpack())
            has_unstorable_names = not is_utf8("".join(source.tree.files))
        check_id(object_id)
        return item._replace(
            entry=entry._replace(id=object_id),
            id_from=id_from,
            known=known,
            fingerprint=fingerprint,
            unpack=unpack,
            has_unstorable_names=has_unstorable_names,
            last_change=source.last_change if min_age else None,
        )

    def _named_unseen(self, item: Delivery) -> Delivery:
        """For a source that cannot name itself, and whose dates do not matter."""
        entry = item.entry
        check_id(object_id := entry.id or self.rules.id_by_template(entry.name))
        origin: IdOrigin = "list" if entry.id else "template"
        return item._replace(entry=entry._replace(id=object_id), id_from=origin, known=None)

    def _identify(
        self, entry: SourceEntry, source: OpenSource, known: StoredSource | None, stack: ExitStack
    ) -> tuple[str, IdOrigin]:
        if entry.id:
            return entry.id, "list"
        made_id = self.rules.id_by_template(entry.name)
        kind = self.rules.kind
        if self.rules.options.id_from == "template" or kind == PLAIN:
            return made_id, "template"
        if known:
            return known.id, "template" if known.id == made_id else "package"
        own_id = in_source(source, kind, stack).settled_id
        return (own_id, "package") if own_id else (made_id, "template")

    def _fingerprint(self, item: Delivery, source: OpenSource) -> str:
        asked = (item.entry.id, self.rules.decisive_settings(), item.lists_beside)
        tree = source.unfiltered or source.tree  # A list counts even if it is excluded.
        stamps = ((path, tree.stamp(path)) for path in tree.files)
        return fingerprint_of(chain([asked], stamps, sorted(source.tree.facts.items())))
