"""Searching, paging, events and the overview's nights and deliveries."""

import io
import os
import tarfile
from urllib.parse import unquote

import pytest

from ocflstore import Store, audit, events, night, sync
from ocflstore.model.display import plain
from support.files import ID, make_folder
from support.health import configure
from support.packages import AIP_ID, aip, bag, relatives, tar_of, zip_of
from support.serving import client, links_in, text_of

PNG = bytes.fromhex(
    "89504e470d0a1a0a0000000d4948445200000001000000010802000000907753de"
    "0000000c49444154789c63606060000000040001f61738550000000049454e44ae426082"
)


def test_a_search_finds_any_part_of_any_name(local, folder):
    store = local.create()
    store.put(
        folder({"Café/Łódź/menu.txt": "1", "cafe": "2", "a-cafe.txt": "3", "old.txt": "4"}), "b"
    )
    store.put(folder({"Café/Łódź/menu.txt": "1", "cafe": "2", "a-cafe.txt": "3"}), "b")
    for name in ("Ärzte", "alle-ärzte", "100%_x"):
        store.put(b"5", name, name="x")
    web = client(store)

    def find(text, **more):
        answer = web.get("/api/find", query_string={"q": text, **more}).json
        kinds = (answer["objects"], answer["folders"], answer["files"])
        return [[hit.get("path", hit["id"]) for hit in hits] for hits in kinds]

    assert find("ÄRZTE") == find("arzte") == [["Ärzte", "alle-ärzte"], [], []]
    assert find("CAFE") == find("cafe\u0301") == [[], ["Café"], ["cafe", "a-cafe.txt"]]
    assert find("lodz") == [[], ["Café/Łódź"], []]
    assert find("cafe/lodz") == [[], ["Café/Łódź"], ["Café/Łódź/menu.txt"]]
    assert find("%_") == [["100%_x"], [], []]
    assert find("old") == [[], [], []] and find("old", old=1) == [[], [], ["old.txt"]]
    (link,) = (x for x in links_in(web.get("/search?q=old&old=1")) if x.startswith("view"))
    assert "v1, an earlier version" in text_of(web.get(f"/{link}"))
    page = text_of(web.get("/search?q=a-cafe.txt"))
    assert "1 file" in page and "Results 1 to 1 of 1" in page
    for text in ("\0", "/", "'", "\\", "x" * 4000, "\udce9".encode(errors="surrogateescape")):
        assert web.get("/search", query_string={"q": text}).status_code == 200


def test_formats_are_shown_and_narrow_a_search(local, folder):
    pytest.importorskip("pygfried")
    store = local.create()
    store.put(folder({"scan.png": PNG, "scan.txt": "Some words.\n", "scan": b"\0\1\2"}), ID)
    web = client(store)
    assert "ocflstore formats" in text_of(web.get("/formats"))
    puid = next(each.puid for each in store.formats().formats if each.mime == "image/png")
    assert f"Portable Network Graphics 1.0 {puid} 1 (33%)" in text_of(web.get("/formats"))
    assert f"search?format={puid}" in map(unquote, links_in(web.get("/formats")))
    for wanted, path in ((puid, "scan.png"), ("unknown", "scan")):
        files = web.get("/api/find", query_string={"q": "scan", "format": wanted}).json["files"]
        assert [file["path"] for file in files] == [path]
    page = text_of(web.get(f"/search?format={puid}"))
    assert "scan.png" in page and "scan.txt" not in page


@pytest.mark.parametrize(
    "address", ["objects", "search?q=n-", "events", "object?id=n-0&folder=d", "changes?id=n-0"]
)
def test_a_list_is_paged_both_ways(local, folder, address):
    store = local.create()
    store.put(folder({f"d/n-{n}": "" for n in range(103)}), "n-0")
    for number in range(1, 103) if "?id" not in address else ():
        store.put(b"1", f"n-{number}", name="a")
    web, pages = client(store), []
    while address:
        pages.append(web.get(f"/{address}"))
        address = next(iter(links_in(pages[-1], r'href="([^"#]*)[^"]*" rel="next"')), None)
    for page, position in zip(pages, ("1 to 50", "51 to 100", "101 to 103"), strict=True):
        assert f"{position} of 103" in text_of(page)
    seen = {word for page in pages for word in text_of(page).replace("d/", "").split()}
    assert seen >= {f"n-{n}" for n in range(103)}
    (previous,) = links_in(pages[2], r'href="([^"#]*)[^"]*" rel="prev"')
    assert "51 to 100 of 103" in text_of(web.get(f"/{previous}"))


@pytest.mark.parametrize("place", ["local", "moto"], indirect=True)
def test_the_events_are_those_of_the_command_and_tell_each_story(place, tmp_path):
    store, replica = place.create(), Store.create(tmp_path / "replica")
    web = client(store, replicas=[replica])
    store.put(b"1", "first", name="a", created="2020-01-05T10:00:00Z", message="Received")
    store.put(b"2", "first", name="b", draft=True)
    store.discard("first")
    store.put(b"3", "doomed", name="a")
    assert len(web.get("/api/events").json["events"]) == 3
    audit(store), sync(store, replica)
    store.rename("first", "second", reason="A typing mistake")
    store.purge("doomed", reason="Not ours to keep")
    store.hold(["second"], reason="A lawsuit")
    given, after = [], ""
    while after is not None:
        page = web.get("/api/events", query_string={"after": after, "limit": 3}).json
        given, after = given + page["events"], page["next"]
    assert sorted(given, key=str) == sorted(plain(list(events(store))), key=str)
    assert [x["time"] for x in given] == sorted((x["time"] for x in given), reverse=True)
    assert "Not ours to keep" in text_of(web.get("/events?id=doomed"))
    assert "events?id=doomed" in links_in(web.get("/search?q=DOOM"))
    assert "events?id=doomed" in links_in(web.get("/object?id=doomed"))
    story = web.get("/events?id=first")
    assert "object?id=second" in links_in(story) and "A lawsuit" in text_of(story)
    period = web.get("/api/events?since=2020-01-05&until=2020-01-05").json["events"]
    assert [event["detail"] for event in period] == ["v1: Received"]
    assert {x["type"] for x in web.get("/api/events?type=purge").json["events"]} == {"purge"}
    assert web.get("/api/events?type=party").status_code == 400
    page = text_of(web.get("/object?id=second"))
    assert "It is on hold" in page and "all content was read" in page and "replica" in page
    assert web.get("/api/changes?limit=9").json == plain(store.changes(limit=9))


def test_a_pattern_ignores_accents_too(local, folder):
    store = local.create()
    store.put(folder({"a/Café.TIF": "1", "cafe.tif": "2", "cafe.txt": "3"}), ID)
    for pattern in ("cafe*.tif", "CAFÉ.t?f"):
        files = client(store).get("/api/find", query_string={"q": pattern}).json["files"]
        assert [file["path"] for file in files] == ["a/Café.TIF", "cafe.tif"]


def test_a_story_leads_to_the_object_only_if_it_is_there(local):
    store = local.create()
    for name in ("back", "reused", "lost"):
        store.put(name.encode(), name, name="a")
    audit(store)
    store.rename("back", "away"), store.rename("away", "back")
    store.purge("reused", reason="A mistake"), store.put(b"1", "reused", name="b")
    local.delete(store.path("lost"))
    web = client(store)
    back, reused = web.get("/events?id=back"), web.get("/events?id=reused")
    assert "was renamed" not in text_of(back) and "object?id=back" in links_in(back)
    assert "An earlier object" in text_of(reused) and "object?id=reused" in links_in(reused)
    assert web.get("/api/find?q=back").json["removed"] == []
    assert "object?id=lost" not in links_in(web.get("/events?id=lost"))
    turned = links_in(web.get("/events?type=purge&type=rename&skip=1"))
    assert "events?type=purge&type=rename&skip=0" in turned


def test_a_name_in_a_tar_that_is_both_a_file_and_a_folder(local, tmp_path):
    store = local.create()
    store.put(tar_of(tmp_path / "box", {"f": "1", "f.txt": "2", "f/g": "3"}), ID, kind="plain")
    page = client(store).get(f"/members?id={ID}&path=box")
    assert "f 1 B f/ 1 file f.txt 1 B" in text_of(page)


def test_the_overview_has_the_nights_and_the_deliveries(local, tmp_path):
    local.create()
    places = "".join(f"{x} = '{tmp_path / x}'\n" for x in ("receipts", "done", "rejected"))
    drop = f"[[roots.main.drops]]\nfolder = '{tmp_path / 'drop'}'\n{places}"
    configure(f"[roots.main]\nurl = '{local.location}'\n{drop}")
    web = client(Store.open("@main"))
    page = text_of(web.get("/"))
    assert "No night has run" in page and "cannot be seen from here" in page
    make_folder(tmp_path / "drop/broken", bag({"a": "1"}) | {"data/a": "2"})
    make_folder(tmp_path / "drop", {"fine/a": "1"})
    night("@main")
    make_folder(tmp_path / "drop", {"late/a": "1", "slow.zip.part": ""})
    page = text_of(web.get("/"))
    assert "broken Refused: it is not a valid package" in page and "fine" not in page
    assert "late Waits to be stored" in page and "slow.zip.part Still arriving" in page
    assert "The verdict is good, 1 step failed" in page


def test_an_aip_is_described_and_its_parent_is_linked_once_it_is_there(local, folder):
    store = local.create()
    child = aip(more=relatives("parent AIP", "urn:uuid:elder"))
    store.put(folder(child), AIP_ID, allow_invalid=True)
    web, address = client(store), f"object?id={AIP_ID}"
    page = text_of(web.get(f"/{address}"))
    assert "Café This is an archival information package" in page
    assert "1 representation: rep1" in page and "urn:uuid:elder is missing" in page
    store.put(b"1", "elder", name="a")
    assert "object?id=elder" in links_in(web.get(f"/{address}"))
    assert not web.get(f"/api/{address}").json["packages"][0]["details"]["parents"][0]["missing"]


@pytest.mark.parametrize("place", ["local", "moto"], indirect=True)
@pytest.mark.parametrize("name", ["box.tar", "box.tar.gz", "box.zip"])
def test_a_stored_archive_is_browsed(place, tmp_path, name):
    files = {"a/b/Grüße.html": "<script>", "a/empty": "", "c": "3"}
    mode = {"mode": "w:gz"} if name.endswith("gz") else {}
    store = place.create()
    store.put(
        (zip_of if name.endswith("zip") else tar_of)(tmp_path / name, files, "top", **mode), ID
    )
    web, fetched = client(store), {}
    pending, seen = [f"view?id={ID}&path={name}"], set()
    while pending:
        seen.add(link := pending.pop())
        reply = web.get(f"/{link}")
        if link.startswith("member?"):
            assert reply.mimetype == "application/octet-stream"
            fetched[unquote(link.partition("member=")[2].partition("&")[0])] = reply.text
        else:
            pending += {x for x in links_in(reply) if x.startswith("member")} - seen
    assert fetched == files
    assert web.get(f"/member?id={ID}&path={name}&member=absent").status_code == 404
    store.put(b"1", ID, name="other", merge=True)
    store.erase(ID, [name], reason="private")
    assert {web.get(f"/{link}").status_code for link in seen} == {404}


def test_a_file_s_page_and_a_version_s_changes_are_pinned(local, folder):
    store = local.create()
    store.put(folder({"a": "1", "b": "2"}), ID)
    web = client(store)
    (link,) = (x for x in links_in(web.get(f"/view?id={ID}&path=a")) if x.startswith("file"))
    store.put(folder({"a": "3"}), ID, message="Tidied", created="2030-01-02T03:04:00Z")
    assert web.get(f"/{link}").data == b"1"
    changes = web.get(f"/changes?id={ID}")
    assert "Tidied 2030-01-02 03:04 UTC" in text_of(changes)
    views = [text_of(web.get(f"/{x}")) for x in links_in(changes) if x.startswith("view")]
    assert [view.rpartition(" ")[2] for view in views] == ["3", "1", "2"]


@pytest.mark.posix
def test_a_version_s_download_has_a_readable_name_and_keeps_what_was_preserved(local, folder):
    store, name, source = local.create(layout="0004"), "фонд:опись/" * 20, folder({"a": "1"})
    os.symlink("a", source / "link")
    store.put(source, name, preserve=True)
    web, query = client(store), {"id": name}
    saved = unquote(web.get("/zip", query_string=query).headers["Content-Disposition"]).split("''")[
        1
    ]
    assert saved.endswith("фонд_опись_v1.zip") and len(saved.encode()) < 255
    assert "Only the tar restores them" in text_of(web.get("/object", query_string=query))
    with tarfile.open(fileobj=io.BytesIO(web.get("/tar", query_string=query).data)) as tar:
        assert tar.getmember("link").linkname == "a"
