"""Opening an object for its next version, and doing the work again if another writer came first."""

import os
import random
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NamedTuple
from weakref import WeakValueDictionary

from ..backends.base import ConditionalBackend
from ..commit.begin import begin
from ..commit.disk.group import CommitGroup
from ..commit.interfaces import Write
from ..commit.transaction import OutdatedError, Transaction, draft_refusal
from ..model.errors import ConflictError, ObjectNotFoundError, OcflStoreError
from ..model.inventory import Inventory
from ..model.log import log
from ..model.results import PutResult
from ..root.drafts import Draft, read_draft
from ..root.removals import blank_record
from ..root.root import Root
from ..transfer.pipeline import Pipeline
from .glancing import Glimpse
from .next_version import NextVersion, check_head, check_revision
from .options import ObjectOptions

_LONGEST_PAUSE = 2.0
_turns: "WeakValueDictionary[tuple[int, int, str], threading.Lock]" = WeakValueDictionary()


class Intent(NamedTuple):
    """Which object is to change, and how."""

    id: str
    options: ObjectOptions
    algorithm: str = "sha512"
    create: bool = True
    dry_run: bool = False


def deposit(
    root: Root,
    intent: Intent,
    pipeline: Pipeline,
    work: Callable[[NextVersion], PutResult],
    group: CommitGroup | None = None,
    glimpse: Glimpse | None = None,
) -> PutResult:
    """Nothing stays in the root unless `work` commits it. With retries, it may run twice."""
    if intent.dry_run:
        found = _read_without_lock(root, intent.id, intent.options.draft)
        return work(_version_on(root, intent, pipeline, *found))
    trial = _trial_on(glimpse, root, intent, pipeline) if glimpse else None
    if trial and (result := _if_unchanged(trial, intent, work)):
        return result
    with ExitStack() as stack:
        if group and (member := stack.enter_context(group.joining(intent.id))):
            return work(_version_on(root, intent, pipeline, member.path, None, None, member))
        opening = Opening(root, intent, pipeline, stack)
        if trial:
            trial.copier.forget_new_content()
            opening.version.copier.resume(trial.copier, "")
        return opening.carry_out(work)


class Opening:
    """A transaction on the object, which lasts as long as `stack`, and its next version."""

    def __init__(self, root: Root, intent: Intent, pipeline: Pipeline, stack: ExitStack) -> None:
        self._root = root
        self._intent = intent
        self._pipeline = pipeline
        self._write = _begin_with_retries(root, intent, stack)
        self.version = self._on_head()

    def _on_head(self) -> NextVersion:
        write = self._write
        return _version_on(
            self._root, self._intent, self._pipeline, write.path, write.base, write.draft, write
        )

    def carry_out(self, work: Callable[[NextVersion], PutResult]) -> PutResult:
        intent, write = self._intent, self._write
        try:
            return work(self.version)
        except OutdatedError:
            # In a bucket the claim is held throughout, so nobody can come between.
            if not (intent.options.retries and (moving := write.moving)):
                raise
        log.info("%s: another writer came first, so the change is applied again", intent.id)
        # The lock is kept this time. The content is staged already, so that is brief.
        with write.settled():
            if write.base is None and not intent.create:
                raise self._root.not_found(intent.id)
            staged = moving.stage_anew()
            second = self._on_head()
            second.copier.resume(self.version.copier, staged)
            return work(second)


def _version_on(
    root: Root,
    intent: Intent,
    pipeline: Pipeline,
    path: str,
    base: Inventory | None,
    draft: Draft | None,
    write: Write | None = None,
) -> NextVersion:
    options = intent.options
    if draft and not options.draft:
        raise draft_refusal(intent.id)
    base = base or Inventory.blank(intent.id, root.spec, intent.algorithm)
    check_head(draft.inventory if draft else base, options.expect_head)
    check_revision(intent.id, draft.inventory if draft else None, options.expect_revision)
    return NextVersion(root, path, base, draft, write, pipeline, options.verify, options.draft)


def _trial_on(glimpse: Glimpse, root: Root, intent: Intent, pipeline: Pipeline) -> NextVersion:
    path, head, seen = glimpse
    trial = NextVersion(root, path, head, None, None, pipeline, intent.options.verify, seen=seen)
    trial.record = blank_record(root.backend, intent.id)
    return trial


def _if_unchanged(
    trial: NextVersion, intent: Intent, work: Callable[[NextVersion], PutResult]
) -> PutResult | None:
    """What looks wrong without a claim may be another writer's work in passing."""
    with suppress(OcflStoreError):
        check_head(trial.base, intent.options.expect_head)
        result = work(trial)
        if not (result.changed or trial.has_met_damage):
            return result
    return None


def _read_without_lock(
    root: Root, object_id: str, drafts: bool
) -> tuple[str, Inventory | None, Draft | None]:
    try:
        path, base = root.read(object_id)
        if not drafts and (draft := Draft(root.backend, path, base)).files and not draft.is_spent:
            return path, base, draft  # sound or not, it is in the way
        return path, *read_draft(root.backend, path, base)
    except ObjectNotFoundError:
        path = root.place_for(object_id)
        root.check_new(object_id)
        return path, None, None


def _begin_with_retries(root: Root, intent: Intent, stack: ExitStack) -> Transaction:
    if intent.options.retries and root.backend.conditional:
        _queue(root.backend.conditional, intent, stack)
    for attempt in range(intent.options.retries):
        try:
            return stack.enter_context(begin(root, intent.id, create=intent.create))
        except ConflictError as error:
            log.info("%s: trying again, since %s", intent.id, error)
            time.sleep(random.uniform(0.5, 1) * min(0.05 * 2 ** min(attempt, 9), _LONGEST_PAUSE))
    return stack.enter_context(begin(root, intent.id, create=intent.create))


def _queue(backend: ConditionalBackend, intent: Intent, stack: ExitStack) -> None:
    """One store's threads take turns among themselves, which is cheaper than by their claims."""
    turn = _turns.setdefault((os.getpid(), id(backend), intent.id), threading.Lock())
    if turn.acquire(
        timeout=min(intent.options.retries * backend.claim_seconds, threading.TIMEOUT_MAX)
    ):
        stack.callback(turn.release)
