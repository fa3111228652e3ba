"""The facts' file of a put's new version: from the source, from the head, or from both."""

from collections.abc import Collection

from ..model import limits
from ..model.errors import RefusedError
from ..model.file_facts import FACTS_FILE, Facts, FactsByPath, encode_facts, fitting
from ..model.findings import Finding
from ..model.inventory import State
from ..model.paths import folders_of, join, parent
from .next_version import NextVersion

LEFT_BEHIND = Finding(
    "not-preserved", "warning", "the head's dates, modes and links do not follow this change"
)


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
    if not (kept or given or FACTS_FILE in version.before):
        return version.copier.state, []
    copied = dict(version.copier.state)
    state = kept | copied
    new = {join(prefix, path): each for path, each in given.items()} if prefix else dict(given)
    if kept.get(FACTS_FILE) not in (None, state.get(FACTS_FILE)):
        raise RefusedError(
            f"the source's {FACTS_FILE} would replace the head's dates, modes and links; "
            "leave it out with --exclude, or use --preserve"
        )
    if FACTS_FILE in copied or not (new or FACTS_FILE in version.before):
        return state, []
    if not kept and not new:
        message = "the head's dates, modes and links are not in this version; --preserve keeps them"
        return state, [Finding("not-preserved", "warning", message)]
    old, findings = version.head_tree(whole=True).read_facts() if kept else (None, [])
    if old is None and FACTS_FILE in kept and not new:
        return state, [*findings, LEFT_BEHIND]
    for path in (path for path, each in new.items() if each.kind == "link"):
        state.pop(path, None)  # The link takes the place of the head's file.
    old = old or {}
    if kept:
        _refuse_clashes(new, state.keys())
        _refuse_clashes(old, state.keys())
        _refuse_mistaken_names(old, new, kept.keys())
    state.pop(FACTS_FILE, None)
    return state | store_facts(
        version, _still_true(old, kept, copied) | new, state.keys()
    ), findings


def _still_true(old: FactsByPath, kept: State, copied: State) -> dict[str, Facts]:
    """The head's facts after a merge. A file with new bytes keeps only its raw name."""
    facts = dict(old)
    for path, each in old.items():
        if path in copied and copied[path] != kept.get(path):
            facts[path] = Facts("file", raw_name=each.raw_name)
    return {path: each for path, each in facts.items() if each != Facts("file")}


def _refuse_clashes(new: FactsByPath, files: Collection[str]) -> None:
    folders = folders_of(files)
    for path, each in new.items():
        if (each.kind == "link" and path in folders) or (each.kind == "folder" and path in files):
            raise RefusedError(
                f"{path!r} is a {each.kind} in only one of the source and the object"
            )


def _refuse_mistaken_names(old: FactsByPath, new: FactsByPath, files: Collection[str]) -> None:
    """The source's stand-ins for raw names were chosen blindly, and may clash with the head's."""
    present = folders_of(files).union(files, old)
    stand_ins = {(parent(path), each.raw_name): path for path, each in old.items() if each.raw_name}
    for path, each in new.items():
        was = old[path].raw_name if path in old else None
        is_elsewhere = stand_ins.get((parent(path), each.raw_name or ""), path) != path
        if is_elsewhere or (path in present and was != each.raw_name):
            raise RefusedError(
                f"{path!r} stands for different names in the source and in the object; "
                "'mv' the object's out of the way, or put the whole disk without --merge"
            )
