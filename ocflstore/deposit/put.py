"""Storing a source as an object's next version: list, inspect, copy, judge, commit."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from datetime import datetime
from typing import NamedTuple

from ..commit.disk.group import CommitGroup
from ..model.digests import (
    CONTENT_ALGORITHMS,
    DEFAULT_ALGORITHM,
    FIXITY_ALGORITHMS,
    Unchosen,
    choose_algorithm,
)
from ..model.errors import RefusedError, UsageError
from ..model.findings import Finding
from ..model.inventory import State
from ..model.paths import as_text, check_logical_paths
from ..model.results import PutResult
from ..model.versions import Metadata
from ..packages.registry import AUTO, PLAIN, choose_kind
from ..root.context import Context
from ..transfer.pipeline import Progress
from ..transfer.trees.sources import Source, SourceOptions, open_source
from . import cautions
from .inspection import Inspection
from .judging import Judge
from .next_version import NextVersion, next_version
from .takedowns import Takedowns


class PutOptions(NamedTuple):
    """The keywords of `Store.put`."""

    message: str | None = None
    user: str | None = None
    address: str | None = None
    created: str | datetime | None = None
    merge: bool = False
    prefix: str | None = None
    name: str | None = None
    expect_head: str | int | None = None
    fixity: Iterable[str] = ()
    digest: str = DEFAULT_ALGORITHM
    exclude: Iterable[str] = ()
    symlinks: str = "refuse"
    allow_empty: bool = False
    dry_run: bool = False
    unpack: bool = False
    kind: str = AUTO
    strict: bool = False
    allow_invalid: bool = False
    verify: bool | None = None
    holds_back: bool = False
    """For `ingest`: refuse what was taken down, instead of only warning of it."""


def fixity_algorithms(names: Iterable[str]) -> list[str]:
    names = [names] if isinstance(names, str) else names
    return [choose_algorithm(name, FIXITY_ALGORITHMS) for name in names]


def put(
    context: Context,
    given: Source,
    object_id: str | None,
    options: PutOptions,
    progress: Progress | None,
    group: CommitGroup | None = None,
) -> PutResult:
    prefix, kind = as_text(options.prefix or ""), choose_kind(options.kind, AUTO, PLAIN)
    metadata = Metadata(options.message, options.user, options.address, options.created)
    pipeline = context.pipeline(progress, given)
    with ExitStack() as stack:
        # List.
        source = stack.enter_context(open_source(given, _reading(context, options, kind)))
        fixity = fixity_algorithms(options.fixity)
        algorithm = choose_algorithm(options.digest, CONTENT_ALGORITHMS)
        block = metadata.block(f"Put {source.printable_label}".strip())

        # Inspect: first the source alone, which may name the object, and then with the head.
        inspection = Inspection(source, kind, prefix.rstrip("/") or prefix, pipeline, stack)
        judge = Judge(
            inspection, pipeline, strict=options.strict, allow_invalid=options.allow_invalid
        )
        _refuse_unfit(inspection, judge, options)
        version = stack.enter_context(
            next_version(
                context.root,
                _own_id(inspection) if object_id is None else object_id,
                pipeline,
                algorithm=algorithm,
                expect_head=options.expect_head,
                dry_run=options.dry_run,
                verify=options.verify,
                group=group,
            )
        )
        kept = version.before if options.merge else {}
        if kept:
            check_logical_paths(kept.keys() | inspection.tree.files.keys())
        if version.before:
            inspection.follow(version.head_tree(), options.merge)
        judge.refuse_early()

        # Copy. Each file is read once, for every digest that is wanted of it.
        copier = version.copier
        tree, takedowns = inspection.tree, Takedowns(version.record, version.base)
        if options.holds_back:
            takedowns.hold_back(
                lambda names: pipeline.digest_tree(tree, dict.fromkeys(tree.files, names))
            )
        copier.copy(tree, {*fixity, *takedowns.algorithms}, inspection.wanted())

        # Judge.
        judge.judge_copy(copier.state, copier.digests)
        block["message"] += judge.remark()
        state = kept | copier.state
        findings = [
            *inspection.findings,
            *judge.warnings,
            *takedowns.warnings(copier.state, copier.digests),
            *_cautions(version, state, fixity, algorithm, options),
        ]

        # Commit.
        return version.commit(
            state,
            block,
            fixity=inspection.fixity().union(fixity),
            findings=findings,
            kinds=inspection.kinds,
            strict=options.strict,
        )


def _reading(context: Context, options: PutOptions, kind: str) -> SourceOptions:
    return SourceOptions(
        options.name,
        options.exclude,
        options.symlinks,
        options.unpack,
        context.s3,
        context.root.backend,
        keep_archive=kind != PLAIN,
    )


def _refuse_unfit(inspection: Inspection, judge: Judge, options: PutOptions) -> None:
    """Whatever can be refused before the root is touched."""
    source = inspection.source
    check_logical_paths(inspection.tree.files.keys())
    if source.is_empty and not options.allow_empty:
        raise RefusedError(
            f"the source {source.label} is empty, or all is excluded; --allow-empty stores that"
        )
    if not options.merge:
        judge.refuse_early()


def _own_id(inspection: Inspection) -> str:
    if (object_id := inspection.package.id) is None:
        raise UsageError(f"{inspection.source.label} does not name itself, so give an ID")
    return object_id


def _cautions(
    version: NextVersion, state: State, fixity: list[str], algorithm: str, options: PutOptions
) -> Iterator[Finding]:
    base = version.base
    if base.head and state == version.before:
        for name in sorted(set(fixity) - {base.algorithm, *base.fixity}):
            message = f"no {name} was recorded, because that takes a new version"
            yield Finding("fixity-unrecorded", "warning", message)
    yield from cautions.about_replacing(base, version.before, state)
    if algorithm != base.algorithm and not isinstance(options.digest, Unchosen):
        advice = "; 'upgrade --digest sha512' changes that" if algorithm == "sha512" else ""
        message = f"the object keeps {base.algorithm}, with which it was made{advice}"
        yield Finding("digest-kept", "warning", message)
