"""A version in the making: its state, its staged content, and its commit."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..model import limits
from ..model.changes import compare
from ..model.errors import ConflictError, ObjectNotFoundError, UsageError
from ..model.findings import Finding
from ..model.inventory import Inventory, State
from ..model.versions import requested_number
from ..transfer.pipeline import Pipeline
from .begin import begin
from .content import ContentStager
from .results import PutResult
from .root import Root
from .transaction import Transaction
from .version_tree import Content, VersionTree


def check_head(base: Inventory, expected: str | int | None) -> None:
    if expected is None or (str(expected).lower() == "head" and base.head):
        return
    number = 0 if str(expected).lower() == "none" else requested_number(expected)
    if number != len(base.versions):
        actual = f"is at {base.head}" if base.head else "does not exist"
        raise ConflictError(f"{base.id!r} {actual}, but the expected head was {expected}")


class Draft:
    def __init__(
        self, base: Inventory, path: str, transaction: Transaction | None, pipeline: Pipeline
    ) -> None:
        self.base = base
        self.path = path
        self.before = base.state(base.head)
        self.transaction = transaction
        self.content = ContentStager(transaction, base, pipeline)

    def head_tree(self, root: Root) -> VersionTree:
        return VersionTree(Content(root, self.path, self.base), self.before)

    def commit(
        self,
        state: State,
        block: Mapping[str, Any],
        *,
        fixity: Collection[str] = (),
        findings: Iterable[Finding] = (),
        kinds: Iterable[str] = (),
        spec: str | None = None,
    ) -> PutResult:
        """Commit `state` if it is new. Computed digests of `fixity` algorithms are recorded."""
        base, content = self.base, self.content
        changed = state != self.before or not base.head or spec is not None
        version = base.next_version if changed else base.head
        if changed and self.transaction:
            inventory = base.with_version(
                block, state, content.new_content, self._fixity(fixity), spec
            )
            # What we could not read back must not be written.
            limits.INVENTORY_BYTES.check(len(inventory.data), f"the inventory of {base.id!r}")
            self.transaction.commit(inventory, content.new_content.values())
        changes = compare(self.before, state, renames=False)
        counts = Counter(change.change for change in changes)
        return PutResult(
            id=base.id,
            version=version,
            changed=changed,
            added=counts["added"],
            modified=counts["modified"],
            removed=counts["removed"],
            bytes_written=content.bytes_written if self.transaction else 0,
            deduplicated=counts["added"] + counts["modified"] - len(content.new_content),
            changes=tuple(changes),
            kinds=tuple(kinds),
            findings=tuple(findings),
        )

    def _fixity(self, algorithms: Collection[str]) -> dict[str, dict[str, str]]:
        content = self.content
        fixity: dict[str, dict[str, str]] = {}
        for path, digests in content.extra_digests.items():
            digest = content.state[path]
            place = content.new_content.get(digest) or self.base.content[digest]
            for algorithm, value in digests.items():
                if algorithm in algorithms and algorithm != self.base.algorithm:
                    fixity.setdefault(algorithm, {})[place] = value
        return fixity


@contextmanager
def drafting(
    root: Root,
    object_id: str,
    pipeline: Pipeline,
    *,
    algorithm: str = "sha512",
    expect_head: str | int | None = None,
    create: bool = True,
    dry_run: bool = False,
) -> Iterator[Draft]:
    """Nothing of the draft stays in the root unless it is committed within the block."""
    if isinstance(expect_head, bool):
        raise UsageError("expect_head is a version or 'none'")
    blank = Inventory.blank(object_id, root.spec, algorithm)
    if dry_run:
        try:
            path, base = root.read(object_id)
        except ObjectNotFoundError:
            path, base = root.place_for(object_id), blank
        check_head(base, expect_head)
        yield Draft(base, path, None, pipeline)
        return
    with begin(root, object_id, create=create) as transaction:
        base = transaction.base or blank
        check_head(base, expect_head)
        yield Draft(base, transaction.path, transaction, pipeline)
