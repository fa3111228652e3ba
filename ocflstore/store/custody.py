"""What follows a removal or a hold: cleaning local files, and naming the replicas."""

from dataclasses import replace
from typing import TypeVar

from ..custody import traces
from ..custody.results import Hold, RewriteResult
from ..model.findings import Finding
from ..model.results import PurgeResult
from ..root.context import Context
from .named_roots import resolve

Result = TypeVar("Result", bound=RewriteResult | PurgeResult)


def concluded(
    context: Context,
    result: Result,
    dry_run: bool,
    state: traces.Path | None = None,
    cache: traces.Path | None = None,
) -> Result:
    """Clean the local files after a removal, and add the warning that replicas still have it."""
    replicas = resolve(context.name, None).replicas if context.name else ()
    subject = f"the replicas {', '.join(replicas)} keep" if replicas else "any replica keeps"
    message = f"{subject} what was removed, until 'sync --apply-removals' is run"
    findings = [Finding("in-replica", "warning" if replicas else "note", message)]
    if not dry_run:
        findings += traces.clean(context.root, result.id, state, cache)
    return replace(result, findings=result.findings + tuple(findings))


def with_replicas_named(context: Context, holds: list[Hold]) -> list[Hold]:
    """The last one gets a note for all, if the root is known to have replicas."""
    if not (replicas := resolve(context.name, None).replicas if context.name else ()):
        return holds
    message = f"the replicas {', '.join(replicas)} learn of a hold at their next 'sync'"
    *others, last = holds
    note = Finding("not-in-replica", "note", message)
    return [*others, replace(last, findings=(*last.findings, note))]
