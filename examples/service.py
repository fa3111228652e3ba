"""An upload and download service, as a WSGI application. It has no login: put it behind one.

    PUT /ID/PATH     adds a file to the object's draft; a Content-MD5 header is checked
    POST /ID         commits the draft as one version
    GET /ID/PATH     sends a file, verified

One `Store` serves all threads, and may be opened before a server forks. To try it:

    python service.py ROOT PORT [fork]
"""

import sys
from collections.abc import Iterable
from itertools import chain

from werkzeug import Request, Response, run_simple

from ocflstore import ConflictError, NotFoundError, RefusedError, Store, UsageError

STATUS = {NotFoundError: 404, ConflictError: 409, RefusedError: 400, UsageError: 400}


def answer(store: Store, request: Request) -> Response:
    object_id, _, path = request.path[1:].partition("/")
    if request.method == "PUT":
        md5 = request.headers.get("Content-MD5")
        with store.edit(object_id, draft=True, retries=20) as edit:
            edit.add(path, request.stream, checksums={"md5": md5} if md5 else None)
        return Response(status=201)
    if request.method == "POST":
        return Response(store.commit(object_id, message="Uploads").version)
    stored = store.object(object_id)  # cheap when asked again
    info, chunks = stored.stat(path), stored.chunks(path)
    # The end of a damaged file is held back, so its client sees that it is too short.
    body: Iterable[bytes] = chain([next(chunks)], chunks)
    headers = {"Content-Length": str(info.size), "ETag": f'"{info.digest}"'}
    return Response(body, headers=headers, mimetype="application/octet-stream")


def main(root: str, port: str, forks: str = "") -> None:
    store = Store.open(root)

    @Request.application
    def application(request: Request) -> Response:
        try:
            return answer(store, request)
        except tuple(STATUS) as error:
            return Response(str(error), next(n for k, n in STATUS.items() if isinstance(error, k)))

    run_simple(
        "127.0.0.1", int(port), application, threaded=not forks, processes=16 if forks else 1
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
