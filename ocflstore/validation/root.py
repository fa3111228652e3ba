"""The rules for a storage root's own files."""

from ocflstore_layouts import Pairtree

from ..backends.base import Backend
from ..model import limits
from ..model.errors import LimitError, UnreadableError
from ..model.inventory import LAYOUT_FILE, PURGED_FOLDER, UPLOADS_FOLDER, WORK_FOLDER
from ..model.jsontext import parse_json
from .declaration import ROOT_RULES, check_declaration
from .report import REGISTERED_EXTENSIONS, UNREADABLE, Report


def check_root_files(backend: Backend, report: Report) -> str | None:
    """Check everything but the hierarchy and its objects; return the declared OCFL version."""
    others = [entry for entry in backend.entries("") if entry.kind != "folder"]
    files = [entry for entry in others if entry.kind == "file"]
    spec = check_declaration(backend, "", files, ROOT_RULES, report)
    for entry in others:
        if entry.kind == "link":
            report.add("E090", "this is a symbolic link", entry.path)
    if backend.has_folders and backend.stat(PURGED_FOLDER):
        report.add("E088", "this is left from a purge, which 'recover' finishes", PURGED_FOLDER)
    _check_layout_file(backend, report)
    _check_extensions(backend, report)
    return spec


def _check_layout_file(backend: Backend, report: Report) -> None:
    try:
        data = backend.read_if_present(LAYOUT_FILE, limits.METADATA_BYTES)
    except UnreadableError as error:
        report.add("E070", f"{UNREADABLE}: {error}", LAYOUT_FILE)
        return
    if data is None:
        return
    try:
        document = parse_json(data, LAYOUT_FILE)
    except (ValueError, LimitError) as error:
        report.add("E070", f"this is not JSON in UTF-8: {error}", LAYOUT_FILE)
        return
    fields = document if isinstance(document, dict) else {}
    for key in ("extension", "description"):
        if not isinstance(fields.get(key), str):
            report.add("E070", f"there is no {key}", LAYOUT_FILE)
    name = fields.get("extension")
    if name == Pairtree.name:
        message = "pairtree is not a registered extension; other tools may not open this root"
        report.note("E071", message, LAYOUT_FILE)
    elif isinstance(name, str) and not name.strip():
        report.add("E071", "the extension's name is blank", LAYOUT_FILE)
    elif isinstance(name, str) and name not in REGISTERED_EXTENSIONS:
        # The register grows, and local extensions are allowed, so this is not an error.
        report.note("E071", f"{name!r} is not a registered extension known here", LAYOUT_FILE)
    elif isinstance(name, str) and not name.endswith("-layout"):
        report.add("E071", f"the extension {name} does not define a layout", LAYOUT_FILE)


def _check_extensions(backend: Backend, report: Report) -> None:
    entries = list(backend.entries("extensions"))
    folder = backend.stat("extensions") if backend.has_folders and not entries else None
    if folder and folder.kind == "folder":
        report.add("E073", "this folder is empty", "extensions")
    for entry in entries:
        path = f"extensions/{entry.path}"
        if entry.kind != "folder":
            report.add("E112", "extensions may hold only folders", path)
        elif path == WORK_FOLDER:
            report.note("unfinished-write", "a write is running, or needs 'recover'", path)
        elif path == UPLOADS_FOLDER:
            report.note("unfinished-upload", "an upload has not been deposited yet", path)
        else:
            if entry.path not in REGISTERED_EXTENSIONS:
                if report.spec == "1.0":
                    report.note("E086", "this is not a registered extension known here", path)
                else:
                    report.add("W016", "this is not a registered extension", path)
            if backend.has_folders and next(backend.entries(path), None) is None:
                report.add("E073", "this folder is empty", path)
