"""A loopback proxy that delays requests, or makes moto behave as a provider is said to."""

import threading
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit


def _error(status, code):
    return status, f"<Error><Code>{code}</Code><Message>imitated</Message></Error>".encode()


def minio(request):
    """As it was before 2025."""
    if request.command == "DELETE":
        del request.headers["If-Match"]
    if "delete" in request.query and "Content-MD5" not in request.headers:
        return _error(400, "MissingContentMD5")
    if request.command == "GET" and "uploads" in request.query and request.query.get("prefix"):
        return 200, b"<ListMultipartUploadsResult/>"
    if request.is_write and "If-Match" in request.headers and not request.key_exists():
        del request.headers["If-Match"]
    return None


def old_ceph(request):
    if request.command == "DELETE":
        del request.headers["If-Match"]
    elif request.is_write and request.headers.get("If-Match", "").startswith('"'):
        return _error(412, "PreconditionFailed")
    return None


def r2(seconds):
    """R2 allows one write a second to a key. Tests choose a shorter time."""
    written = {}

    def rule(request):
        is_whole = request.command == "PUT" and "partNumber" not in request.query
        if is_whole and "x-amz-checksum-crc32" in request.headers:
            return _error(501, "NotImplemented")
        if request.command == "DELETE" and "If-Match" in request.headers:
            return _error(501, "NotImplemented")
        if is_whole and time.monotonic() - written.get(request.path, -1e9) < seconds:
            return _error(429, "TooManyRequests")
        if is_whole:
            written[request.path] = time.monotonic()
        return None

    return rule


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def forward(self, method, body=None, headers=()):
        with closing(HTTPConnection(self.server.target)) as connection:
            connection.request(method, self.path, body, dict(headers))
            reply = connection.getresponse()
            return reply.status, reply.read(), reply.getheaders()

    def key_exists(self):
        return (
            self.forward("HEAD", headers={"Authorization": self.headers["Authorization"]})[0] != 404
        )

    def handle_any(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.query = {k: v[0] for k, v in parse_qs(urlsplit(self.path).query, True).items()}
        self.is_write = self.command in ("PUT", "POST")
        del self.headers["Expect"]
        time.sleep(self.server.delay)
        with self.server.in_turn:
            answer = self.server.rule(self) or self.forward(
                self.command, body, self.headers.items()
            )
        status, data, headers = (*answer, [])[:3]
        self.send_response_only(status)
        own = ("connection", "transfer-encoding", *["content-length"] * (self.command != "HEAD"))
        for name, value in headers:
            if name.lower() not in own:
                self.send_header(name, value)
        if self.command != "HEAD":
            self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data if self.command != "HEAD" else b"")

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = handle_any


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, *_):
        """Tests kill their clients."""


@contextmanager
def proxy(endpoint, rule=None, delay=0):
    """`rule(request)` may change the request's headers, or answer with a status and a body."""
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.target, server.delay = urlsplit(endpoint).netloc, delay
        server.rule = rule or (lambda request: None)
        # moto does not evaluate a condition atomically, as the imitated servers do.
        server.in_turn = threading.Semaphore(1 if rule else 1000)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
