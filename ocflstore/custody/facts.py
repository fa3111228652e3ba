"""Taking erased names out of what `--preserve` has kept in each version."""

from collections import defaultdict
from collections.abc import Set

from ..model.digests import digest_of
from ..model.errors import RefusedError
from ..model.file_facts import FACTS_FILE, Facts, encode_facts, fitting
from ..model.findings import Finding
from ..model.inventory import Inventory
from ..model.paths import ancestors
from ..root.version_tree import Content, VersionTree


class StoredFacts:
    """A version's facts are read anew at each use, since those of all versions can be large."""

    def __init__(self, content: Content) -> None:
        self._content = content
        self._inventory = content.inventory

    def _of(self, version: str) -> tuple[dict[str, Facts] | None, list[Finding]]:
        return VersionTree(self._content, self._inventory.state(version)).read_facts()

    def others(self) -> dict[str, list[str]]:
        """The versions that have each link and folder."""
        found: dict[str, list[str]] = defaultdict(list)
        for version in self._inventory.versions:
            for path, facts in (self._of(version)[0] or {}).items():
                if path and facts.kind != "file":
                    found[path].append(version)
        return dict(found)

    def cleaned(self, head: Inventory, wanted: Set[str]) -> tuple[Inventory, dict[str, bytes], int]:
        """The erased history with its new files by digest, and how many versions stay the same."""
        digests: dict[str, str | None] = {}
        made: dict[str, bytes] = {}
        first = len(head.versions)
        for number, version in enumerate(head.versions):
            if FACTS_FILE not in (state := head.state(version)):
                continue
            facts, faults = self._of(version)
            if facts is None:
                raise RefusedError(
                    f"{faults[0].message}. It may name what is erased, so 'repair' or 'thaw' the "
                    f"object, or erase {FACTS_FILE} too"
                )
            staying = {p: f for p, f in facts.items() if wanted.isdisjoint((p, *ancestors(p)))}
            kept, digests[version] = fitting(staying, state.keys()), state[FACTS_FILE]
            if kept != facts or faults:
                data, first = encode_facts(kept), min(first, number)
                digests[version] = digest = digest_of(head.algorithm, data)
                made[digest] = data
        return head.with_file(FACTS_FILE, digests) if made else head, made, first
