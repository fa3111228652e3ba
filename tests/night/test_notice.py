"""The program that a policy names, and the manual's examples of one."""

import json
import os
import re
import shlex
import threading
import time
import tomllib
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from ocflstore.store.named_roots import config_path
from support.files import PROJECT
from support.night_site import Site, failed, step
from support.tools import require

pytestmark = pytest.mark.posix
PAGE = (PROJECT / "docs/night.md").read_text().partition("## The notice")[2]
MAIL, HEARTBEAT = re.findall(r"^```bash\n(.*?)^```", PAGE, re.M | re.S)
(WEBHOOK,) = re.findall(r"^```toml\n(.*?)^```", PAGE, re.M | re.S)
AWKWARD = "$(touch ran) `touch ran`; \x1b[2J\n~!touch ran"


def program(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


@pytest.fixture
def server(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.server.requests.append((self.command, self.headers["Content-Type"], body))
            self.send_response_only(self.server.status)
            self.end_headers()

        do_GET = do_POST = answer

    require("curl")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status = [], 200
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def pointed_at(server, example):
    text, number = re.subn(r"https://[\w.]+", f"http://127.0.0.1:{server.server_port}", example)
    assert number == 1
    return text


def test_arguments_meet_no_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "$HOME; `touch ran` *"
    Site(tmp_path, notify=["tee", name], notify_on="always").good_night()
    assert json.loads((tmp_path / name).read_text())["text"].startswith("The night of @main")
    assert not (tmp_path / "ran").exists()


def test_a_relative_program_lies_beside_the_configuration(tmp_path, monkeypatch):
    site = Site(tmp_path, notify=["./tell"], notify_on="always")
    program(Path(config_path()).with_name("tell"), "#!/bin/sh\n")
    program(tmp_path / "tell", "#!/bin/sh\nexit 1\n")
    monkeypatch.chdir(tmp_path)
    site.good_night()


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["sh", "-c", "echo no route >&2; exit 3"], "sh exited with 3: no route"),
        (["/no/such/program"], "cannot run /no/such/program"),
    ],
)
def test_a_notice_that_fails_fails_the_night(tmp_path, command, words):
    site = Site(tmp_path, notify=command, notify_on="always")
    ran = site.command("--quiet")
    assert ran.code == 1 and words in ran.text
    assert site.night(dry_run=True).ok == (command[0] == "sh")


def test_a_slow_notice_is_ended_with_all_that_it_has_started(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    command = ["sh", "-c", 'exec >"$0"; sleep 60 & sleep 60', pipe]
    result = Site(tmp_path, notify=command, notify_on="always", notify_within="0.2s").night()
    assert failed(result) == [("notify", "sh")] and not result.ok
    assert "did not end within 0.2 seconds" in step(result, "notify").message
    os.set_blocking(reader, True)
    began = time.monotonic()
    assert os.read(reader, 1) == b"" and time.monotonic() - began < 30  # No writer is left.
    os.close(reader)


def test_the_manuals_mail_keeps_an_identifier_as_text(tmp_path, monkeypatch):
    require("jq")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    kept = shlex.quote(str(tmp_path / "letter"))
    program(tmp_path / "mail", f'#!/bin/sh\n{{ printf "%s\\n" "$@"; cat; }} >{kept}\n')
    site = Site(tmp_path, notify=[program(tmp_path / "tell", MAIL)])
    (site.drop / AWKWARD).mkdir()
    result = site.night()
    assert failed(result) == [("ingest", str(site.drop))]
    letter = (tmp_path / "letter").read_text()
    assert letter.splitlines()[:3] == ["-s", result.subject, "archivist@example.org"]
    assert "$(touch ran) `touch ran`" in letter and not (tmp_path / "ran").exists()
    assert "\x1b" not in letter and "\n~" not in letter


def test_the_manuals_webhook(tmp_path, server):
    site = Site(tmp_path, notify_on="always", **tomllib.loads(pointed_at(server, WEBHOOK)))
    site.good_night()
    ((method, kind, body),) = server.requests
    assert (method, kind, json.loads(body)["ok"]) == ("POST", "application/json", True)
    server.status = 500
    assert "500" in step(result := site.night(), "notify").message and not result.ok


def test_the_manuals_heartbeat_beats_only_after_a_good_night(tmp_path, server):
    require("jq")
    beat = program(tmp_path / "beat", pointed_at(server, HEARTBEAT))
    site = Site(tmp_path, notify=[beat], notify_on="always")
    site.good_night()
    site.unmount("second")
    assert failed(site.night()) == [("open", "@second")] and len(server.requests) == 1
