"""Gathering all that stands in a put's way, so that a dry run can name everything at once."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..backends.base import Backend
from ..model.display import size
from ..model.errors import NoSpaceError, OcflStoreError, Problems, RefusedError
from ..model.findings import Finding
from ..model.paths import is_utf8, shown
from ..transfer.trees.sources import OpenSource
from ..transfer.trees.tree import View


def storable(source: OpenSource, allow_empty: bool, problems: Problems) -> OpenSource:
    """The source without the files whose names OCFL cannot hold. Those go into `problems`."""
    tree = source.tree
    if source.is_empty and not allow_empty and not problems.errors:
        message = f"the source {source.label} is empty, or all is excluded"
        advice = "--allow-empty stores that, and so does allow_empty=True"
        problems.add("empty", None, RefusedError(f"{message}; {advice}"))
    if is_utf8("".join(tree.files)):
        return source
    for path in (path for path in tree.files if not is_utf8(path)):
        message = f"the name {shown(path)} is not valid UTF-8; rename it, or use --preserve"
        problems.add("name-encoding", path, RefusedError(message))
    rest = View({p: (tree, p) for p in tree.files if is_utf8(p)}, tree.name, tree.empty_folders)
    return source._replace(tree=rest, is_file=False)


@contextmanager
def gathered(problems: Problems | None) -> Iterator[None]:
    try:
        yield
    except RefusedError as error:
        if problems is None:
            raise
        problems.add(error.code, None, error)


def raise_with_gathered_problems(
    problems: Problems, kind: object, error: BaseException | None, traceback: object
) -> None:
    """If a dry run cannot go on, what it has found so far is not lost."""
    if (
        isinstance(error, OcflStoreError)
        and problems.errors
        and error.__cause__ is not problems.errors[0]
    ):
        problems.add(error.code, None, error)
        problems.raise_any()


def check_room(backend: Backend, needed: int, problems: Problems) -> int | None:
    """The last check, which raises all the problems. Returns the free space, if that is known."""
    free = None
    with suppress(OSError):
        free = shutil.disk_usage(backend.on_disk).free if backend.on_disk else None
    message = f"it needs {size(needed)}"
    if free is not None:
        message += f", and {size(free)} are free"
    if free is not None and needed > free:
        advice = "make room, or leave files out with --exclude"
        problems.add("no-space", None, NoSpaceError(f"{message}; {advice}"))
        problems.raise_any()
    problems.raise_any([Finding("space", "note", message)])
    return free
