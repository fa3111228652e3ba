"""The facts' file of a put's new version: from the source, from the head, or from both."""

from collections.abc import Collection

from ..model import limits
from ..model.errors import RefusedError
from ..model.file_facts import FACTS_FILE, Facts, FactsByPath, encode_facts, fitting
from ..model.findings import Finding
from ..model.inventory import State
from ..model.paths import folders_of, join
from .next_version import NextVersion


def store_facts(version: NextVersion, facts: FactsByPath, files: Collection[str]) -> State:
    """Stage the file, and give its part of the state. There is none if it would say nothing."""
    if not (kept := fitting(facts, files)):
        return {}
    data = encode_facts(kept)
    limits.METADATA_BYTES.check(len(data), FACTS_FILE)
    return {FACTS_FILE: version.copier.add(FACTS_FILE, data)}


def with_facts(
    version: NextVersion, kept: State, given: FactsByPath, prefix: str
) -> tuple[State, list[Finding]]:
    """The whole new state, once the source is copied. `kept` is what a merge keeps of the head."""
    copied = dict(version.copier.state)
    state = kept | copied
    new: dict[str, Facts] = (
        {join(prefix, p): each for p, each in given.items()} if prefix else dict(given)
    )
    if FACTS_FILE in copied or not (new or FACTS_FILE in version.before):
        return state, []
    if not kept and not new:
        message = "the head's dates, modes and links are not in this version; --preserve keeps them"
        return state, [Finding("not-preserved", "warning", message)]
    old, findings = version.head_tree(whole=True).read_facts() if kept else (None, [])
    if old is None and FACTS_FILE in kept and not new:
        return state, findings
    for path in (path for path, each in new.items() if each.kind == "link"):
        state.pop(path, None)  # it takes a file's place
    _refuse_clashes(new, state.keys() if kept else ())
    same = {p: each for p, each in (old or {}).items() if copied.get(p, kept.get(p)) == kept.get(p)}
    state.pop(FACTS_FILE, None)
    return state | store_facts(version, same | new, state.keys()), findings


def _refuse_clashes(new: FactsByPath, files: Collection[str]) -> None:
    folders = folders_of(files)
    for path, each in new.items() if files else ():
        if (each.kind == "link" and path in folders) or (each.kind == "folder" and path in files):
            raise RefusedError(f"{path!r} is a {each.kind} in the source, but not in the object")
