"""`ocflstore serve` as a process, on loopback."""

import http.client
import json
import os
import re
import subprocess
import tempfile
from contextlib import closing, contextmanager
from html import unescape
from urllib.parse import urlsplit

from ocflstore import wsgi_application

from .files import COMMAND

HOSTILE = "<script>alert(1)</script>\"'&a=b#?\u202e/../%41"


@contextmanager
def serving(root, *options, env=None):
    command = [*COMMAND, "serve", "--json", "--port", "0", "-r", *map(str, (root, *options))]
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=errors, env=os.environ | (env or {})
        ) as server,
    ):
        try:
            server.url = json.loads(server.stdout.readline())["url"]
            yield server
        finally:
            server.terminate()
            server.wait()
            errors.seek(0)
            server.errors = errors.read()


def ask(url, address, **headers):
    """The status and the body."""
    with closing(http.client.HTTPConnection(urlsplit(url).netloc)) as connection:
        connection.request("GET", f"/{address}", headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read()


def client(store, **options):
    return wsgi_application(store, **options).test_client()


def text_of(reply, status=200):
    assert reply.status_code == status and reply.mimetype == "text/html", reply.text
    words = re.sub(r"<style.*?</style>|<title.*?</title>|<[^>]+>", " ", reply.text, flags=re.S)
    return " ".join(unescape(words).split())


def links_in(reply, pattern=r'(?:href|src)="(?!#|data:,)([^"#]*)'):
    return list(map(unescape, re.findall(pattern, reply.text)))
