"""The pages and their JSON. Each route asks the library, and hands the answer to a template."""

import json
from collections.abc import Iterable
from functools import partial
from itertools import accumulate

from flask import Flask, Response, request
from werkzeug.exceptions import HTTPException

from ..catalogue.answers import ObjectSummary
from ..catalogue.history.local import existing_state
from ..health.outlook import Watch
from ..health.status import Replicas, Status
from ..jobs.events import recorded_events
from ..jobs.local_files import Path
from ..model import errors
from ..model.display import plain
from ..model.log import log
from ..model.paths import as_list, base_name, check_id, join, parent
from ..packages.eark.names import name_for
from ..pages import render
from ..root.open_object import OpenObject
from ..store.descriptions import FolderEntry
from ..store.store import Store, context_of
from . import downloads, guard
from .remembered import Remembered

_PAGE, _MOST, _VERSIONS, _EVENTS = 50, 1000, 20, 50
_PROBLEMS = (
    (errors.NotFoundError, 404, "Not found"),
    (errors.UsageError, 400, "This address makes no sense"),
    (errors.CorruptObjectError, 500, "This object is damaged"),
    (errors.ConflictError, 409, "This has just changed"),
    (errors.ArchivedError, 409, "This is in cold storage"),
    (errors.StorageError, 503, "The storage cannot be read"),
    (errors.OcflStoreError, 400, "This cannot be shown"),
)


def make_application(
    store: Store, state: Path | None, replicas: Replicas, hosts: Iterable[str]
) -> Flask:
    site = _Site(store, state, replicas, hosts)
    application = Flask(__name__, static_folder=None)
    application.before_request(site.check_host)
    application.after_request(_guarded)
    application.register_error_handler(Exception, site.problem)
    for route, view in {
        "": site.overview,
        "objects": site.objects,
        "search": site.search,
        "object": site.object,
        "changes": site.changes,
        "view": site.view,
        "file": site.file,
        "zip": site.zip,
        "api/objects": site.api_objects,
        "api/object": site.api_object,
        "api/find": site.api_find,
        "api/status": site.api_status,
    }.items():
        application.add_url_rule(f"/{route}", route or "overview", view)
    return application


def _guarded(response: Response) -> Response:
    for name, value in guard.HEADERS.items():
        response.headers.setdefault(name, value)
    log.debug("%s %s: %s", request.method, request.full_path, response.status_code)
    return response


def _page(template: str, status: int = 200, **values: object) -> Response:
    return Response("".join(render(template, **values)), status, mimetype="text/html")


def _json(value: object, status: int = 200) -> Response:
    return Response(json.dumps(plain(value)) + "\n", status, mimetype="application/json")


def _given(name: str) -> str | None:
    return request.args.get(name) or None


def _needed(name: str) -> str:
    if (value := _given(name)) is None:
        raise errors.UsageError(f"the address lacks its {name}=")
    return value


def _number(name: str, default: int, least: int = 0, most: int = 10**6) -> int:
    text = _given(name) or str(default)
    if not (text.isascii() and text.isdigit() and len(text) < 19 and int(text) >= least):
        raise errors.UsageError(f"{name} must be a whole number from {least}, not {text!r}")
    return min(int(text), most)


def _limit() -> int:
    return _number("limit", 100, 1, _MOST)


def _crumbs(folder: str) -> list[tuple[str, str]]:
    names = list(filter(None, folder.split("/")))
    return list(zip(names, accumulate(names, join), strict=True))


class _Site:
    def __init__(
        self, store: Store, state: Path | None, replicas: Replicas, hosts: Iterable[str]
    ) -> None:
        context = context_of(store)
        context.root.backend.spare_memory()
        self._store, self._root = store, context.root
        self._hosts = set(map(guard.host_name, as_list(hosts)))
        chosen = replicas if replicas is None or isinstance(replicas, str) else list(replicas)
        self._watch = Watch(context, existing_state(state), chosen)

    def check_host(self) -> Response | None:
        if guard.is_own_host(request.headers.get("Host", ""), self._hosts):
            return None
        advice = "This server does not answer under that name; see --allow-host.\n"
        return Response(advice, 400, mimetype="text/plain")

    def _status(self) -> Status:
        outlook = self._watch.outlook()
        assert outlook
        return outlook.status

    def _opened(self) -> tuple[Remembered, str]:
        """The object that the address names, and the name of the version that it asks for."""
        check_id(object_id := _needed("id"))
        found = Remembered(OpenObject(self._root, object_id, _given("version")))
        return found, found.stored.resolve(_given("version"))

    def _entries(
        self, found: Remembered, version: str, limit: int
    ) -> tuple[list[FolderEntry], str | None]:
        folder, after = _given("folder") or "", _given("after")
        entries = found.stored.entries(folder, version, after=after, limit=limit + 1)
        following = entries[limit - 1].name if len(entries) > limit else None
        return entries[:limit], following

    def _objects(self, limit: int) -> tuple[list[ObjectSummary], str | None]:
        page = self._watch.objects(_given("after"), limit + 1)
        following = page[limit - 1].id if len(page) > limit else None
        return page[:limit], following

    # Pages.

    def overview(self) -> Response:
        if outlook := self._watch.outlook(must_wait=False):
            return _page("overview.html", outlook=outlook, root=self._watch.name)
        message = "The first look at a large archive takes a while. This page reloads by itself."
        return _page("problem.html", title="Counting", message=message, steps=(), reloads=True)

    def objects(self) -> Response:
        held = self._status()
        page, following = self._objects(_PAGE)
        return _page("objects.html", held=held, objects=page, after=_given("after"), next=following)

    def search(self) -> Response:
        held = self._status()
        text, skip = _given("q") or "", _number("skip", 0)
        found = self._watch.search(text, skip, _PAGE)
        return _page("search.html", held=held, query=text, found=found, skip=skip)

    def object(self) -> Response:
        found, version = self._opened()
        stored, opened = found.stored, found.opened
        entries, following = self._entries(found, version, _PAGE)
        names = opened.inventory.versions
        # Pages of versions are counted from the head, and the one with `version` is shown.
        pages_newer = (len(names) - 1 - names.index(version)) // _VERSIONS
        end = len(names) - pages_newer * _VERSIONS
        shown = names[max(0, end - _VERSIONS) : end]
        return _page(
            "object.html",
            id=stored.id,
            info=found.info(),
            check=self._watch.last_check(stored.id),
            shown=version,
            version=_given("version"),
            folder=_given("folder"),
            crumbs=_crumbs(_given("folder") or ""),
            entries=entries,
            after=_given("after"),
            next=following,
            steps=self._watch.steps_for(stored.id),
            packages=found.packages(version),
            versions=[(opened.inventory.info(name), found.counts(name)) for name in shown[::-1]],
            newer=end < len(names),
            older=names[end - _VERSIONS - 1] if end > _VERSIONS else None,
            events=recorded_events(self._root, stored.id, stored.path, _EVENTS),
        )

    def changes(self) -> Response:
        found, version = self._opened()
        skip = _number("skip", 0)
        end = skip + _PAGE
        changes = found.changes(version)
        return _page(
            "changes.html",
            id=found.stored.id,
            version=version,
            changes=changes[skip:end],
            skip=skip,
            next=end if end < len(changes) else None,
        )

    def view(self) -> Response:
        found, version = self._opened()
        file = found.stored.stat(_needed("path"), version)
        is_image = downloads.is_image(file)
        return _page(
            "file.html",
            id=found.stored.id,
            version=_given("version"),
            file=file,
            name=base_name(file.path),
            crumbs=_crumbs(parent(file.path)),
            algorithm=found.stored.digest_algorithm,
            is_image=is_image,
            text=None if is_image else downloads.beginning_as_text(found.stored, file, version),
            is_cut=file.size > downloads.TEXT_BYTES,
        )

    # Downloads.

    def file(self) -> Response:
        found, version = self._opened()
        return downloads.send_file(request, found.stored, _needed("path"), version)

    def zip(self) -> Response:
        found, version = self._opened()
        fill = partial(self._store.get, found.stored.id, version=version, format="zip")
        return downloads.send_zip(request, f"{name_for(found.stored.id)}_{version}", fill)

    # JSON.

    def api_status(self) -> Response:
        return _json(self._status())

    def api_objects(self) -> Response:
        limit = _limit()
        held = self._status()
        page, following = self._objects(limit)
        return _json({"objects": page, "next": following} | _completeness(held))

    def api_object(self) -> Response:
        found, version = self._opened()
        entries, following = self._entries(found, version, _limit())
        more = {
            "version": version,
            "log": found.stored.log(),
            "entries": entries,
            "next": following,
        }
        return _json(vars(found.info()) | more)

    def api_find(self) -> Response:
        text, skip, limit = _needed("q"), _number("skip", 0), _limit()
        held = self._status()
        return _json(self._watch.search(text, skip, limit)._asdict() | _completeness(held))

    # Failures.

    def problem(self, error: Exception) -> Response:
        steps: list[tuple[str, str]] = []
        status, title, code, message = _described(error)
        if status >= 500:
            log.error("%s: %s", request.full_path, message)
        if isinstance(error, errors.CorruptObjectError) and (object_id := _given("id")):
            steps = self._watch.steps_for(object_id)
            # A page about an object has done its work when it says that the object is damaged.
            if request.endpoint in ("object", "view", "changes"):
                status = 200
        is_for_programs = request.path.startswith("/api/") or (
            request.endpoint in ("file", "zip")
            and "text/html" not in request.accept_mimetypes.values()
        )
        if is_for_programs:
            response = _json({"error": code, "message": message}, status)
        else:
            response = _page(
                "problem.html", status, title=title, message=message, steps=steps, reloads=False
            )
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


def _completeness(held: Status) -> dict[str, object]:
    return {"refreshed": held.refreshed, "unreadable": held.unreadable}
