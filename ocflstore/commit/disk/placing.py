"""Renaming an object's folder into the hierarchy, beside neighbours that come and go.

Both functions raise `PreconditionError` if other objects or files are in or above the place.
"""

from ...backends.base import RenamingBackend
from ...model.errors import MissingFileError, PreconditionError
from ...model.inventory import INVENTORY, OBJECT_DECLARATION, SPECS
from ...model.paths import ancestors, join, parent


def rename_with_folders(backend: RenamingBackend, staged_root: str, path: str) -> None:
    """The folders above the object are staged too. Rename the topmost that the root lacks."""
    chain = [path, *ancestors(path)][::-1]
    depth = 0
    while True:
        try:
            backend.rename(join(staged_root, chain[depth]), chain[depth])
            return
        except MissingFileError:
            if depth == 0 or not backend.stat(join(staged_root, path)):
                raise
            depth = 0  # a purge has just pruned the folder above
        except PreconditionError:
            if chain[depth] == path or not _can_hold_objects(backend, chain[depth]):
                raise
            depth += 1


def _can_hold_objects(backend: RenamingBackend, folder: str) -> bool:
    entry = backend.stat(folder)
    if (entry is not None and entry.kind != "folder") or backend.misfit(folder):
        return False
    names = (INVENTORY, *(OBJECT_DECLARATION + spec for spec in SPECS))
    return not any(backend.stat(join(folder, name)) for name in names)


def rename_into(backend: RenamingBackend, source: str, target: str, checked: set[str]) -> None:
    """Make the folders above `target` as needed. Those in `checked` are known to be no objects."""
    while True:
        if problem := backend.refusal(target) or backend.misfit(target):
            raise PreconditionError(problem)
        for folder in [each for each in ancestors(target) if each not in checked][::-1]:
            if not backend.make_new_folder(folder) and backend.stat(f"{folder}/{INVENTORY}"):
                raise PreconditionError(f"{backend.describe(folder)} is an object")
            checked.add(folder)
        try:
            backend.rename(source, target)
            return
        except MissingFileError:  # also when a neighbour has just pruned the folder above
            if not parent(target) or not backend.stat(source):
                raise
            backend.make_folders(parent(target))
