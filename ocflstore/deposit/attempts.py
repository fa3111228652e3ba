"""Opening an object for its next version, and doing the work again if another writer came first."""

import os
import random
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple
from weakref import WeakValueDictionary

from ..backends.base import ConditionalBackend
from ..commit.begin import begin
from ..commit.disk.group import CommitGroup
from ..commit.disk.transaction import DiskTransaction
from ..commit.transaction import OutdatedError, Transaction, Write, draft_refusal
from ..model.errors import ConflictError, ObjectNotFoundError, UsageError
from ..model.inventory import Inventory
from ..model.log import log
from ..model.results import PutResult
from ..root.drafts import Draft, read_draft
from ..root.root import Root
from ..transfer.pipeline import Pipeline
from .next_version import NextVersion, check_head

_LONGEST_PAUSE = 2.0
_turns: "WeakValueDictionary[tuple[int, int, str], threading.Lock]" = WeakValueDictionary()


class Aim(NamedTuple):
    """Which object is to change, and how."""

    id: str
    algorithm: str = "sha512"
    expect_head: str | int | None = None
    create: bool = True
    dry_run: bool = False
    verify: bool | None = None
    draft: bool = False
    retries: int = 0

    def check(self) -> None:
        if isinstance(self.expect_head, bool):
            raise UsageError("expect_head is a version or 'none'")
        if not isinstance(self.retries, int) or self.retries < 0:
            raise UsageError(f"retries must be a whole number from 0, not {self.retries!r}")


def deposit(
    root: Root,
    aim: Aim,
    pipeline: Pipeline,
    work: Callable[[NextVersion], PutResult],
    group: CommitGroup | None = None,
) -> PutResult:
    """Nothing stays in the root unless `work` commits it. With retries, it may run twice."""
    aim.check()

    def version_on(
        path: str, base: Inventory | None, draft: Draft | None, write: Write | None
    ) -> NextVersion:
        if draft and not aim.draft:
            raise draft_refusal(aim.id)
        base = base or Inventory.blank(aim.id, root.spec, aim.algorithm)
        check_head(draft.inventory if draft else base, aim.expect_head)
        return NextVersion(root, path, base, draft, write, pipeline, aim.verify, aim.draft)

    if aim.dry_run:
        return work(version_on(*_looked_at(root, aim.id, aim.draft), None))
    with ExitStack() as stack:
        if group and (member := stack.enter_context(group.joining(aim.id))):
            return work(version_on(member.path, None, None, member))
        write = _begun(root, aim, stack)
        first = version_on(write.path, write.base, write.draft, write)
        try:
            return work(first)
        except OutdatedError:
            # In a bucket the claim is held throughout, so nobody can come between.
            if not (aim.retries and isinstance(write, DiskTransaction)):
                raise
        log.info("%s: another writer came first, so the change is applied again", aim.id)
        # The lock is kept this time. The content is staged already, so that is brief.
        with write.settled():
            if write.base is None and not aim.create:
                raise root.not_found(aim.id)
            staged = write.stage_anew()
            second = version_on(write.path, write.base, write.draft, write)
            second.copier.resume(first.copier, staged)
            return work(second)


def _looked_at(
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


def _begun(root: Root, aim: Aim, stack: ExitStack) -> Transaction:
    if aim.retries and isinstance(root.backend, ConditionalBackend):
        _queue(root.backend, aim, stack)
    for attempt in range(aim.retries):
        try:
            return stack.enter_context(begin(root, aim.id, create=aim.create))
        except ConflictError as error:
            log.info("%s: trying again, since %s", aim.id, error)
            time.sleep(random.uniform(0.5, 1) * min(0.05 * 2 ** min(attempt, 9), _LONGEST_PAUSE))
    return stack.enter_context(begin(root, aim.id, create=aim.create))


def _queue(backend: ConditionalBackend, aim: Aim, stack: ExitStack) -> None:
    """One store's threads take turns among themselves, which is cheaper than by their claims."""
    turn = _turns.setdefault((os.getpid(), id(backend), aim.id), threading.Lock())
    if turn.acquire(timeout=min(aim.retries * backend.claim_seconds, threading.TIMEOUT_MAX)):
        stack.callback(turn.release)
