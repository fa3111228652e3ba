"""The first look at each source: whether it is at rest, and which object it is for."""

import hashlib
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from ...deposit.checksums.lists import ChecksumList
from ...deposit.checksums.names import is_worth_listing
from ...model.paths import check_id
from ...packages.registry import PLAIN
from ...packages.search import in_source
from ...root.context import Context
from ...transfer.trees.sources import Listing, OpenSource, open_source
from ..handle import Handle
from ..report import IdOrigin, JobItem, failure
from ..runner import Task
from .cache import StoredSource
from .entries import SourceEntry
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

    @property
    def source(self) -> str:
        """What reports call it: for a divided package, its first container."""
        return self.entry.sources[0]

    def failure(self, error: Exception) -> JobItem:
        return failure(error, id=self.entry.id, source=self.source, id_from=self.id_from)

    def waiting(self) -> JobItem:
        message = "it changed too recently, and may still be arriving"
        return JobItem(id=self.entry.id, status="waiting", source=self.source, message=message)


def fingerprint_of(values: Iterable[object]) -> str:
    hasher = hashlib.sha256()
    for value in values:
        hasher.update(ascii(value).encode())
    return hasher.hexdigest()


def opened(
    entry: SourceEntry, rules: IngestRules, context: Context
) -> AbstractContextManager[OpenSource]:
    options = rules.options
    listing = Listing(
        exclude=options.exclude,
        symlinks=options.symlinks,
        s3=context.s3,
        root=context.root.backend,
        preserve=options.preserve,
        is_kept_in_view=is_worth_listing,
    )
    return open_source(entry.source, listing)


@dataclass
class SurveyTask(Task[Delivery, Delivery | JobItem]):
    label = "Looking at the sources"

    handle: Handle
    rules: IngestRules

    def failed(self, item: Delivery, error: Exception) -> JobItem:
        return item.failure(error)

    def one(self, item: Delivery) -> Delivery:
        self.handle.check_stop()
        entry = item.entry
        min_age = self.rules.min_age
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
        check_id(object_id)
        return item._replace(
            entry=entry._replace(id=object_id),
            id_from=id_from,
            known=known,
            fingerprint=fingerprint,
            unpack=unpack,
            last_change=source.last_change if min_age else None,
        )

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
