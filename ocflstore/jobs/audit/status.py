"""How much a root holds, when that was last checked, and how many good copies there are."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, NamedTuple

from ...backends.locate import Place
from ...catalogue.answers import LoggedVersion
from ...catalogue.catalogue import Catalogue
from ...catalogue.database import packed
from ...catalogue.questions import VERSIONS, logged
from ...custody.traces import default_state
from ...model.errors import OcflStoreError, UsageError
from ...model.paths import check_id
from ...root.context import Context
from ...store.named_roots import resolve
from ...store.store import Store, context_of
from ..local_files import Path, existing_state, refuse_overlap
from .comparing import compare, count_pending
from .standing import Checks, Standing, shown_time

Replicas = Iterable[Store | Place] | None


class CopyStatus(NamedTuple):
    """How a replica stands. The first four counts add up to the root's objects."""

    root: str
    current: int = 0
    behind: int = 0
    missing: int = 0
    diverged: int = 0
    ahead: int = 0
    """Current copies that also have later versions."""
    damaged: int = 0
    """Current copies that do not count, because they fail their audit or lack files."""
    extra: int = 0
    """Objects that only the replica has."""
    checks: Checks | None = None
    error: str | None = None
    """Why the replica could not be seen whole."""
    pending: int | None = None
    """Objects that have yet to undergo a removal. None if the replica was not looked at."""


class Status(NamedTuple):
    """`files` and `bytes` are those of the heads. `stored_bytes` is all content, stored once."""

    root: str
    id: str | None
    refreshed: str | None
    objects: int
    versions: int
    files: int
    bytes: int
    stored_bytes: int
    unreadable: int
    checks: Checks
    copies: tuple[CopyStatus, ...]
    below: int
    """The objects that have fewer good copies than `min_copies`."""
    history: tuple[LoggedVersion, ...] = ()
    """With an id, its versions."""
    drafts: int = 0
    """The objects whose head is a draft. Those count among the `versions` too."""


def status(
    store: Store,
    id: str | None = None,
    *,
    replicas: Replicas = None,
    state: Path | None = None,
    min_copies: int | None = None,
    cached: bool = False,
) -> Status:
    """About the root, or one object. By default, `replicas` are those of a named root.

    With `min_copies`, every stored file is looked for, unless the answer may be `cached`.
    """
    if min_copies is not None and min_copies < 1:
        raise UsageError("min_copies must be at least 1")
    if id is not None:
        check_id(id)
    context = context_of(store)
    with Catalogue(context.root, recounts=min_copies is not None) as catalogue:
        own = Standing(catalogue, existing_state(state) or default_state(), id)
        own.prepare(cached)
        if id is not None and not own.totals().objects:
            if not context.root.has(id):
                raise context.root.not_found(id)
            own.prepare(cached=False)
        return status_of(context, own, replicas, min_copies or 1, cached)


def status_of(
    context: Context, own: Standing, replicas: Replicas, min_copies: int, cached: bool
) -> Status:
    totals, checks = own.totals(), own.checks()
    unreadable = 0 if own.id else len(own.catalogue.unreadable())
    with ExitStack() as stack:
        opened = _open(context, own, replicas, cached, stack)
        others = {name: other for name, other in opened.items() if isinstance(other, Standing)}
        counts: dict[str, Any] = {}
        if others:
            counts, below = compare(own, others, min_copies)
        elif min_copies == 1:
            below = checks.failing + own.count_lacking_files()
        else:
            below = totals.objects
        copies = []
        for name, other in opened.items():
            if isinstance(other, Standing):
                copy = CopyStatus(name, checks=other.checks(), **counts[name])
                copies.append(copy if cached else copy._replace(pending=count_pending(own, other)))
            else:
                copies.append(CopyStatus(name, error=str(other)))
    query = f"{VERSIONS} WHERE o.id = ? ORDER BY v.number"
    versions = own.catalogue.rows(query, [packed(own.id)]) if own.id else ()
    return Status(
        root=context.name or context.root.name,
        id=own.id,
        refreshed=shown_time(totals.refreshed),
        objects=totals.objects,
        versions=totals.versions,
        files=totals.files,
        bytes=totals.bytes,
        stored_bytes=totals.stored_bytes,
        drafts=totals.drafts,
        unreadable=unreadable,
        checks=checks,
        copies=tuple(copies),
        below=below + unreadable + checks.vanished,
        history=tuple(map(logged, versions)),
    )


def _chosen(context: Context, replicas: Replicas) -> list[Any]:
    if replicas is None and context.name:
        return list(resolve(context.name, None).replicas)
    is_one = isinstance(replicas, str | os.PathLike | Store)
    return [replicas] if is_one else list(replicas or ())


def _open(
    context: Context, own: Standing, replicas: Replicas, cached: bool, stack: ExitStack
) -> dict[str, Standing | OcflStoreError]:
    """The replicas by name. One that cannot be seen whole has its error, and is no copy."""
    opened: dict[str, Standing | OcflStoreError] = {}
    places = set()
    for replica in _chosen(context, replicas):
        try:
            if not isinstance(replica, Store):
                replica = stack.enter_context(Store.open(replica, s3=context.s3, jobs=context.jobs))
        except UsageError:
            raise
        except OcflStoreError as error:
            opened[str(replica)] = error
            continue
        theirs = context_of(replica)
        refuse_overlap(context.root, theirs.root)
        if theirs.root.identity in places:
            continue  # one place is one copy, however often it is named
        places.add(theirs.root.identity)
        name = theirs.name or theirs.root.name
        name = theirs.root.identity if name in opened else name
        try:
            catalogue = Catalogue(theirs.root, recounts=own.catalogue.recounts)
            other = Standing(stack.enter_context(catalogue), own.state, own.id)
            other.prepare(cached)
            opened[name] = other
        except OcflStoreError as error:
            opened[name] = error
    return opened
