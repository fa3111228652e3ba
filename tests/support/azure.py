"""Azurite on loopback, places in it, and a way to watch or disturb the requests of one writer."""

import os
import shutil
import sys
import threading
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ClassVar
from urllib.parse import parse_qs, unquote, urlsplit

import requests
from azure.core.exceptions import ResourceNotFoundError
from azure.storage.blob import BlobServiceClient

from ocflstore import S3Options
from ocflstore.backends.azure.store import AzureStore

from .places import Place
from .servers import free_ports, running
from .tools import missing
from .wire import Watched

KEY = "dGVzdHRlc3Q="
_WRITES = {"block": "UploadPart", "blocklist": "CompleteMultipartUpload", "tier": "RestoreObject"}
_OPERATIONS = {"GET": "GetObject", "HEAD": "HeadObject", "DELETE": "DeleteObject"}


def connection_string(endpoint):
    return (
        f"DefaultEndpointsProtocol=http;AccountName=test;AccountKey={KEY};BlobEndpoint={endpoint}"
    )


def service_for(endpoint):
    return BlobServiceClient.from_connection_string(connection_string(endpoint), retry_total=0)


@contextmanager
def azurite(folder):
    """`./run test` installs it beside the virtual environment, where there is npm."""
    own = Path(sys.prefix, "azurite", "node_modules", ".bin")
    program = shutil.which("azurite-blob", path=own) or shutil.which("azurite-blob")
    (port,) = free_ports(1)
    command = [
        program or missing("azurite is not installed"),
        *("--blobHost", "127.0.0.1", "--blobPort", str(port), "--location", str(folder)),
        *("--disableTelemetry", "--skipApiVersionCheck", "--silent"),
    ]
    endpoint = f"http://127.0.0.1:{port}/test"
    is_ready = service_for(endpoint).get_account_information
    with running(command, folder, is_ready, {"AZURITE_ACCOUNTS": f"test:{KEY}"}):
        yield endpoint


class AzurePlace(Place):
    server, is_advisory = "azurite", False

    def __init__(self, scratch, endpoint, bucket=None):
        super().__init__(scratch)
        self.endpoint, self.bucket = endpoint, bucket or f"c{uuid.uuid4().hex[:20]}"
        self.client = service_for(endpoint).get_container_client(self.bucket)
        if not bucket:
            self.client.create_container()
        self._read = {}
        self.move_to(f"{uuid.uuid4().hex[:8]}/root/")

    def move_to(self, prefix):
        self.prefix, self.location = prefix, f"az://{self.bucket}/{prefix}".rstrip("/")

    def elsewhere(self):
        return AzurePlace(self._scratch, self.endpoint, self.bucket)

    def blob(self, path):
        return self.client.get_blob_client(self.prefix + path)

    def _etags(self, prefix=""):
        listed = self.client.list_blobs(self.prefix + prefix)
        return {blob.name[len(self.prefix) :]: blob.etag for blob in listed}

    def paths(self, prefix=""):
        return list(self._etags(prefix))

    def read(self, path):
        return self.blob(path).download_blob().readall()

    def all_files(self):
        etags = self._etags()
        self._read |= {etag: self.read(p) for p, etag in etags.items() if etag not in self._read}
        return {path: self._read[etag] for path, etag in etags.items()}

    def write(self, path, data, **settings):
        self.blob(path).upload_blob(data, overwrite=True, **settings)

    def delete(self, path):
        for name in (path, *self.paths(path + "/")):
            with suppress(ResourceNotFoundError):
                self.blob(name).delete_blob()

    def uploads(self):
        """ocflstore leaves uncommitted blocks for Azure to drop."""
        return []

    def wire(self, meddle, **options):
        return AzureWire(meddle, **options)


def operation_of(request):
    """By the name of its counterpart on S3, so that the same trials serve both."""
    part = parse_qs(urlsplit(request.url).query).get("comp", [""])[0]
    if request.method == "PUT":
        return _WRITES.get(part, "PutObject")
    return {"list": "ListObjectsV2", "properties": "GetAccount"}.get(
        part, _OPERATIONS[request.method]
    )


def answer(status, code="", headers=None, body=b""):
    reply = requests.Response()
    reply.status_code, reply._content, reply._content_consumed = status, body, True
    reply.raw = type("", (), {"close": lambda _: None})()
    reply.headers.update({"x-ms-error-code": code} if code else {}, **(headers or {}))
    return reply


class _Seen:
    def __init__(self, request, send):
        self.url, self.headers = unquote(request.url), request.headers
        self.body, self.send = request.body, send

    def lose_reply(self):
        self.send().content  # noqa: B018 (waits for the whole reply)
        raise requests.exceptions.ReadTimeout("injected")


class AzureWire(Watched):
    """As `support.wire.Wire`. `meddle` may return an `answer`, or what `request.send()` gave."""

    known: ClassVar = {}

    def __init__(self, meddle=lambda *_: None, **options):
        self.meddle, self.log, self._lock = meddle, [], threading.Lock()
        self.known[name := os.urandom(8).hex()] = self
        self.options = S3Options(settings=(("wire", name),), **options)

    def attach(self, session):
        send = session.send

        def watched(request, **settings):
            seen = _Seen(request, lambda: send(request, **settings))
            with self._lock:
                self.log.append((operation_of(request), seen.url))
                number = len(self.log)
            found = self.meddle(number, operation_of(request), seen)
            return seen.send() if found is None else found

        session.send = watched


def allow_wires(monkeypatch):
    make = AzureStore.__init__

    def with_wire(self, url, settings):
        make(self, url, settings)
        if "wire" in settings:
            AzureWire.known[settings["wire"]].attach(self._session)

    monkeypatch.setattr(AzureStore, "__init__", with_wire)
    monkeypatch.setattr(AzureStore, "setting_names", (*AzureStore.setting_names, "wire"))
