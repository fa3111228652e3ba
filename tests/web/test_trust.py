"""The web view never shows an old state as the present one, or a damaged file as a whole one."""

import os
import subprocess
import threading
import time

import pytest

from ocflstore import CorruptObjectError, RefusedError, Store, audit, repair, sync
from ocflstore.watch import copy, errands
from support import advice, proxy
from support.files import ID, MIB, cli, make_folder, noise
from support.health import configure
from support.packages import tar_of, zip_of
from support.serving import client, links_in, serving, text_of
from support.tools import require


@pytest.fixture
def large(monkeypatch):
    """Any root counts as one that is too large to be walked for a page, or ever again."""
    monkeypatch.setattr(copy, "SMALL", 0)
    monkeypatch.setattr(copy, "_REST_PER_SECOND", 1e9)
    monkeypatch.setattr(errands, "_LIFETIMES", 1e9)


def found(web, text, **more):
    answer = web.get("/api/find", query_string={"q": text, **more}).json
    return [file["path"] for file in answer["files"]]


def elsewhere(tmp_path, place, *arguments, **options):
    """Runs a command as another machine would, which shares no cache with the server."""
    homes = dict.fromkeys(("XDG_CACHE_HOME", "XDG_STATE_HOME"), str(tmp_path / "other"))
    return cli("-r", place.location, *arguments, env=homes, **options)


@pytest.mark.parametrize("place", ["local", "moto"], indirect=True)
def test_the_next_request_shows_what_a_command_has_done(place, folder, large):
    store = place.create()
    store.put(folder({"diary.txt": "1", "letter.txt": "2"}), ID)
    audit(store)
    web = client(place.open())
    assert "Good:" in text_of(web.get("/")) and found(web, "diary") == ["diary.txt"]
    store.put(b"3", "new", name="second-diary.txt")
    assert found(web, "diary") == ["diary.txt", "second-diary.txt"]
    assert "A check is due for 1 object" in text_of(web.get("/"))
    store.erase(ID, ["diary.txt"], reason="private")
    assert found(web, "diary", old=1) == ["second-diary.txt"]
    store.rename("new", "newer")
    assert [each["id"] for each in web.get("/api/objects").json["objects"]] == [ID, "newer"]
    assert audit(store).ok and "Good:" in text_of(web.get("/"))
    place.write(f"{store.path(ID)}/v1/content/letter.txt", b"?")
    audit(store)
    assert "Attention" in text_of(web.get("/")) and "Good:" not in text_of(web.get("/"))
    assert (
        web.get("/api/events?limit=1&type=check&id=" + ID).json["events"][0]["outcome"] == "failure"
    )


def test_a_deposit_by_another_user_shows_on_a_disk(local, tmp_path, large):
    store = local.create()
    store.put(b"1", ID, name="a")
    audit(store)
    web = client(store)
    assert "Good:" in text_of(web.get("/")) and found(web, "diary") == []
    elsewhere(tmp_path, local, "put", "-", "new", "--name", "diary.txt", stdin=b"2")
    assert found(web, "diary") == ["diary.txt"] and "Good:" not in text_of(web.get("/"))


@pytest.mark.parametrize("place", ["local", "moto"], indirect=True)
def test_a_takedown_elsewhere_is_heeded_before_any_walk(
    place, folder, tmp_path, large, monkeypatch
):
    store = place.create()
    store.put(folder({"secret/diary.txt": "1", "kept": "2"}), ID)
    store.put(b"3", "gone", name="diary.tif", message="A secret message")
    audit(store)
    web = client(store)
    assert len(found(web, "diary")) == 2 and "secret message" in text_of(web.get("/events"))
    assert "Good:" in text_of(web.get("/"))
    monkeypatch.setattr(copy, "PATIENCE", 0)
    monkeypatch.setattr(copy.WatchedCopy, "_walk", lambda self: ended.wait())
    ended = threading.Event()
    elsewhere(tmp_path, place, "erase", ID, "secret", "--reason", "asked", "--yes")
    elsewhere(tmp_path, place, "purge", "gone", "--reason", "asked", "--yes")
    try:
        assert "Good:" not in text_of(web.get("/"))
        for address in ("search?q=diary&old=1", "search?q=secret", "events", "objects"):
            page = text_of(web.get(f"/{address}"))
            assert "diary." not in page and "secret" not in page and "counted again" in page
        assert web.get("/api/objects").json["current"] is False
        assert web.get(f"/file?id={ID}&path=secret/diary.txt").status_code == 404
    finally:
        ended.set()


def test_an_old_verdict_is_not_shown_as_current(local, monkeypatch):
    monkeypatch.setattr(copy, "SMALL", 0)
    store = local.create()
    store.put(b"1", ID, name="a")
    audit(store)
    web = client(store)
    assert "Good:" in text_of(web.get("/"))
    local.delete(f"{store.path(ID)}/inventory.json")
    monkeypatch.setattr(errands, "_LIFETIMES", 0)  # as if a long time had passed
    assert "Attention" in text_of(web.get("/"))


@pytest.mark.parametrize("place", ["local", "moto"], indirect=True)
@pytest.mark.parametrize("is_gone", [True, False])
def test_the_verdict_knows_at_once_of_an_object_that_a_page_could_not_open(place, large, is_gone):
    store = place.create()
    for name in (ID, "other"):
        store.put(b"1", name, name="a")
    audit(store)
    web = client(place.open())
    assert "Good:" in text_of(web.get("/"))
    if is_gone:
        place.delete(store.path(ID))
    else:
        place.write(f"{store.path(ID)}/inventory.json", b"{")
    assert web.get(f"/api/object?id={ID}").status_code == (404 if is_gone else 500)
    assert "Attention" in text_of(web.get("/"))


def test_a_replica_that_hangs(moto, local, tmp_path, large):
    store, answers = local.create(), threading.Event()
    store.put(b"1", ID, name="a")
    answers.set()
    with proxy.proxy(moto.endpoint, lambda request: answers.wait() and None) as endpoint:
        roots = f"[roots.main]\nurl='{local.location}'\nreplicas=['far']\n"
        configure(f"{roots}[roots.far]\nurl='{moto.location}'\nendpoint='{endpoint}'")
        replica = Store.create("@far")
        assert sync(store, replica).ok and audit(store).ok and audit(replica).ok
        web = client(Store.open("@main"))
        assert "in each of 2 copies" in text_of(web.get("/"))
        answers.clear()
        try:
            store.put(b"2", "second", name="b")
            for address in ("/", f"/object?id={ID}"):
                page = text_of(web.get(address))
                assert "@far does not answer" in page and "Good" not in page
            assert "2 objects" in text_of(web.get("/")) and found(web, "b") == ["b"]
            assert "unreachable" in [x["code"] for x in web.get("/api/status").json["concerns"]]
        finally:
            answers.set()
        assert sync(store, replica).ok and audit(store).ok and audit(replica).ok
        assert "in each of 2 copies" in text_of(web.get("/"))


def test_an_archive_that_has_lost_everything(local):
    store = local.create()
    store.put(b"1", ID, name="a")
    audit(store)
    local.delete("ar")
    for address in ("/", "/objects"):
        page = text_of(client(store).get(address))
        assert "Data may be lost" in page and "ocflstore put" not in page


def test_a_corrupt_history_a_false_replica_and_an_unmounted_root(local, tmp_path):
    store, state = local.create(journal=False), tmp_path / "state.db"
    store.put(b"1", ID, name="a")
    audit(store, state=state)
    web = client(store, state=state)
    state.write_bytes(noise(5000))
    assert ID in text_of(web.get("/objects")) and found(web, "a") == ["a"]
    assert "mv -n" in text_of(web.get(f"/object?id={ID}"))
    assert web.get("/api/status").status_code == 500
    (command,) = links_in(web.get("/"), "<pre>(.*?)</pre>")
    subprocess.run(command, shell=True, check=True)
    assert "A check is due" in text_of(web.get("/"))
    with pytest.raises(RefusedError, match="same root"):
        client(store, replicas=[local.location])
    os.rename(local.location, tmp_path / "unmounted")
    for address in ("", "objects", "search?q=a", "events", "api/status", f"file?id={ID}&path=a"):
        assert web.get(f"/{address}").status_code == 503, address
    os.rename(tmp_path / "unmounted", local.location)
    assert ID in text_of(web.get("/objects"))


def arrives(web, address, **headers):
    reply = web.get(address, headers=headers)
    try:
        return reply.status_code in (200, 206, 416) and reply.data is not None
    except CorruptObjectError:  # A server would cut the connection here.
        return False


@pytest.mark.parametrize("place", ["local", "moto"], indirect=True)
@pytest.mark.parametrize("size", [10, 200_000, 3 * MIB])
def test_no_request_completes_a_damaged_file(place, size):
    store, data, address = place.create(), noise(size), f"/file?id={ID}&path=a"
    store.put(data, ID, name="a")
    for number, (damaged, span) in enumerate(
        [
            (b"?" + data[1:], f"{size - 1}-"),
            (b"?" + data[1:], "-3"),
            (b"?" + data[1:], f"5-{size}"),
            (data[:-1] + b"?", "1-"),
            (data[:5], "7-"),
            (data + b"?", "5-"),
        ]
    ):
        store.put(data, f"{ID}{number}", name="a")
        place.write(f"{store.path(f'{ID}{number}')}/v1/content/a", damaged)
        web = client(store)
        assert not arrives(web, f"/file?id={ID}{number}&path=a", Range=f"bytes={span}"), span
    assert web.get(address, headers={"Range": "bytes=5-"}).data == data[5:]


@pytest.mark.parametrize("place", ["local", "moto"], indirect=True)
def test_damage_that_a_download_has_met_is_shown_until_it_is_mended(place, tmp_path):
    store, replica, data = place.create(), Store.create(tmp_path / "replica"), noise(3 * MIB)
    store.put(data, ID, name="a.bin")
    assert sync(store, replica).ok and audit(store).ok and audit(replica).ok
    place.write(f"{store.path(ID)}/v1/content/a.bin", b"?" + data[1:])
    web, address = client(store, replicas=[replica]), f"/file?id={ID}&path=a.bin"
    tag = web.head(address).headers["ETag"]
    assert not arrives(web, address)
    web = client(store, replicas=[replica])  # It outlasts the server.
    assert "is damaged" in text_of(web.get(f"/view?id={ID}&path=a.bin"))
    assert "a.bin damaged" in text_of(web.get(f"/object?id={ID}"))
    assert "has met damage" in text_of(web.get("/")) and "Good" not in text_of(web.get("/"))
    assert web.get(address, headers={"Range": "bytes=0-9"}).status_code == 500
    for _ in range(2):
        for command in web.get("/api/status").json["concerns"][0]["advice"]:
            advice.paste(command)
    assert web.get("/api/status").json["verdict"] == "good"
    # What a client has of the damaged file must not be completed with the mended one.
    for headers in ({}, {"If-Range": tag}):
        reply = web.get(address, headers={"Range": "bytes=9-", **headers})
        assert (reply.status_code, reply.data) == (200, data)
    resumed = web.get(address, headers={"Range": "bytes=9-", "If-Range": reply.headers["ETag"]})
    assert (resumed.status_code, resumed.data) == (206, data[9:])


@pytest.mark.parametrize("change", ["chmod", "rename", "rollback"])
def test_damage_is_not_forgotten_when_only_its_stamp_or_identifier_changes(local, change):
    store, name = local.create(), "renamed" if change == "rename" else ID
    store.put(b"sound", ID, name="a.bin")
    store.put(b"2", ID, name="b", merge=True)
    audit(store)
    local.write(place := f"{store.path(ID)}/v1/content/a.bin", b"wrong")
    web = client(store)
    assert not arrives(web, f"/file?id={ID}&path=a.bin")
    {
        "chmod": lambda: os.chmod(os.path.join(local.location, place), 0o400),
        "rename": lambda: store.rename(ID, name),
        "rollback": lambda: store.rollback(ID, "v1", reason="A mistake"),
    }[change]()
    assert "a.bin damaged" in text_of(web.get(f"/object?id={name}"))
    assert "has met damage in 1 object" in text_of(web.get("/"))
    local.delete(place := f"{store.path(name)}/v1/content/a.bin")
    local.write(place, b"sound")
    assert web.get(f"/file?id={name}&path=a.bin").data == b"sound"
    assert "has met damage" not in text_of(web.get("/"))


def test_what_an_audit_has_found_shows_on_the_pages_that_it_is_about(local, folder, tmp_path):
    store, replica, data = local.create(), Store.create(tmp_path / "replica"), noise(MIB)
    store.put(folder({"film.mp4": data, "sound": "1"}), ID)
    store.put(b"1", "lost", name="a")
    assert sync(store, replica).ok and audit(store).ok
    local.write(f"{store.path(ID)}/v1/content/film.mp4", b"?" + data[1:])
    local.delete(store.path("lost"))
    audit(store)
    web, film = client(store, replicas=[replica]), f"/view?id={ID}&path=film.mp4"
    assert "film.mp4 failed its audit" in text_of(web.get(f"/object?id={ID}"))
    assert "found this file damaged" in text_of(web.get(film))
    assert "damaged" not in text_of(web.get(f"/view?id={ID}&path=sound"))
    assert "this object is lost" in text_of(web.get("/object?id=lost"))
    assert web.get("/api/object?id=lost").status_code == 404
    assert repair(store, replica).ok and audit(store).ok
    assert "damaged" not in text_of(web.get(film))
    store.purge("lost", reason="Not ours")
    assert "is lost" not in text_of(web.get("/object?id=lost"), 404)


def test_a_download_that_was_broken_off_before_a_repair_is_not_resumed(local, tmp_path):
    store, replica, data = local.create(), Store.create(tmp_path / "replica"), noise(3 * MIB)
    store.put(data, ID, name="a")
    sync(store, replica)
    local.write(f"{store.path(ID)}/v1/content/a", b"?" + data[1:])
    web, address = client(store), f"/file?id={ID}&path=a"
    assert web.get(address, headers={"Range": "bytes=0-99"}).data[:1] == b"?"
    assert repair(store, replica).ok
    assert web.get(address, headers={"Range": "bytes=100-"}).data == data


@pytest.mark.parametrize("pack", [tar_of, zip_of])
def test_a_member_of_a_damaged_archive_does_not_arrive(local, tmp_path, pack):
    store, data = local.create(), noise(MIB)
    store.put(pack(tmp_path / "box", {"a": data, "b": "2"}), ID, kind="plain")
    web, address = client(store), f"/member?id={ID}&path=box&member=a"
    assert web.get(address).data == data
    packed = bytearray(store.object(ID).read("box"))
    packed[5000] ^= 1
    local.write(f"{store.path(ID)}/v1/content/box", bytes(packed))
    assert not arrives(web, address) and "has met damage" in text_of(web.get("/"))


@pytest.mark.slow
def test_curl_resumes_only_what_is_sound(local, tmp_path):
    store, data, curl = local.create(), noise(6 * MIB), require("curl")
    store.put(make_folder(tmp_path / "source", {"sound": data, "damaged": data[1:]}), ID)
    local.write(f"{store.path(ID)}/v1/content/damaged", b"?" + data[2:])
    (tmp_path / "sound").write_bytes(data[:1000])
    with serving(local.location) as server:

        def fetch(name):
            url = f"{server.url}file?id={ID}&path={name}"
            command = [curl, "-s", "--noproxy", "*", "-C", "-", "-o", tmp_path / name, url]
            return subprocess.run(command).returncode

        assert fetch("sound") == 0 and (tmp_path / "sound").read_bytes() == data
        assert all(fetch("damaged") for _ in range(3))
    assert (tmp_path / "damaged").stat().st_size < len(data) - 1


def test_a_repaired_file_is_not_resumed_from_a_server_that_never_saw_its_damage(local, tmp_path):
    store, replica = local.create(), Store.create(tmp_path / "replica")
    store.put(make_folder(tmp_path / "source", {"bad": "sound", "good": "whole"}), ID)
    assert sync(store, replica).ok
    tag = client(store).head(f"/file?id={ID}&path=bad").headers["ETag"]
    stored = local.location / store.path(ID) / "v1"
    stored.joinpath("content/bad").write_text("S?und")
    deposited = time.time() - 60  # The file system's clock may be too coarse to show the order.
    for name in ("inventory.json", "content/good"):
        os.utime(stored / name, (deposited, deposited))
    assert repair(store, replica).ok
    web, rest = client(store), {"Range": "bytes=2-"}
    for headers in (rest, rest | {"If-Range": tag}):
        answer = web.get(f"/file?id={ID}&path=bad", headers=headers)
        assert (answer.status_code, answer.data) == (200, b"sound")
    assert web.get(f"/file?id={ID}&path=good", headers=rest).data == b"ole"
