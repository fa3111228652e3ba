"""A small repository, as a WSGI application. It has no login: put it behind one.

    POST /_uploads          begins an upload, and gives its token
    HEAD /_uploads/TOKEN    says in Upload-Offset where to go on
    PATCH /_uploads/TOKEN   adds a piece at Upload-Offset
    PUT /ID/PATH            adds the body, or ?upload=TOKEN, to the draft; checks a Content-MD5
    POST /ID                commits the draft as one version
    GET /ID/PATH            sends a committed file, or redirects to it
    GET /_search?q=TEXT     finds committed files by name

The reply to a PUT has the draft's revision as its ETag. A PUT or POST with that as If-Match gets
412 if somebody else has changed the draft. One `Store` serves all threads, and may be opened
before a server forks. Any number of these servers may share a root. To try it:

    python service.py ROOT PORT [fork]
"""

import json
import sys
import threading
from contextlib import suppress
from itertools import chain

from werkzeug import Request, Response, run_simple
from werkzeug.utils import redirect

from ocflstore import ConflictError, NotFoundError, RefusedError, Store, UsageError

STATUS = {NotFoundError: 404, ConflictError: 412, RefusedError: 400, UsageError: 400}
PAGE = 500


class Index:
    """The names of all public files. A real index would save them, and then the cursor."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.files: dict[str, list[str]] = {}
        self.cursor: str | None = None
        self.lock = threading.Lock()

    def catch_up(self) -> None:
        while True:
            page = self.store.changes(after=self.cursor, limit=PAGE)
            if page.restarted:
                self.files.clear()
            for change in page.changes:
                self.files.pop(change.id, None)
                with suppress(NotFoundError):
                    self.files[change.id] = list(self.store.object(change.id, draft=False).files())
            self.cursor = page.cursor
            if len(page.changes) < PAGE:
                return

    def search(self, text: str) -> list[tuple[str, str]]:
        with self.lock:
            self.catch_up()
            return [
                (id, path) for id, paths in self.files.items() for path in paths if text in path
            ]


def upload(store: Store, request: Request, token: str) -> Response:
    if request.method == "POST":
        return Response(store.upload().token, 201)
    begun = store.upload(token)
    if request.method == "PATCH":
        begun.append(request.stream, offset=request.headers.get("Upload-Offset", 0, type=int))
    return Response(status=204, headers={"Upload-Offset": str(begun.offset)})


def change(store: Store, request: Request, id: str, path: str) -> Response:
    revision = request.headers.get("If-Match", "any").strip('"')
    if request.method == "POST":
        return Response(store.commit(id, message="Uploads", expect_revision=revision).version)
    token, md5 = request.args.get("upload"), request.headers.get("Content-MD5")
    with store.edit(id, draft=True, expect_revision=revision, retries=20) as edit:
        content = store.upload(token) if token else request.stream
        edit.add(path, content, checksums={"md5": md5} if md5 else None)
    return Response(status=201, headers={"ETag": f'"{edit.result.revision or "none"}"'})


def download(store: Store, id: str, path: str) -> Response:
    stored = store.object(id, draft=False)  # This is cheap when it is asked again.
    if url := stored.url(path):
        return redirect(url)
    info, chunks = stored.stat(path), stored.chunks(path)
    # The end of a damaged file is held back, so its client sees that it is too short.
    headers = {"Content-Length": str(info.size), "ETag": f'"{info.digest}"'}
    return Response(chain([next(chunks)], chunks), 200, headers, "application/octet-stream")


def main(root: str, port: str, forks: str = "") -> None:
    index = Index(store := Store.open(root))

    @Request.application
    def application(request: Request) -> Response:
        first, _, rest = request.path[1:].partition("/")
        try:
            if first == "_uploads":
                return upload(store, request, rest)
            if first == "_search":
                found = index.search(request.args.get("q", ""))
                return Response(json.dumps(found), mimetype="application/json")
            if request.method in ("PUT", "POST"):
                return change(store, request, first, rest)
            return download(store, first, rest)
        except tuple(STATUS) as error:
            return Response(str(error), next(n for k, n in STATUS.items() if isinstance(error, k)))

    run_simple(
        "127.0.0.1", int(port), application, threaded=not forks, processes=16 if forks else 1
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
