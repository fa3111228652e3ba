"""Which of a version's files, folders and links a `get` delivers, and under which names."""

from collections.abc import Collection, Iterable
from typing import NamedTuple
from unicodedata import normalize

from ..model.errors import PathNotFoundError
from ..model.file_facts import FACTS_FILE, Facts, FactsByPath, true_paths
from ..model.findings import Finding
from ..model.paths import as_list, folders_of, matcher, respelled, stored_spelling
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
        """Under the names that they had in their source."""
        state = self.tree.state
        true = true_paths(self.facts, state.keys() | self.facts.keys())
        tree = VersionTree(self.tree.content, {true.get(p, p): d for p, d in state.items()})
        facts = {true.get(path, path): each for path, each in self.facts.items()}
        for folder in folders_of(facts).difference(facts):  # a link may lie in one with no line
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


def on_disks(facts: FactsByPath) -> tuple[FactsByPath, list[Finding]]:
    """Without links and folders that no disk can hold, which must not cost the files."""

    def is_too_long(path: str) -> bool:
        raw = path.encode(errors="replace")
        return len(raw) > _MOST_PATH_BYTES or max(map(len, raw.split(b"/"))) > _MOST_NAME_BYTES

    lost = {path for path, each in facts.items() if each.kind != "file" and is_too_long(path)}
    message = "this path is too long for a disk; --format tar takes it"
    findings = [Finding("not-restored", "warning", message, path) for path in sorted(lost)]
    return {path: each for path, each in facts.items() if path not in lost}, findings


def select(
    tree: VersionTree,
    facts: FactsByPath,
    paths: Iterable[str],
    exclude: Iterable[str],
    version: str,
) -> Selection:
    patterns, unwanted = as_list(paths), as_list(exclude)
    if not patterns and not unwanted:
        return Selection(tree, facts, [])
    names = {*tree.state, *filter(None, facts)}
    chosen = [_spelled(pattern, names, tree, version) for pattern in patterns]
    notes = [respelled(new) for old, new in zip(patterns, chosen, strict=True) if old != new]
    forms = {normalize(form, pattern) for pattern in unwanted for form in ("NFC", "NFD")}
    is_wanted, is_unwanted = matcher(chosen), matcher(forms.union(unwanted), anywhere=True)
    kept = {name for name in names if (not chosen or is_wanted(name)) and not is_unwanted(name)}
    state = {path: digest for path, digest in tree.state.items() if path in kept}
    kept |= {"", *folders_of(kept)}
    facts = {path: each for path, each in facts.items() if path in kept}
    return Selection(VersionTree(tree.content, state), facts, notes)


def _spelled(pattern: str, names: Collection[str], tree: VersionTree, version: str) -> str:
    name = pattern.removeprefix("./").rstrip("/")
    forms = [pattern, stored_spelling(name, names)]
    if any(sign in name for sign in "*?["):
        forms += [normalize(form, pattern) for form in ("NFC", "NFD")]
    for form in forms:
        if any(map(matcher([form]), names)):
            return form
    object_id = tree.content.inventory.id
    raise PathNotFoundError(f"nothing in {version} of {object_id!r} matches {pattern!r}")
