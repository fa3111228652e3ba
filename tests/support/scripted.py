"""A loopback server that notes each request, and replies with the bytes that a test gives it.

It is also a proxy, which passes nothing on: it answers for every host itself.
"""

import ssl
import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

FILE = {"ETag": '"1"', "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}


def http(status, body=b"", headers=FILE):
    lines = [f"HTTP/1.1 {status} Scripted", f"Content-Length: {len(body)}"]
    lines += (f"{name}: {value}" for name, value in headers.items())
    return "\r\n".join(lines).encode() + b"\r\n\r\n" + body


def error(status, code, headers=FILE):
    return http(status, f"<Error><Code>{code}</Code><Message>m</Message></Error>".encode(), headers)


def listing(inside="", is_truncated="<IsTruncated>false</IsTruncated>"):
    top = 'ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/"'
    return f"<{top}>{is_truncated}{inside}</ListBucketResult>".encode()


class HangUp(bytes):
    """The connection is closed after these bytes."""


class Seen(NamedTuple):
    line: str
    headers: dict
    body: bytes
    tunnel: str
    port: int

    @property
    def is_quick(self):
        return "amz-sdk-invocation-id" not in self.headers


def certificate(path, hosts, address="127.0.0.1"):
    """A file with a key, and a certificate that is its own authority."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, path.name)])
    names = [x509.IPAddress(ip_address(address)), *map(x509.DNSName, hosts)]
    times = now - timedelta(days=1), now + timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *times)
    signed = builder.add_extension(x509.SubjectAlternativeName(names), False).sign(
        key, hashes.SHA256()
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.write_bytes(signed.public_bytes(pem) + private)
    return path


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    tunnel = ""

    def log_message(self, *_):
        pass

    def setup(self):
        if self.tunnel or self.server.is_secure:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self.server.certificate)
            self.request = context.wrap_socket(self.request, server_side=True)
        super().setup()

    def finish(self):
        super().finish()
        self.request.close()

    def do_CONNECT(self):
        self.tunnel = f"{self.path} {self.headers.get('Proxy-Authorization')}"
        self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        self.close_connection = False
        self.setup()

    def handle_any(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        seen = Seen(self.requestline, headers, body, self.tunnel, self.client_address[1])
        self.server.seen.append(seen)
        usual = http(200, listing() if "list-type" in self.path else b"")
        answer = self.server.script.pop(0) if self.server.script else usual
        answer = answer(seen) if callable(answer) else answer
        self.wfile.write(answer)
        self.close_connection = isinstance(answer, HangUp)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = handle_any


class _Server(ThreadingHTTPServer):
    def handle_error(self, *_):
        """Clients hang up on what they do not like."""


@contextmanager
def scripted():
    """`script` holds the next replies, or functions that make them. After those, all is well."""
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.seen, server.script = [], []
        server.is_secure, server.certificate = False, None
        server.address = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.005], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
