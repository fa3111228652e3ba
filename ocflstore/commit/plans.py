"""The plan that a writer finds in an object, be it that of a revision or of a rewrite.

`find_plan` looks and decides, and writes nothing. `Transaction.finish_plan` runs what it returns.
"""

from ..backends.base import Backend
from ..model.inventory import REWRITE_FOLDER
from ..model.paths import join
from ..root.plan import DRAFT_PLAN, PLAN
from .draft import PendingRevision, judge_revision
from .rewrite import PendingRewrite, SuccessorCheck, judge_rewrite

Pending = PendingRevision | PendingRewrite


def find_plan(
    backend: Backend, path: str, has_successor: SuccessorCheck, seen: Backend | None = None
) -> Pending | None:
    """None if the object has neither a plan nor files that were staged for one."""
    folder, seen = join(path, REWRITE_FOLDER), seen or backend
    staged = {f"{REWRITE_FOLDER}/{entry.path}" for entry in seen.walk(folder)}
    if not staged and not seen.stat(folder):
        return None
    if DRAFT_PLAN in staged and PLAN not in staged:
        return judge_revision(backend, path)
    return judge_rewrite(backend, path, staged, has_successor)
