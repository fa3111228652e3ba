"""Storing a source as an object's next version: list, inspect, copy, judge, commit."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ..commit.disk.group import CommitGroup
from ..model.digests import (
    CONTENT_ALGORITHMS,
    DEFAULT_ALGORITHM,
    FIXITY_ALGORITHMS,
    Unchosen,
    choose_algorithm,
)
from ..model.errors import Problems, UsageError
from ..model.findings import Finding
from ..model.inventory import State
from ..model.paths import ancestors, as_list, as_text, check_logical_paths, join
from ..model.results import ChecksumCheck, PutResult
from ..model.versions import Metadata
from ..packages.policy import make_policy
from ..packages.registry import AUTO, PLAIN, choose_kind
from ..root.context import Context
from ..transfer.pipeline import Pipeline, Progress
from ..transfer.trees.sources import Source, SourceOptions, open_source
from . import cautions
from .attempts import Aim, deposit
from .checksums.names import is_worth_listing
from .inspection import Inspection
from .judging import Judge
from .next_version import NextVersion
from .preserving import with_facts
from .problems import check_room, gathered, name_problems_first, storable
from .source_warnings import about_patterns, about_unfinished
from .takedowns import Screening, Takedowns

if TYPE_CHECKING:
    from ..packages.bagit.profile import Profile
    from .checksums.checking import Checksums
    from .checksums.lists import ChecksumList
    from .resealing import Resealing

FIND_LISTS = "auto"
"""The value of `checksums` that asks for whatever lists the sender has added."""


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
    preserve: bool = False
    checksums: str | os.PathLike[str] | None = None
    profile: "str | os.PathLike[str] | Profile | None" = None
    allow_remote: bool = False
    reseal: bool = False
    prune: bool = False
    draft: bool = False
    retries: int = 0
    screening: Screening | None = None
    lists_beside: "Sequence[ChecksumList] | None" = None
    """For `ingest`, which has looked beside the source, and always checks what it finds."""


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
    prefix = prefix.rstrip("/") or prefix
    metadata = Metadata(options.message, options.user, options.address, options.created)
    options = options._replace(exclude=as_list(options.exclude))
    policy = make_policy(options.profile, options.allow_remote)
    if options.prune and (kind == PLAIN or options.reseal or not options.unpack):
        raise UsageError("--prune is for a differential E-ARK container, and needs --unpack")
    pipeline, problems = context.pipeline(progress, given), Problems()
    with ExitStack() as stack:
        # List.
        source = stack.enter_context(open_source(given, _reading(context, options, kind, problems)))
        source = storable(source, options.allow_empty, problems)
        options = options._replace(fixity=fixity_algorithms(options.fixity))
        algorithm = choose_algorithm(options.digest, CONTENT_ALGORITHMS)
        block = metadata.block(f"Put {source.printable_label}".strip())
        if not options.dry_run:
            problems.raise_any()
        stack.push(partial(name_problems_first, problems))

        # Inspect: first the source alone, which may name the object, and then with the head.
        def inspected() -> tuple[Inspection, Judge, "Checksums | None", str]:
            inspection = Inspection(
                source,
                kind,
                prefix,
                pipeline,
                stack,
                keeps_folders=options.preserve,
                policy=policy,
                prunes=options.prune,
            )
            judge = Judge(
                inspection, pipeline, strict=options.strict, allow_invalid=options.allow_invalid
            )
            check_logical_paths(inspection.tree.files.keys())
            listed = _checksums(given, inspection, options, problems, context, pipeline)
            own_id = inspection.package.id
            if options.reseal:
                inspection.take_as_edit()
            if not options.merge and not options.dry_run and options.checksums is None:
                judge.refuse_early()  # before the root is touched
            if (chosen := own_id if object_id is None else object_id) is None:
                raise UsageError(f"{source.label} does not name itself, so give an ID")
            return inspection, judge, listed, chosen

        unused = [inspected()]

        def work(version: NextVersion) -> PutResult:
            # An inspection takes on the head that it follows, so a second attempt makes its own.
            inspection, judge, listed, _ = unused.pop() if unused else inspected()
            return _store(
                version, inspection, judge, listed, dict(block), options, pipeline, problems
            )

        aim = Aim(
            unused[0][3],
            algorithm,
            options.expect_head,
            dry_run=options.dry_run,
            verify=options.verify,
            draft=options.draft,
            retries=options.retries,
        )
        return deposit(context.root, aim, pipeline, work, group)


def _store(
    version: NextVersion,
    inspection: Inspection,
    judge: Judge,
    listed: "Checksums | None",
    block: dict[str, Any],
    options: PutOptions,
    pipeline: Pipeline,
    problems: Problems,
) -> PutResult:
    prefix, fixity = inspection.prefix, list(options.fixity)
    gathering = partial(gathered, problems if options.dry_run else None)
    kept = version.before if options.merge else {}
    if kept and not options.prune:
        check_logical_paths(kept.keys() | inspection.tree.files.keys())
    if version.before:
        inspection.follow(version.head_tree(), options.merge)
    if options.prune:
        kept = {path: digest for path, digest in kept.items() if path not in inspection.pruned}
        check_logical_paths(kept.keys() | inspection.tree.files.keys())
    seals = _resealing(version, kept, inspection, options, pipeline)
    if not options.dry_run:
        if listed and listed.is_hopeless(options.strict):
            found = pipeline.digest_tree(inspection.members, listed.wanted)
            listed.judge(found.__getitem__, options.strict)
        judge.refuse_early()

    # Copy. Each file is read once, for every digest that is wanted of it.
    copier = version.copier
    tree, takedowns = inspection.tree, Takedowns(version, options.screening)
    takedowns.screen(tree, pipeline)
    wanted = seals.wanted() if seals else dict(inspection.wanted())
    for path, names in listed.wanted.items() if listed else ():
        wanted[join(prefix, path)] = {*names, *wanted.get(join(prefix, path), ())}
    copier.copy(seals.to_copy if seals else tree, {*fixity, *takedowns.algorithms}, wanted)
    resealed = seals.apply() if seals else None

    # Judge.
    findings: list[Finding] = list(seals.findings) if seals else []
    checks: list[ChecksumCheck] = []
    stated = set(listed.algorithms if listed else ()).intersection(FIXITY_ALGORITHMS)
    fixity += sorted(stated) if _named_list(options) else ()
    if listed:
        in_head = {path.removeprefix(f"{prefix}/") for path in kept}
        with gathering():
            about_lists, checks = listed.judge(
                lambda path: copier.digests(join(prefix, path)), options.strict, in_head
            )
            findings += about_lists
    with gathering():
        if options.dry_run:
            judge.refuse_early()
        judge.judge_copy(copier.state, copier.digests, resealed)
    block["message"] += judge.remark()
    findings += takedowns.judge(tree)
    state, about_facts = with_facts(version, kept, inspection.members.facts, prefix)
    findings = [
        *inspection.findings,
        *judge.warnings,
        *findings,
        *about_facts,
        *about_patterns(inspection),
        *about_unfinished(tree.files.keys(), wanted.keys()),
        *_cautions(version, state, fixity, options),
    ]
    free = check_room(version.backend, copier.bytes_written, problems) if options.dry_run else None

    # Commit.
    result = version.commit(
        state,
        block,
        fixity=inspection.fixity().union(fixity, stated, seals.fixity if seals else ()),
        findings=findings,
        kinds=inspection.kinds or ["bagit"] * bool(seals),
        strict=options.strict,
    )
    return replace(result, bytes_free=free, checksums=tuple(checks))


def _reading(context: Context, options: PutOptions, kind: str, problems: Problems) -> SourceOptions:
    return SourceOptions(
        options.name,
        options.exclude,
        options.symlinks,
        options.unpack,
        context.s3,
        context.root.backend,
        keep_archive=kind != PLAIN,
        preserve=options.preserve,
        problems=problems,
        checks_access=options.dry_run,
        looks_at=is_worth_listing if _looks_for_lists(options) else None,
    )


def _named_list(options: PutOptions) -> str | os.PathLike[str] | None:
    """A file that is really named `auto` is still meant by `put`, which has always taken it."""
    is_auto = options.checksums == FIND_LISTS
    if is_auto and (options.lists_beside is not None or not os.path.isfile(FIND_LISTS)):
        return None
    return options.checksums


def _looks_for_lists(options: PutOptions) -> bool:
    is_asked = options.checksums is not None and _named_list(options) is None
    return is_asked or options.lists_beside is not None


def _checksums(
    given: Source,
    inspection: Inspection,
    options: PutOptions,
    problems: Problems,
    context: Context,
    pipeline: Pipeline,
) -> "Checksums | None":
    if options.checksums is None and options.lists_beside is None:
        return None
    from .checksums.checking import FoundLists, NamedList
    from .checksums.claims import Resolver
    from .checksums.search import Neighbours

    source, tree = inspection.source, inspection.members
    left_out = problems.paths | {item.path for item in tree.findings if item.code == "link"}

    def is_left_out(path: str) -> bool:
        return source.excluded(path) or not left_out.isdisjoint((path, *ancestors(path)))

    resolver = Resolver(tree, is_left_out)
    if (file := _named_list(options)) is not None:
        return NamedList(file, source, resolver)
    beside = options.lists_beside
    if beside is None:
        beside = Neighbours(context.s3, is_for_one=True).lists_beside(given)
    return FoundLists(source, resolver, beside, pipeline, refuses=options.checksums is not None)


def _resealing(
    version: NextVersion,
    kept: State,
    inspection: Inspection,
    options: PutOptions,
    pipeline: Pipeline,
) -> "Resealing | None":
    if not options.reseal:
        return None
    from .resealing import Resealing

    seals = Resealing(version, kept, inspection.tree, pipeline)
    if seals.held and options.checksums is not None:
        raise UsageError(
            f"--reseal may write {min(seals.held)} anew, so --checksums cannot check it"
        )
    return seals


def _cautions(
    version: NextVersion, state: State, fixity: list[str], options: PutOptions
) -> Iterator[Finding]:
    base, algorithm = version.base, choose_algorithm(options.digest, CONTENT_ALGORITHMS)
    if base.head and state == version.before:
        for name in sorted(set(fixity) - {base.algorithm, *base.fixity}):
            message = f"no {name} was recorded, because that takes a new version"
            yield Finding("fixity-unrecorded", "warning", message)
    if not (options.prune and options.merge):
        yield from cautions.about_replacing(base, version.before, state)
    if algorithm != base.algorithm and not isinstance(options.digest, Unchosen):
        advice = "; 'upgrade --digest sha512' changes that" if algorithm == "sha512" else ""
        message = f"the object keeps {base.algorithm}, with which it was made{advice}"
        yield Finding("digest-kept", "warning", message)
