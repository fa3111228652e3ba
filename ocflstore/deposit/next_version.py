"""A version in the making: its state, its staged content, and its commit."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

from ..commit.begin import begin, note_return
from ..commit.disk.group import CommitGroup
from ..commit.transaction import Transaction, Write, mutable_head_refusal
from ..model import limits
from ..model.changes import compare
from ..model.display import count
from ..model.errors import (
    ConflictError,
    CorruptObjectError,
    ObjectNotFoundError,
    RefusedError,
    UsageError,
)
from ..model.findings import HEALED, Finding, urgent
from ..model.inventory import Inventory, State
from ..model.results import PutResult
from ..model.versions import requested_number
from ..root.inventories import has_mutable_head
from ..root.removals import Record, read_record
from ..root.root import Root
from ..root.version_tree import Content, VersionTree
from ..transfer.pipeline import Pipeline
from . import cautions
from .copying import Copier
from .reuse import Reuse

_LEFTOVERS = "ocflstore-leftovers"


def check_head(base: Inventory, expected: str | int | None) -> None:
    if expected is None or (str(expected).lower() == "head" and base.head):
        return
    number = 0 if str(expected).lower() == "none" else requested_number(expected)
    if number != len(base.versions):
        actual = f"is at {base.head}" if base.head else "does not exist"
        raise ConflictError(f"{base.id!r} {actual}, but the expected head was {expected}")


class NextVersion:
    """With no `write`, everything is worked out and nothing is written."""

    def __init__(
        self,
        root: Root,
        base: Inventory,
        path: str,
        write: Write | None,
        pipeline: Pipeline,
        verify: bool | None,
    ) -> None:
        self._root = root
        self._pipeline = pipeline
        self.base = base
        self.path = path
        self.before = base.state(base.head)
        self.write = write
        self._reuse = Reuse(root.backend, path, base, pipeline, verify)
        self.copier = Copier(write.stage if write else None, base, pipeline, self._reuse)

    @cached_property
    def record(self) -> Record:
        """As it is now that `base` has been read, so that no removal can come between."""
        early = self.write.record if isinstance(self.write, Transaction) else None
        return early or read_record(self._root.backend, self.base.id)

    def head_tree(self, *, whole: bool = False) -> VersionTree:
        """Unless `whole`, without the facts' file."""
        tree = VersionTree(Content(self._root, self.path, self.base), self.before)
        return tree if whole else tree.without_facts()

    def _look_at_reused(self, state: State) -> tuple[dict[str, str], list[Finding]]:
        """The damaged content that the source can heal, and findings for all that is damaged."""
        reuse, stored = self._reuse, self.base.content
        in_head = set(self.before.values())
        damaged = reuse.damaged(stored.keys() & state.values(), in_head) if stored else {}
        if not damaged:
            return {}, []
        curable = {place: digest for place, digest in damaged.items() if digest in reuse.offers}
        verb = "was" if self.write else "would be"
        message = f"its stored copy was lost or damaged, and {verb} written again from the source"
        findings = [
            Finding(HEALED, "warning", message, reuse.offers[digest].path)
            for _, digest in sorted(curable.items())
        ]
        lost = set(damaged.values()).difference(curable.values())
        paths = sorted(path for path, digest in state.items() if digest in lost)
        advice = "'repair' can restore it from a replica, and so can a put of the file"
        if revived := [path for path in paths if state[path] not in in_head]:
            raise CorruptObjectError(
                f"corrupt object: the stored {', '.join(map(repr, revived[:10]))} of "
                f"{self.base.id!r} is lost or damaged, so it was not brought back; {advice}"
            )
        message = f"its stored copy is lost or damaged; {advice}"
        return curable, findings + [
            Finding("damaged-content", "warning", message, p) for p in paths
        ]

    def commit(
        self,
        state: State,
        block: Mapping[str, Any],
        *,
        fixity: Collection[str] = (),
        findings: Iterable[Finding] = (),
        kinds: Iterable[str] = (),
        spec: str | None = None,
        strict: bool = False,
    ) -> PutResult:
        """Commit `state` if it is new. Computed digests of `fixity` algorithms are recorded."""
        base, copier = self.base, self.copier
        changed = state != self.before or not base.head or spec is not None
        version = base.next_version if changed else base.head
        curable, damage = self._look_at_reused(state)
        findings = [*findings, *damage, *cautions.about_headers(self.before, state)]
        findings += () if base.head else cautions.about_new_id(base.id, self._root.has)
        if strict and (doubts := urgent(findings)):
            raise RefusedError(f"nothing was stored in {base.id!r}, with --strict", findings=doubts)
        if curable and isinstance(self.write, Transaction):  # only new objects join a group
            copier.heal(self.write, curable)
        copier.drop_spares()
        stuck = self.write.stage.clear_unused(copier.sizes, base.algorithm) if self.write else {}
        if self.write and (changed or stuck):
            changed, version = True, self._write(self.write, state, block, fixity, spec, stuck)
        if stuck:
            message = (
                f"the storage denies deleting {count(len(stuck), 'file')} of an unfinished write, "
                f"so {base.next_version} lists them, which keeps the object valid"
            )
            findings.append(Finding("undeletable", "warning", message))
        changes = compare(self.before, state, renames=False)
        counts = Counter(change.change for change in changes)
        return PutResult(
            id=base.id,
            version=version,
            changed=changed,
            added=counts["added"],
            modified=counts["modified"],
            removed=counts["removed"],
            bytes_written=copier.bytes_written if self.write else 0,
            deduplicated=counts["added"] + counts["modified"] - len(copier.new_content),
            changes=tuple(changes),
            kinds=tuple(kinds),
            findings=tuple(findings),
            healed=len(curable),
            verified=self._reuse.has_read_all,
            bytes_needed=copier.bytes_written,
        )

    def _write(
        self,
        write: Write,
        state: State,
        block: Mapping[str, Any],
        fixity: Collection[str],
        spec: str | None,
        stuck: Mapping[str, tuple[str, int]],
    ) -> str:
        """Returns the new head. `stuck` has the staged files that are unused, and must stay."""
        base, copier = self.base, self.copier
        more = {place: digest for place, (digest, _) in stuck.items()}
        # OCFL allows no content that is in no version, so that takes a version of its own.
        strangers = {
            f"{_LEFTOVERS}-{digest[:16]}": digest
            for digest in more.values()
            if digest not in base.content and digest not in copier.new_content
        }
        inventory = base.with_version(
            block, state | strangers, copier.new_content, self._fixity(fixity), spec, more
        )
        # What we could not read back must not be written.
        limits.INVENTORY_BYTES.check(len(inventory.data), f"the inventory of {base.id!r}")
        sizes = {place: size for place, (_, size) in stuck.items()}
        note_return(self.record, [inventory])
        write.commit(inventory, copier.sizes | sizes if sizes else copier.sizes)
        if not strangers:
            return inventory.head
        with next_version(self._root, base.id, self._pipeline, expect_head=inventory.head) as clean:
            return clean.commit(state, block).version

    def _fixity(self, algorithms: Collection[str]) -> dict[str, dict[str, str]]:
        copier = self.copier
        fixity: dict[str, dict[str, str]] = {}
        for path, digests in copier.extra_digests.items():
            digest = copier.state[path]
            place = copier.new_content.get(digest) or self.base.content[digest]
            for algorithm, value in digests.items():
                if algorithm in algorithms and algorithm != self.base.algorithm:
                    fixity.setdefault(algorithm, {})[place] = value
        return fixity


@contextmanager
def next_version(
    root: Root,
    object_id: str,
    pipeline: Pipeline,
    *,
    algorithm: str = "sha512",
    expect_head: str | int | None = None,
    create: bool = True,
    dry_run: bool = False,
    verify: bool | None = None,
    group: CommitGroup | None = None,
) -> Iterator[NextVersion]:
    """Nothing of it stays in the root unless it is committed within the block."""
    if isinstance(expect_head, bool):
        raise UsageError("expect_head is a version or 'none'")
    if dry_run:
        try:
            path, base = root.read(object_id)
            if has_mutable_head(root.backend, path):
                raise mutable_head_refusal(object_id)
        except ObjectNotFoundError:
            path, base = root.place_for(object_id), Inventory.blank(object_id, root.spec, algorithm)
            root.check_new(object_id)
        check_head(base, expect_head)
        yield NextVersion(root, base, path, None, pipeline, verify)
        return
    with ExitStack() as stack:
        member = stack.enter_context(group.joining(object_id)) if group else None
        write: Write = member or stack.enter_context(begin(root, object_id, create=create))
        base = write.base or Inventory.blank(object_id, root.spec, algorithm)
        check_head(base, expect_head)
        yield NextVersion(root, base, write.path, write, pipeline, verify)
