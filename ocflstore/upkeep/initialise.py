"""Making a storage root."""

from ocflstore_layouts import Layout

from ..backends.base import Backend
from ..commit.begin import changing_root
from ..journal.marker import new_marker
from ..model import limits
from ..model.errors import ConflictError, PreconditionError
from ..model.inventory import (
    JOURNAL_MARKER,
    LAYOUT_FILE,
    ROOT_DECLARATION,
    WORK_FOLDER,
    declaration_text,
)
from ..model.paths import is_within
from ..root.layout_file import declaration, side_files
from ..root.root import declared_specs


def initialise(backend: Backend, layout: Layout, spec: str, exist_ok: bool, journal: bool) -> None:
    """The declaration comes last, so an interrupted run leaves no root and can be repeated."""
    name = ROOT_DECLARATION + spec
    files = {LAYOUT_FILE: declaration(layout), **side_files(layout), name: declaration_text(name)}

    def exists() -> bool:
        found = bool(declared_specs(backend))
        if found and not exist_ok:
            raise ConflictError(f"there is already an OCFL storage root at {backend.location}")
        return found

    if exists():
        return
    if disk := backend.renaming:
        try:
            disk.make_folders("")
        except PreconditionError:
            raise ConflictError(f"{backend.location} is not a folder") from None
        disk.share_like_top()
    # Another process may be making the same root, and storing objects in it already.
    if (obstacle := _obstacle(backend, files)) and not exists():
        advice = (
            "; if it has lost its declaration, use 'recover'" if backend.stat(LAYOUT_FILE) else ""
        )
        raise ConflictError(
            f"cannot make a root at {backend.location}: it already holds {obstacle}{advice}"
        )
    with changing_root(backend) as transaction:
        if not exists():
            if journal:
                transaction.write_file(JOURNAL_MARKER, new_marker())
            elif backend.stat(JOURNAL_MARKER):  # an interrupted run has left it
                transaction.remove_files([JOURNAL_MARKER])
            for path, data in files.items():
                transaction.write_file(path, data)


def _obstacle(backend: Backend, files: dict[str, bytes]) -> str | None:
    for top in backend.entries(""):
        if top.path in ("lost+found", JOURNAL_MARKER):
            continue
        paths = [top.path]
        if top.path == "extensions" or (top.kind == "folder" and not backend.has_folders):
            below = backend.walk(top.path)
            paths = (f"{top.path}/{e.path}" for e in below if e.kind != "folder")  # type: ignore[assignment]
        for path in paths:
            if not is_within(path, WORK_FOLDER) and (
                path not in files or backend.read(path, limits.METADATA_BYTES) != files[path]
            ):
                return path
    return None
