"""`serve`, as its clients meet it."""

import hashlib
import http.client
import io
import subprocess
import sys
import zipfile
from urllib.parse import unquote

import pytest

from ocflstore import Store, audit, sync
from support.files import ID, MIB, cli, cli_json, noise
from support.packages import bag
from support.serving import HOSTILE, ask, client, links_in, serving, text_of


def test_every_link_leads_somewhere_and_nothing_is_written(place, store, folder):
    store.put(folder(bag({"d/é.txt": "1", "<b>.html": "<script>"})), HOSTILE, message=HOSTILE)
    store.put(b"2", HOSTILE, name="data/new", merge=True, draft=True, user=HOSTILE, reseal=True)
    before, web, seen, pending = place.all_files(), client(store), set(), ["./", "search?q=b"]
    while pending:
        seen.add(link := pending.pop())
        reply = web.get("/" + link.removeprefix("./"))
        assert (
            reply.status_code == 200
            and "default-src 'none'" in reply.headers["Content-Security-Policy"]
        )
        if reply.mimetype == "text/html":
            assert "<script" not in reply.text and "\u202e" not in reply.text
            pending += set(links_in(reply)) - seen - set(pending)
        reply.close()
    assert {link.partition("?")[0] for link in seen} == {
        *("./", "objects", "search", "object", "changes", "view", "file", "zip", "tar"),
        *("events", "formats"),
    }
    assert web.post("/").status_code == 405 and place.all_files() == before


def test_the_overview_says_what_to_do(local, tmp_path):
    store, replica = local.create(), Store.create(tmp_path / "replica")
    web = client(store, replicas=[replica])
    assert "ocflstore put" in text_of(web.get("/")) and "no objects" in text_of(web.get("/objects"))
    store.put(b"12345", ID, name="a", created="2020-01-05T00:00:00Z")
    store.put(b"123", "other", name="a", created="2020-03-05T00:00:00Z")
    page = text_of(web.get("/"))
    assert "A check is due for 2 objects" in page and "ocflstore sync" in page
    assert "2020-03 1 3 B 2020-01 1 5 B" in page
    sync(store, replica), audit(store), audit(replica)
    assert "2 objects checked and sound, in each of 2 copies" in text_of(web.get("/"))
    assert "found sound" in text_of(web.get("/object", query_string={"id": ID}))
    local.delete(f"{store.path(ID)}/v1/content/a")
    assert "files are lost" in text_of(web.get("/object", query_string={"id": ID}))
    audit(store)
    assert f"--damaged --replica {tmp_path / 'replica'}" in text_of(web.get("/"))
    assert "ocflstore repair" in text_of(web.get("/object", query_string={"id": ID}))
    assert "has damage in 1 object" in text_of(web.get("/"))
    local.write(f"{store.path('other')}/inventory.json", b"{")
    assert "is damaged" in text_of(web.get("/object?id=other"))
    assert "has damage in 2 objects" in text_of(web.get("/"))
    assert web.get("/api/object?id=other").json["error"] == "corrupt_object"


def test_the_json(local, folder):
    store = local.create()
    for n in range(5):
        store.put(folder({"report.txt": f"{n}", "d/annual-report.txt": "x", "z": ""}), f"o:{n}")
    web, found, after = client(store), [], ""
    while after is not None:
        page = web.get("/api/objects", query_string={"after": after, "limit": 2}).json
        found, after = found + [item["id"] for item in page["objects"]], page["next"]
    assert found == sorted(store)
    described = web.get("/api/object?id=o:1&limit=2").json
    assert described.items() >= cli_json("-r", local.location, "info", "o:1")[0].items()
    assert [e["name"] for e in described["entries"]] == ["d", "report.txt"] and described["log"]
    assert web.get("/api/object?id=o:1&after=report.txt").json["entries"][0]["size"] == 0
    expected = cli_json("-r", local.location, "find", "report.txt")
    files = web.get("/api/find?q=REPORT.txt").json["files"]
    assert files[:5] == expected and {each["path"] for each in files[5:]} == {"d/annual-report.txt"}
    digest = hashlib.sha512(b"3").hexdigest()
    for query, number in {
        digest[:9]: 1,
        "*.txt": 10,
        "annual": 5,
        "o:2": 3,
        "%": 0,
        "[": 0,
    }.items():
        assert len(web.get("/api/find", query_string={"q": query}).json["files"]) == number
    assert web.get("/api/find?q=*&skip=10&limit=4").json["next"] == 14
    for address, status in {
        "object": 400,
        "object?id=absent": 404,
        "object?id=o:1&version=v9": 404,
        "object?id=o:1&version=x": 400,
        "object?id=%00%ff": 404,
        "objects?limit=-1": 400,
        "nothing": 404,
    }.items():
        reply = web.get(f"/api/{address}")
        assert reply.status_code == status and reply.json["message"], address


def test_ranges_tags_and_names(store):
    data, name = noise(MIB + 9), 'Grüße "1";\r\nX: 表.html'
    store.put(data, ID, name=name)
    web, query = client(store), {"id": ID, "path": name}

    def get(**headers):
        return web.get("/file", query_string=query, headers=headers)

    whole = get()
    assert whole.data == data and whole.mimetype == "application/octet-stream"
    disposition = whole.headers["Content-Disposition"]
    assert unquote(disposition.partition("UTF-8''")[2]) == 'Grüße "1";_r_nX: 表.html'
    assert disposition.startswith("attachment") and disposition.isascii()
    tag = whole.headers["ETag"]
    assert get(**{"If-None-Match": tag}).status_code == 304
    for span, part in {
        "2-4": data[2:5],
        "-3": data[-3:],
        "9-": data[9:],
        "0-9999999": data,
    }.items():
        reply = get(Range=f"bytes={span}", **{"If-Range": tag})
        assert (reply.status_code, reply.data) == (206, part)
    assert get(Range="bytes=2-4", **{"If-Range": '"other"'}).data == data
    assert get(Range="bytes=9999999-").status_code == 416
    assert web.head("/file", query_string=query).content_length == len(data)


@pytest.mark.slow
def test_the_server_never_completes_a_damaged_download(local, folder):
    store, files = local.create(), {"large": noise(5 * MIB), "small": b"1"}
    store.put(folder(files), "o")
    with serving(local.location, "--allow-host", "Archive.example") as server:
        packed = zipfile.ZipFile(io.BytesIO(ask(server.url, "zip?id=o")[1]))
        assert {name: packed.read(name) for name in packed.namelist()} == files
        for host, status in {
            "evil.example": 400,
            "localhost:1": 200,
            "archive.example": 200,
        }.items():
            assert ask(server.url, "api/objects", Host=host)[0] == status
        local.write(f"{store.path('o')}/v1/content/large", b"?" + files["large"][1:])
        local.write(f"{store.path('o')}/v1/content/small", b"")
        assert ask(server.url, "file?id=o&path=small")[0] == 500
        for address in ("file?id=o&path=large", "zip?id=o", "tar?id=o"):
            with pytest.raises(http.client.IncompleteRead):
                ask(server.url, address)
        assert ask(server.url, "file?id=o&path=large", Range="bytes=0-")[0] == 500
        port = server.url.rstrip("/").rpartition(":")[2]
        assert (
            "cannot listen" in cli("-r", local.location, "serve", "--port", port, expect=2).errors
        )
    assert "cut off" in server.errors and "Traceback" not in server.errors
    assert "no login" not in server.errors


def test_an_address_that_is_not_loopback_draws_a_warning(local, monkeypatch, capsys):
    from ocflstore.cli.app import _run
    from ocflstore.cli.session import Session
    from ocflstore.web import server

    local.create()
    monkeypatch.setattr(server, "serve", lambda app, host, port, announce: announce("url", False))
    assert _run(Session(), ["-r", str(local.location), "serve", "--host", "0.0.0.0"]) == 0
    assert "no login" in capsys.readouterr().err


@pytest.mark.slow
def test_without_the_extra(local):
    program = "import sys; sys.modules['flask'] = None; import ocflstore.cli as c; c.main()"
    command = [sys.executable, "-c", program, "-r", local.location, "serve"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "ocflstore[web]" in done.stderr
