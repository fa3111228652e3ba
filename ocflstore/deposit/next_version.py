"""A version in the making: its state, its staged content, and its commit."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

from ..backends.base import Backend
from ..commit.begin import begin, note_return
from ..commit.draft import create_with_draft, revise
from ..commit.interfaces import Revising, Write
from ..model import limits
from ..model.changes import compare
from ..model.display import count
from ..model.errors import (
    ConflictError,
    CorruptObjectError,
    RefusedError,
)
from ..model.findings import DAMAGED_CONTENT, HEALED, Finding, urgent
from ..model.inventory import DRAFT_FOLDER, Inventory, State
from ..model.results import PutResult
from ..model.versions import requested_number
from ..root.drafts import Draft, revision_name
from ..root.removals import Record, read_record
from ..root.root import Root
from ..root.version_tree import Content, VersionTree
from ..transfer.pipeline import Pipeline
from . import cautions
from .copying import Copier
from .options import ANY_REVISION
from .reuse import Reuse

_LEFTOVERS = "ocflstore-leftovers"
_FIRST_MESSAGE = "An empty version, for the first draft to follow"


def check_head(base: Inventory, expected: str | int | None) -> None:
    if expected is None or (str(expected).lower() == "head" and base.head):
        return
    number = 0 if str(expected).lower() == "none" else requested_number(expected)
    if number != len(base.versions):
        actual = f"is at {base.head}" if base.head else "does not exist"
        raise ConflictError(f"{base.id!r} {actual}, but the expected head was {expected}")


def check_revision(object_id: str, drafted: Inventory | None, expected: str | None) -> None:
    """None and `none` expect no draft."""
    actual, wanted = revision_name(drafted) if drafted else "none", (expected or "none").lower()
    if wanted not in (ANY_REVISION, actual):
        state = f"has a draft at the revision {actual}" if drafted else "has no draft"
        raise ConflictError(f"{object_id!r} {state}, but the expected revision was {wanted}")


class NextVersion:
    """With no `write`, everything is worked out and nothing is written."""

    def __init__(
        self,
        root: Root,
        path: str,
        committed: Inventory,
        draft: Draft | None,
        write: Write | None,
        pipeline: Pipeline,
        verify: bool | None,
        is_draft: bool = False,
        seen: Backend | None = None,
    ) -> None:
        """If it `is_draft`, it is the next revision of `draft`, or the first of a new one."""
        self.root = root
        self.backend = root.backend
        self._pipeline = pipeline
        self._committed = committed
        self._revision = (draft.revision if draft else 0) + 1 if is_draft else 0
        self.base = base = draft.inventory if draft else committed
        self.path = path
        self.before = base.state(base.head)
        self.write = write
        self.has_met_damage = False
        seen = seen or (write and write.seen) or root.backend
        self._reuse = Reuse(seen, path, base, pipeline, verify)
        self.copier = Copier(write.stage if write else None, base, pipeline, self._reuse)
        if is_draft:
            # Every draft counts from r1, and no late request or reader may meet another's file.
            folder = f"r{self._revision}/{os.urandom(4).hex()}"
            self.copier.folder = f"{DRAFT_FOLDER}/{base.content_directory}/{folder}/"

    @cached_property
    def record(self) -> Record:
        """The removal record. It is read after `base`, so that it lacks no earlier removal."""
        early = self.write.record if self.write else None
        return early or read_record(self.root.backend, self.base.id)

    def head_tree(self, *, whole: bool = False) -> VersionTree:
        """The head's files. The file of facts is among them only if `whole`."""
        tree = VersionTree(Content(self.root, self.path, self.base), self.before)
        return tree if whole else tree.without_facts()

    def _look_at_reused(self, state: State) -> tuple[dict[str, str], list[Finding]]:
        """The damaged content that the source can heal, and findings for all that is damaged."""
        reuse, stored = self._reuse, self.base.content
        in_head = set(self.before.values())
        damaged = reuse.damaged(stored.keys() & state.values(), in_head) if stored else {}
        if not damaged:
            return {}, []
        self.has_met_damage = True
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
        if brought_back := [path for path in paths if state[path] not in in_head]:
            raise CorruptObjectError(
                f"corrupt object: the stored {', '.join(map(repr, brought_back[:10]))} of "
                f"{self.base.id!r} is lost or damaged, so it was not brought back; {advice}"
            )
        message = f"its stored copy is lost or damaged; {advice}"
        return curable, findings + [Finding(DAMAGED_CONTENT, "warning", message, p) for p in paths]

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
        version = self._version_name() if changed else base.head
        curable, damage = self._look_at_reused(state)
        findings = [*findings, *damage, *cautions.about_headers(self.before, state)]
        findings += cautions.about_unread(copier.unread)
        findings += () if base.head else cautions.about_new_id(base.id, self.root.has)
        findings += cautions.about_growth(base) if changed and not self._revision else ()
        if strict and (doubts := urgent(findings)):
            raise RefusedError(f"nothing was stored in {base.id!r}, with --strict", findings=doubts)
        if curable and self.write and self.write.in_place:  # only new objects join a group
            copier.heal(self.write.in_place, curable)
        copier.drop_spares()
        undeletable = (
            self.write.stage.clear_unused(copier.sizes, base.algorithm) if self.write else {}
        )
        if self._revision:
            undeletable = {}  # a draft lists no leftovers; its commit deals with them
        drafted = None if base is self._committed else base
        if changed and self._revision and self.write and self.write.revising:
            drafted = self._revise(self.write.revising, state, block, fixity)
        elif self.write and (changed or undeletable):
            changed, version = (
                True,
                self._write(self.write, state, block, fixity, spec, undeletable),
            )
        if undeletable:
            message = (
                f"the storage denies deleting {count(len(undeletable), 'file')} of an unfinished "
                f"write, so {base.next_version} lists them, which keeps the object valid"
            )
            findings.append(Finding("undeletable", "warning", message))
        new_files = len(copier.new_content)
        if self.write:  # In a large object, the list of changes needs the room.
            copier.forget_new_content()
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
            deduplicated=counts["added"] + counts["modified"] - new_files,
            changes=tuple(changes),
            kinds=tuple(kinds),
            findings=tuple(findings),
            healed=len(curable),
            verified=self._reuse.has_read_all and not copier.unread,
            bytes_needed=copier.bytes_written,
            draft=bool(self._revision) and (changed or base is not self._committed),
            revision=revision_name(drafted) if drafted else None,
        )

    def _version_name(self) -> str:
        is_new_with_draft = self._revision and not self._committed.head
        return "v2" if is_new_with_draft else self._committed.next_version

    def _revise(
        self, write: Revising, state: State, block: Mapping[str, Any], fixity: Collection[str]
    ) -> Inventory:
        base, copier, committed = self.base, self.copier, self._committed
        if not base.head:  # OCFL has no object without a version
            # A writer knows its commit by the inventory, so that of another draft must differ.
            message = f"{_FIRST_MESSAGE} ({os.urandom(6).hex()})"
            committed = base.with_version({**block, "message": message}, {}, {}, {})
        content = base.content_added_in(DRAFT_FOLDER)
        content |= {place: digest for digest, place in copier.new_content.items()}
        values = {place: dict(digests) for place, digests in base.fixity_by_place.items()}
        for algorithm, new in self._fixity(fixity).items():
            for place, value in new.items():
                values.setdefault(place, {}).setdefault(algorithm, value)
        inventory = committed.with_draft(block, state, content, values).made_unique()
        limits.INVENTORY_BYTES.check(len(inventory.text), f"the inventory of {base.id!r}")
        if base.head:
            revise(write, inventory, self._revision, copier.sizes)
        else:
            note_return(self.record, [committed])
            create_with_draft(write, committed, inventory, copier.sizes)
        return inventory

    def _write(
        self,
        write: Write,
        state: State,
        block: Mapping[str, Any],
        fixity: Collection[str],
        spec: str | None,
        undeletable: Mapping[str, tuple[str, int]],
    ) -> str:
        """Returns the new head. `undeletable` has staged files that are unused, but must stay."""
        base, copier = self.base, self.copier
        more = {place: digest for place, (digest, _) in undeletable.items()}
        # OCFL allows no content that is in no version, so that takes a version of its own.
        strangers = {
            f"{_LEFTOVERS}-{digest[:16]}": digest
            for digest in more.values()
            if digest not in base.content and digest not in copier.new_content
        }
        listed = state | strangers if strangers else state
        inventory = base.with_version(
            block, listed, copier.new_content, self._fixity(fixity), spec, more
        )
        # What we could not read back must not be written.
        limits.INVENTORY_BYTES.check(len(inventory.text), f"the inventory of {base.id!r}")
        sizes = {place: size for place, (_, size) in undeletable.items()}
        note_return(self.record, [inventory])
        write.commit(inventory, copier.sizes | sizes if sizes else copier.sizes)
        if not strangers:
            return inventory.head
        with begin(root := self.root, base.id) as again:
            check_head(head := again.base or base, inventory.head)
            clean = NextVersion(root, again.path, head, None, again, self._pipeline, None)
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
