"""Which of a version's files, folders and links a `get` delivers, and under which names."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from ..model.errors import PathNotFoundError
from ..model.file_facts import FACTS_FILE, Facts, FactsByPath, true_paths
from ..model.findings import Finding
from ..model.near_misses import near_misses
from ..model.paths import folders_of, respelled, stored_spelling
from ..model.patterns import Patterns
from ..model.portable import portable_paths
from ..root.version_tree import VersionTree

_MOST_NAME_BYTES, _MOST_PATH_BYTES = 255, 3072
NO_FACTS_IN_PACKAGE = Finding(
    "not-restored",
    "warning",
    "a package comes without its preserved dates, modes and links; leave out --as",
    FACTS_FILE,
)


class Selection(NamedTuple):
    tree: VersionTree
    facts: FactsByPath
    notes: list[Finding]

    def restored(self) -> "Selection":
        """The same files, under the names that they had in their source."""
        if not self.facts:
            return self
        state = self.tree.state
        true = true_paths(self.facts, state.keys() | self.facts.keys())
        tree = VersionTree(self.tree.content, {true.get(p, p): d for p, d in state.items()})
        facts = {true.get(path, path): each for path, each in self.facts.items()}
        for folder in folders_of(facts).difference(facts):  # a link's folder may have no facts
            facts[folder] = Facts("folder")
        return Selection(tree if true else self.tree, facts, self.notes)

    def under_safe_names(self) -> "Selection":
        state = self.tree.state
        new = portable_paths({*state, *filter(None, self.facts)})
        tree = VersionTree(self.tree.content, {new.get(p, p): d for p, d in state.items()})
        notes = [
            Finding("name-changed", "warning", f"it is delivered as {new[path]!r}", path)
            for path in sorted(new)
            if path in state or path in self.facts
        ]
        facts = {new.get(path, path): each for path, each in self.facts.items()}
        return Selection(tree, facts, self.notes + notes)

    def without_overlong_paths(self) -> "Selection":
        """Leave out links and folders that no disk can hold, so that the files still arrive."""
        lost = {p for p, each in self.facts.items() if each.kind != "file" and _is_too_long(p)}
        message = "this path is too long for a disk; --format tar takes it"
        notes = [Finding("not-restored", "warning", message, path) for path in sorted(lost)]
        facts = {path: each for path, each in self.facts.items() if path not in lost}
        return Selection(self.tree, facts, self.notes + notes)


def _is_too_long(path: str) -> bool:
    raw = path.encode(errors="replace")
    return len(raw) > _MOST_PATH_BYTES or max(map(len, raw.split(b"/"))) > _MOST_NAME_BYTES


def select(
    tree: VersionTree,
    facts: FactsByPath,
    paths: Iterable[str],
    exclude: Iterable[str],
    version: str,
) -> Selection:
    wanted, unwanted = Patterns(paths, anywhere=False), Patterns(exclude)
    if not wanted and not unwanted:
        return Selection(tree, facts, [])
    names = {*tree.state, *filter(None, facts)}
    kept = wanted.matching(names) if wanted else set(names)
    # A pattern may match only inside a folder that another has matched already.
    for text in wanted.unmatched:
        if not Patterns([text], anywhere=False).matching(kept):
            object_id = tree.content.inventory.id
            raise PathNotFoundError(f"nothing in {version} of {object_id!r} matches {text!r}")
    kept -= unwanted.matching(names)
    notes = [*_in_another_form(wanted.texts, names), *near_misses(unwanted, kept).values()]
    state = {path: digest for path, digest in tree.state.items() if path in kept}
    kept |= {"", *folders_of(kept)}
    facts = {path: each for path, each in facts.items() if path in kept}
    return Selection(VersionTree(tree.content, state), facts, notes)


def _in_another_form(patterns: list[str], names: Collection[str]) -> Iterator[Finding]:
    for pattern in (pattern for pattern in patterns if not pattern.isascii()):
        typed = pattern.removeprefix("./").rstrip("/")
        words = [word for word in re.split(r"[/\\*?]|\[.*?\]", typed) if not word.isascii()]
        matched = Patterns([pattern], anywhere=False).matching(names)
        if not any(all(word in name for word in words) for name in matched):
            yield respelled(stored_spelling(typed, names))
