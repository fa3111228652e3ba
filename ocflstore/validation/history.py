"""The rules that tie a version's own inventory to the root inventory."""

from .inventory import Reading
from .report import Report


def check_against_root(earlier: Reading, version: str, root: Reading, report: Report) -> None:
    """Report where the inventory of `version` contradicts the root inventory.

    If that one is unusable, `root` is the inventory of a later version.
    """
    path = earlier.path
    if earlier.id and root.id and earlier.id != root.id:
        report.add("E037 E110", f"the id is {earlier.id!r}, but {root.id!r} in {root.path}", path)
    if earlier.head and earlier.head != version:
        report.add("E040", f"the head is {earlier.head!r} in the folder of {version}", path)
    has_versions = bool(earlier.blocks)
    if has_versions and root.blocks and earlier.content_directory != root.content_directory:
        report.add(
            "E019 E020",
            f"the contentDirectory is {earlier.content_directory!r} here, "
            f"but {root.content_directory!r} in {root.path}",
            path,
        )
    elif has_versions and root.states_content_directory and not earlier.states_content_directory:
        report.add("E019", f"the contentDirectory is set in {root.path}, but not here", path)
    for name, block in earlier.blocks.items():
        current = root.blocks.get(name)
        # The reader hands out the very same block where two inventories have equal ones.
        if current is None or (block is current and earlier.algorithm == root.algorithm):
            continue
        if name in earlier.states and name in root.states and not _same_state(earlier, root, name):
            report.add("E066", f"the state of {name} differs from that in {root.path}", path)
        for key in ("created", "message", "user"):
            if block.get(key) != current.get(key):
                report.add("W011", f"the {key} of {name} differs from that in {root.path}", path)


def _same_state(earlier: Reading, root: Reading, name: str) -> bool:
    if earlier.algorithm == root.algorithm:
        return earlier.states[name] is root.states[name] or (
            _digests(earlier, name) == _digests(root, name)
        )
    # With different algorithms, only the content paths can show that the bytes are the same.
    # A digest that the manifest lacks has none, and is reported by another rule.
    before, after = _content(earlier, name), _content(root, name)
    return before.keys() == after.keys() and all(
        before[path] & after[path] for path in before if before[path] and after[path]
    )


def _digests(reading: Reading, name: str) -> dict[str, str]:
    return {
        path: digest.lower() for digest, paths in reading.states[name].items() for path in paths
    }


def _content(reading: Reading, name: str) -> dict[str, set[str]]:
    manifest = reading.manifest or {}
    return {
        path: set(manifest.get(digest, ()))
        for digest, paths in reading.states[name].items()
        for path in paths
    }
