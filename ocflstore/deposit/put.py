"""Storing a source as an object's next version."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import NamedTuple

from ..model.digests import CONTENT_ALGORITHMS, FIXITY_ALGORITHMS, Unchosen, choose_algorithm
from ..model.errors import RefusedError, UsageError
from ..model.findings import Finding
from ..model.paths import check_logical_paths
from ..model.results import PutResult
from ..model.versions import Metadata
from ..root.root import Root
from ..transfer.pipeline import Pipeline
from ..transfer.trees.sources import OpenSource
from . import cautions
from .inspection import Intake, Policy
from .next_version import drafting


class PutOptions(NamedTuple):
    metadata: Metadata
    merge: bool
    prefix: str
    expect_head: str | int | None
    fixity: Iterable[str]
    digest: str
    allow_empty: bool
    dry_run: bool
    policy: Policy
    verify: bool | None


def fixity_algorithms(names: Iterable[str]) -> list[str]:
    names = [names] if isinstance(names, str) else names
    return [choose_algorithm(name, FIXITY_ALGORITHMS) for name in names]


def put(
    root: Root, source: OpenSource, object_id: str | None, options: PutOptions, pipeline: Pipeline
) -> PutResult:
    fixity = fixity_algorithms(options.fixity)
    algorithm = choose_algorithm(options.digest, CONTENT_ALGORITHMS)
    block = options.metadata.block(f"Put {source.printable_label}".strip())
    with ExitStack() as stack:
        intake = Intake(source, options.policy, options.prefix, pipeline, stack)
        check_logical_paths(intake.tree.files.keys())
        if source.is_empty and not options.allow_empty:
            raise RefusedError(
                f"the source {source.label} is empty, or all is excluded; --allow-empty stores that"
            )
        if not options.merge:
            intake.check_before_storing()
        if object_id is None and (object_id := intake.package.id) is None:
            raise UsageError(f"{source.label} does not name itself, so give an ID")
        draft = stack.enter_context(
            drafting(
                root,
                object_id,
                pipeline,
                algorithm=algorithm,
                expect_head=options.expect_head,
                dry_run=options.dry_run,
                verify=options.verify,
            )
        )
        kept = draft.before if options.merge else {}
        if kept:
            check_logical_paths(kept.keys() | intake.tree.files.keys())
        if draft.before:
            intake.follow(draft.head_tree(), options.merge)
        intake.check_before_storing()
        draft.content.stage(intake.tree, fixity, intake.wanted())
        if draft.transaction:
            draft.transaction.begin_flush(len(draft.content.sizes))
        intake.check_staged(draft.content)
        block["message"] += intake.remark()
        state, findings = kept | draft.content.state, intake.findings
        if draft.base.head and state == draft.before:
            for name in sorted(set(fixity) - {draft.base.algorithm, *draft.base.fixity}):
                message = f"no {name} was recorded, because that takes a new version"
                findings.append(Finding("fixity-unrecorded", "warning", message))
        findings += cautions.about_replacing(draft.base, draft.before, state)
        if algorithm != draft.base.algorithm and not isinstance(options.digest, Unchosen):
            advice = "; 'upgrade --digest sha512' changes that" if algorithm == "sha512" else ""
            message = f"the object keeps {draft.base.algorithm}, with which it was made{advice}"
            findings.append(Finding("digest-kept", "warning", message))
        return draft.commit(
            state,
            block,
            fixity=intake.fixity().union(fixity),
            findings=findings,
            kinds=intake.kinds,
            strict=options.policy.strict,
        )
