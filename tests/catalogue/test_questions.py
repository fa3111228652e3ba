"""find, ls --long and log --since, and the catalogue that answers them."""

import csv
import hashlib
import io
import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import date
from pathlib import Path
from unicodedata import normalize

import pytest

from ocflstore import CorruptObjectError, Store, UsageError, migrate
from ocflstore.catalogue import database
from ocflstore.catalogue.sqlite import connect
from support.files import ID, cli, cli_json, make_folder, read_folder
from support.wire import Wire

CAFE = normalize("NFD", "Café.TXT")


def fill(store, folder):
    first = {"a.txt": b"one", f"sub/{CAFE}": b"coffee", "scan [1].tif": b"x" * 100}
    store.put(folder(first), ID, created="2020-01-01T12:00Z", fixity=["md5"], message="First")
    second = {"a.txt": b"two", f"sub/{CAFE}": b"coffee"}
    store.put(folder(second), ID, created="2021-06-01T12:00Z", message="Second")
    store.put(
        b"coffee", "b:2", name="deep.txt", prefix="x/y", digest="sha256", created="2022-02-02"
    )
    return store


def found(store, *arguments, **criteria):
    return [
        (f.id[0], f.version, f.path.rpartition("/")[2]) for f in store.find(*arguments, **criteria)
    ]


def catalogue_file():
    (file,) = Path(os.environ["XDG_CACHE_HOME"]).rglob("catalogues/*.db")
    return file


HEADS = [("a", "v2", "a.txt"), ("a", "v2", CAFE), ("b", "v1", "deep.txt")]


def test_find(place, folder):
    store = fill(place.create(), folder)
    text, cafe, deep = HEADS
    for criteria, expected in [
        ({}, HEADS),
        ({"glob": "*.Txt"}, HEADS),
        ({"glob": "café.txt"}, [cafe]),
        ({"glob": "caf?.txt"}, [cafe]),
        ({"glob": "[!a]*"}, [cafe, deep]),
        ({"glob": "SUB/café.txt"}, [cafe]),
        ({"glob": "x/"}, [deep]),
        ({"glob": "y/deep.txt"}, []),
        ({"glob": "a_txt"}, []),
        ({"glob": "' OR 1 --%\0\udcff"}, []),
        ({"glob": "scan [1].tif"}, []),
        ({"glob": "scan [1].tif", "all_versions": True}, [("a", "v1", "scan [1].tif")]),
        ({"glob": "a.txt", "all_versions": True}, [("a", "v1", "a.txt"), text]),
        ({"glob": CAFE, "all_versions": True}, [("a", "v1", CAFE), cafe]),
        ({"id": "b:*"}, [deep]),
        ({"id": ID, "larger": 3}, [cafe]),
        ({"digest": hashlib.sha512(b"two").hexdigest().upper()}, [text]),
        ({"digest": hashlib.sha256(b"coffee").hexdigest()[:11]}, [deep]),
        ({"digest": hashlib.md5(b"coffee").hexdigest()}, [cafe]),
        ({"like": folder({"local": b"coffee"}) / "local"}, [cafe, deep]),
        ({"since": "2021"}, [text, deep]),
        ({"since": date(2022, 2, 2)}, [deep]),
    ]:
        assert found(store, **criteria) == expected, criteria
    digest = hashlib.sha512(b"coffee").hexdigest()
    assert list(store.find(CAFE)) == [(ID, "v2", f"sub/{CAFE}", digest, 6, "v1")]
    for wrong in ({"digest": "abc"}, {"since": "yesterday"}, {"like": folder({})}):
        with pytest.raises(UsageError):
            store.find(**wrong)


def test_summaries_and_the_log(place, folder):
    store = fill(place.create(), folder)
    assert next(store.summaries()) == (ID, "v2", "2021-06-01T12:00:00Z", 2, 9)
    assert [(v.id, v.version) for v in store.log("2021-06")] == [(ID, "v2"), ("b:2", "v1")]
    assert store.object(ID).sizes() == {"a.txt": 3, f"sub/{CAFE}": 6}


@pytest.mark.parametrize("kind", ["local", "moto"])
def test_it_sees_what_others_have_written(request, kind, folder):
    place = request.getfixturevalue(kind)
    store = fill(place.create(), folder)
    assert found(store, cached=True) == HEADS
    other = Store.create(folder({}))
    other.put(b"new", "c:3", name="new")
    for path, data in read_folder(Path(other.info().root, other.path("c:3"))).items():
        place.write(f"{other.path('c:3')}/{path}", data)
    place.delete(store.path("b:2"))
    assert found(store, cached=True) == HEADS
    expected = [*HEADS[:2], ("c", "v1", "new")]
    assert found(store) == expected
    if kind == "local":
        place.delete("b+")
    assert migrate(store, "0003").ok and found(store) == expected


def test_only_changed_inventories_are_read(moto, folder):
    store, wire = fill(moto.create(), folder), Wire(moto)
    found(store)
    store.put(b"more", "b:2", name="more", merge=True)
    assert len(found(moto.open(s3=wire.options))) == 4
    assert wire.count("GetObject", "inventory.json") == 1  # The listing vouches for its sidecar.


def test_a_damaged_object_hides_no_other(place, folder):
    store, answers = fill(place.create(), folder), []
    path = f"{store.path(ID)}/inventory.json"
    sound = place.files()[path]
    place.write(path, b"{")
    with pytest.raises(CorruptObjectError, match="1 have no readable"):
        answers.extend(store.find())
    assert [file.id for file in answers] == ["b:2"]
    place.write(path, sound)
    place.delete(f"{store.path(ID)}/v2/content/a.txt")
    assert next(store.find("a.txt")).size is None


def sql(statement):
    with closing(sqlite3.connect(catalogue_file())) as db:
        db.executescript(statement)


def overwrite(start, end):
    data = catalogue_file().read_bytes()
    catalogue_file().write_bytes(data[:start] + b"\xa5" * len(data[start:end]) + data[end:])


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize(
    "harm",
    [
        lambda: catalogue_file().unlink(),
        lambda: os.truncate(catalogue_file(), 0),
        lambda: os.truncate(catalogue_file(), 9000),
        lambda: overwrite(0, 100),
        lambda: overwrite(8192, 1 << 30),
        lambda: sql("DELETE FROM files; PRAGMA user_version = 99"),
        lambda: sql("DROP TABLE files"),
    ],
)
def test_a_harmed_catalogue_gives_right_answers(local, folder, harm, cached):
    store = fill(local.create(), folder)
    found(store)
    harm()
    assert found(store, cached=cached) == found(store, cached=True) == HEADS


def test_each_page_of_the_file_may_be_damaged(local, folder):
    store = fill(local.create(), folder)
    found(store)
    sound = catalogue_file().read_bytes()
    for start in range(0, len(sound), 4096):
        catalogue_file().write_bytes(sound)
        overwrite(start, start + 4096)
        assert found(store) == HEADS and found(store, "a.txt") == HEADS[:1]


def test_a_locked_or_unwritable_catalogue_is_left_alone(local, folder, monkeypatch):
    monkeypatch.setattr(database, "connect", lambda path, **_: connect(path, busy_seconds=0.01))
    store = fill(local.create(), folder)
    found(store)
    store.purge("b:2")
    for lock in ("BEGIN EXCLUSIVE", "BEGIN IMMEDIATE"):
        before = catalogue_file().read_bytes()
        with closing(sqlite3.connect(catalogue_file())) as db:
            db.execute(lock)
            assert found(store) == HEADS[:2]
        assert catalogue_file().read_bytes() == before
    for home in (folder({"ocflstore": b"a file"}), local.location / "cache"):
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        assert found(store, cached=True) == HEADS[:2]
    local.assert_sound()


def test_many_use_it_at_once(local):
    store = local.create()

    def put_and_find(number):
        store.put(
            b"%d" % number, f"id:{number % 4}", name=f"f{number}", merge=True, created="2020-01-01"
        )
        return [file.path for file in local.open().find(f"f{number}")]

    with ThreadPoolExecutor(4) as pool:
        for start in range(0, 24, 4):
            numbers = range(start, start + 4)
            assert list(pool.map(put_and_find, numbers)) == [[f"f{n}"] for n in numbers]


@pytest.mark.slow
def test_the_command_line(local, folder):
    fill(local.create(), folder)
    root = ("-r", local.location)
    (line,) = cli_json(*root, "find", "*.txt", "--since", "31.12.2021", "--larger", "5B")
    assert (line["id"], line["path"], line["size"]) == ("b:2", "x/y/deep.txt", 6)
    assert "no file matches" in cli(*root, "find", "--since", "30d").errors
    assert "unclear" in cli(*root, "find", "--since", "01/02/2021", expect=2).errors
    assert [line["bytes"] for line in cli_json(*root, "ls", "--long")] == [9, 6]
    assert [line["size"] for line in cli_json(*root, "ls", "-l", ID)] == [3, 6]
    assert [line["id"] for line in cli_json(*root, "log", "--since", "2021")] == [ID, "b:2"]
    assert [line["version"] for line in cli_json(*root, "log", ID, "--since", "2021")] == ["v2"]
    cli(*root, "log", expect=2)
    cli(*root, "find", "--csv", "--json", expect=2)


@pytest.mark.slow
def test_a_spreadsheet_takes_text_for_text(local, tmp_path):
    guarded = ["=1+1", " @x", "-2", "007", "1E5", "1-2", "123456789012345", "'quoted"]
    plain = ["12", 'a,"b";=c\nü', "v1.txt"]
    source = make_folder(tmp_path / "source", dict.fromkeys(guarded + plain, b"1"))
    local.create().put(source, "+id", message="=cmd()")
    for command in (["find"], ["log", "--since", "2000"], ["ls", "--long"]):
        data = cli(
            "-r", local.location, *command, "--csv", env={"PYTHONIOENCODING": "ascii"}
        ).stdout
        assert data.startswith(b"\xef\xbb\xbfid,") and data.endswith(b"\r\n")
        rows = list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"), newline="")))
        assert {(row["id"], row.get("message", "'=cmd()")) for row in rows} == {("'+id", "'=cmd()")}
        if command == ["find"]:
            assert {row["path"] for row in rows} == {*plain, *(f"'{text}" for text in guarded)}
