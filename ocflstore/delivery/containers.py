"""An E-ARK package as containers: in parts under a size, or as its difference from a version."""

from ..model.display import count, size
from ..model.errors import RefusedError
from ..model.findings import Finding
from ..model.paths import join
from ..packages.eark.differences import let_go
from ..packages.eark.marks import root_mets
from ..transfer.packing import ENDING_BYTES, room_needed
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import Tree, View, overlay, subset
from .export import Deliverable


def difference(
    old: Tree, new: Tree, algorithm: str, pipeline: Pipeline
) -> tuple[Tree, list[Finding]]:
    """The files that `put --merge --prune` needs to make `new` of `old`."""
    alike = {p: (algorithm,) for p, amount in new.files.items() if old.files.get(p, -1) == amount}
    was, now = (pipeline.digest_tree(tree, alike) for tree in (old, new))
    carried = {p for p in new.files if p not in alike or was[p][algorithm] != now[p][algorithm]}
    if mets := root_mets(new):
        carried.add(mets)
    # A file that METS has stopped listing stays only if it is carried.
    going = let_go(old, overlay(old, subset(new, carried)), carried)
    carried |= going & new.files.keys()
    removed = old.files.keys() - new.files.keys()
    if stuck := sorted(removed - going):
        raise RefusedError(
            f"a differential container cannot remove {stuck[0]!r}, because it removes only what "
            "METS has stopped listing; deliver the whole version"
        )
    if not removed:
        return subset(new, carried), []
    message = f"this removes {count(len(removed), 'file')}; put it with --merge --unpack --prune"
    return subset(new, carried), [Finding("needs-prune", "warning", message)]


def parts(whole: Deliverable, most: int, form: str) -> list[Deliverable]:
    """The root METS goes into the first part. The rest keep the order that is cheapest to read."""
    tree, top, first = whole.tree, whole.top_folder, root_mets(whole.tree)
    room = most - ENDING_BYTES - room_needed(top, 0, form)
    groups: list[list[str]] = [[]]
    used = 0
    for path in [*sorted(tree.files, key=lambda path: path != first), *whole.folders]:
        needed = room_needed(join(top, path), tree.files.get(path) or 0, form)
        if needed > room:
            raise RefusedError(
                f"{path!r} does not fit into a part of {size(most)}, and a file is never cut; "
                f"it needs --split {most - room + needed}"
            )
        if (used := used + needed) > room:
            groups.append([])
            used = needed
        groups[-1].append(path)
    return [
        whole._replace(
            tree=View({path: (tree, path) for path in paths if path in tree.files}),
            folders=[path for path in paths if path not in tree.files],
        )
        for paths in groups
    ]
