"""The addresses of the web view, and what it says when one fails."""

from collections.abc import Iterable
from time import perf_counter

from flask import Flask, Response, g, request
from werkzeug.exceptions import HTTPException

from ..catalogue.history.local import existing_state
from ..health.status import Replicas
from ..jobs.local_files import Path
from ..model import errors
from ..model.log import log
from ..model.paths import as_list
from ..store.store import Store
from ..watch.archive import Archive
from . import guard
from .archive_pages import ArchivePages
from .asking import as_json, given, page
from .file_pages import FilePages
from .object_pages import ObjectPages, steps_after

_PROBLEMS = (
    (errors.RootNotFoundError, 503, "The archive is not there"),
    (errors.NotFoundError, 404, "Not found"),
    (errors.UsageError, 400, "This address makes no sense"),
    (errors.CorruptObjectError, 500, "This object is damaged"),
    (errors.UnusableFileError, 500, "The verdict is not known"),
    (errors.ConflictError, 409, "This has just changed"),
    (errors.ArchivedError, 409, "This is in cold storage"),
    (errors.StorageError, 503, "The storage cannot be read"),
    (errors.OcflStoreError, 400, "This cannot be shown"),
)
_DOWNLOADS = ("file", "zip", "tar", "member", "preview")


def make_application(
    store: Store, state: Path | None, replicas: Replicas, hosts: Iterable[str]
) -> Flask:
    archive = Archive(store, existing_state(state), replicas)
    gate = _Gate(archive, hosts)
    application = Flask(__name__, static_folder=None)
    application.before_request(gate.admit)
    application.after_request(_guarded)
    application.register_error_handler(Exception, gate.problem)
    whole, objects, files = ArchivePages(archive), ObjectPages(archive), FilePages(archive)
    for route, view in {
        "": whole.overview,
        "objects": whole.objects,
        "search": whole.search,
        "events": whole.events,
        "formats": whole.formats,
        "object": objects.object,
        "changes": objects.changes,
        "zip": objects.packed,
        "tar": objects.packed,
        "view": files.view,
        "file": files.file,
        "preview": files.preview,
        "members": files.members,
        "member": files.member,
        "api/objects": whole.api_objects,
        "api/find": whole.api_find,
        "api/status": whole.api_status,
        "api/events": whole.api_events,
        "api/changes": whole.api_changes,
        "api/object": objects.api_object,
    }.items():
        application.add_url_rule(f"/{route}", route or "overview", view)
    return application


def _guarded(response: Response) -> Response:
    for name, value in guard.HEADERS.items():
        response.headers.setdefault(name, value)
    log.debug("%s %s: %s", request.method, request.full_path, response.status_code)
    return response


class _Gate:
    def __init__(self, archive: Archive, hosts: Iterable[str]) -> None:
        self._archive = archive
        self._hosts = set(map(guard.host_name, as_list(hosts)))

    def admit(self) -> Response | None:
        """A page begins with the root's pulse, so a root that hangs holds none up for long."""
        g.asked_at = perf_counter()
        if not guard.is_own_host(request.headers.get("Host", ""), self._hosts):
            advice = "This server does not answer under that name; see --allow-host.\n"
            return Response(advice, 400, mimetype="text/plain")
        if request.endpoint and request.endpoint not in _DOWNLOADS:
            self._archive.copy.require_answer(g.asked_at)
        return None

    def problem(self, error: Exception) -> Response:
        status, title, code, message = _described(error)
        if status >= 500:
            log.error("%s: %s", request.full_path, message)
        is_about_object = isinstance(error, errors.CorruptObjectError | errors.ObjectNotFoundError)
        if is_about_object and (object_id := given("id")):
            self._archive.copy.doubt(object_id)
        is_download = request.endpoint in _DOWNLOADS
        is_for_people = not is_download or "text/html" in request.accept_mimetypes.values()
        if is_for_people and not request.path.startswith("/api/"):
            steps = steps_after(self._archive, error, given("id"))
            story = given("id") if isinstance(error, errors.ObjectNotFoundError) else None
            # A page has done its work when it says what is damaged, and what to do.
            status = 200 if steps and not is_download else status
            words = {"title": title, "message": message, "steps": steps, "story": story}
            response = page("problem.html", status, **words)
        else:
            response = as_json({"error": code, "message": message}, status)
        if status == 405:
            response.headers["Allow"] = "GET, HEAD, OPTIONS"
        return response


def _described(error: Exception) -> tuple[int, str, str, str]:
    """An HTTP status, a title for people, a code for programs, and a message."""
    if isinstance(error, HTTPException):
        code = "not_found" if error.code == 404 else "usage"
        return error.code or 500, error.name, code, error.description or ""
    if isinstance(error, errors.OcflStoreError):
        status, title = next((n, t) for kind, n, t in _PROBLEMS if isinstance(error, kind))
        return status, title, error.code, str(error)
    return 500, "Something went wrong", "internal", f"unexpected {type(error).__name__}: {error}"
