"""Storing a source as an object's next version."""

from collections.abc import Iterable
from typing import NamedTuple

from ..model.digests import CONTENT_ALGORITHMS, FIXITY_ALGORITHMS, choose_algorithm
from ..model.errors import RefusedError, UsageError
from ..model.findings import Finding
from ..model.paths import check_logical_paths
from ..model.versions import Metadata
from ..transfer.pipeline import Pipeline
from ..transfer.sources import OpenSource
from ..transfer.tree import below
from .draft import drafting
from .results import PutResult
from .root import Root


class PutOptions(NamedTuple):
    metadata: Metadata
    merge: bool
    prefix: str
    expect_head: str | int | None
    fixity: Iterable[str]
    digest: str
    allow_empty: bool
    dry_run: bool


def fixity_algorithms(names: Iterable[str]) -> list[str]:
    names = [names] if isinstance(names, str) else names
    return [choose_algorithm(name, FIXITY_ALGORITHMS) for name in names]


def put(
    root: Root, source: OpenSource, object_id: str | None, options: PutOptions, pipeline: Pipeline
) -> PutResult:
    fixity = fixity_algorithms(options.fixity)
    algorithm = choose_algorithm(options.digest, CONTENT_ALGORITHMS)
    tree = below(source.tree, options.prefix)
    check_logical_paths(tree.files.keys())
    if source.is_empty and not options.allow_empty:
        raise RefusedError(f"the source {source.label} is empty; use --allow-empty to store that")
    if object_id is None:
        raise UsageError(f"{source.label} does not name itself, so give an ID")
    findings = list(source.tree.findings)
    findings += [
        Finding("empty-folder", "warning", "OCFL cannot hold this empty folder", folder)
        for folder in tree.empty_folders
    ]
    block = options.metadata.block(f"Put {source.printable_label}".strip())
    with drafting(
        root,
        object_id,
        pipeline,
        algorithm=algorithm,
        expect_head=options.expect_head,
        dry_run=options.dry_run,
    ) as draft:
        kept = draft.before if options.merge else {}
        if kept:
            check_logical_paths(kept.keys() | tree.files.keys())
        draft.content.stage(tree, fixity, {})
        return draft.commit(kept | draft.content.state, block, fixity=fixity, findings=findings)
